"""Numbered datagrams in both directions, over a UDP relay and between two namespaces."""

import socket
from contextlib import suppress

from benchmarks.soak.traffic import Stream
from tests.ip.network import FAR, NEAR, Peer, within

WAYS = "forward", "back"
VISITORS = 100  # More than the relay remembers, so it forgets each before its next datagram.
SO_RCVBUFFORCE = 33


def roomy_peer(*address):
    """Make a socket that holds all that the port can deliver while this process waits its turn."""
    peer = Peer(*address)
    peer.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**27)
    return peer


def waiting_in(peer):
    """Yield each datagram that has come, with its sender."""
    peer.setblocking(False)
    with suppress(BlockingIOError):
        while True:
            yield peer.recvfrom(2**16)
    peer.setblocking(True)


class Datagrams:
    """A stream each way over each of UDP and TUN, and one from visitors that seldom send."""

    def __init__(self, near_end, far_end, target, relay_port):
        self.streams = {
            (name, way): Stream(f"{name} {way}", 600) for name in ("udp", "tun") for way in WAYS
        }
        self._visitors = Stream("visitors", 600)
        self._visiting = [Peer() for _ in range(VISITORS)]
        self._relay, self._reply_to = ("127.0.0.1", relay_port), None
        self._target, self._client = target, roomy_peer()
        self._near, self._far = within(near_end, roomy_peer, NEAR), within(far_end, roomy_peer, FAR)
        self._near_address, self._far_address = self._near.getsockname(), self._far.getsockname()
        self.has_far_device = True

    def all_of(self, name, way):
        stream = self.streams[name, way]
        return [stream, self._visitors] if (name, way) == ("udp", "forward") else [stream]

    def send(self, count, may_send=lambda name, way: True):
        routes = {
            ("udp", "forward"): (self._client, self._relay),
            ("udp", "back"): (self._target, self._target and self._reply_to),
            ("tun", "forward"): (self._near, self._far_address),
            ("tun", "back"): (self._far, self.has_far_device and self._near_address),
        }
        for key, (peer, address) in routes.items():
            if address and may_send(*key):
                for _ in range(count):
                    peer.sendto(self.streams[key].next(), address)
        if may_send("udp", "forward"):
            self._visiting[self._visitors.sent % VISITORS].sendto(
                self._visitors.next(), self._relay
            )

    def receive(self):
        for data, sender in waiting_in(self._target) if self._target else ():
            if self._visitors.is_intact(data):
                self._visitors.take(data)
            elif self.streams["udp", "forward"].take(data):
                self._reply_to = sender
        for peer, key in (
            (self._client, ("udp", "back")),
            (self._far, ("tun", "forward")),
            (self._near, ("tun", "back")),
        ):
            for data, _ in waiting_in(peer):
                self.streams[key].take(data)

    def close_target(self):
        self.receive()
        self._target.close()
        self._target = None

    def open_target(self, address):
        self._target = roomy_peer(*address)

    def close(self):
        for peer in filter(
            None, (self._target, self._client, self._near, self._far, *self._visiting)
        ):
            peer.close()
