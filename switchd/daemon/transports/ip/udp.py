"""`--udp`: datagrams cross the port on their way to a target, and replies return to the sender."""

import asyncio
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, ClassVar, NamedTuple

from prometheus_client.core import Metric
from pydantic import BaseModel

from switchd.daemon.observers.metrics import counter, counters, gauge
from switchd.daemon.transports import Banner
from switchd.daemon.transports.ip import sockets
from switchd.daemon.transports.ip.base import REMEMBERED_HEADERS, IpTransport
from switchd.daemon.transports.ip.counts import DirectionStatus
from switchd.daemon.transports.ip.direction import Direction, Route, Write
from switchd.daemon.transports.ip.packets import CONGESTED
from switchd.daemon.transports.ip.relay import WRITE_FAILURES, Relay, Sender, SenderTable
from switchd.daemon.transports.ip.relays import RelayStatus, admit_relay
from switchd.daemon.transports.ip.sockets import Address, Ancillary
from switchd.daemon.turns import READS_PER_TURN
from switchd.traffic.classes import Headers, udp_headers
from switchd.traffic.classes.headers import STREAM_FIELDS


class SendersStatus(BaseModel):
    active: int
    limit: int
    expired: int
    evicted: int


class UdpStatus(BaseModel):
    relays: list[RelayStatus]
    senders: SendersStatus
    forward: DirectionStatus
    back: DirectionStatus


class _Origin(NamedTuple):
    """Holds what all datagrams with one sender, destination and mark have in common."""

    headers: Headers
    write: Write
    ecn_capable: bool
    route: Route | None  # None if the class can depend on the payload.


class Udp(IpTransport):
    name, key = "UDP", "udp"
    status_types: ClassVar = {"udp": UdpStatus}
    write_failures = WRITE_FAILURES

    async def open(self) -> None:
        settings = self.settings
        self._relays: list[Relay] = []
        self._is_reading = False
        for spec in settings.udp:
            self.add_relay(spec)
        if len(self._relays) == 1:  # A lone relay needs no flow to tell it from others.
            self._relays[0].has_own_flow = False
        self._senders = SenderTable(settings.udp_senders, settings.udp_idle, self._reply)
        self.cleanup.callback(self._senders.close)
        self._origin = lru_cache(REMEMBERED_HEADERS)(self._find_origin)
        self._origin_of_reply = lru_cache(REMEMBERED_HEADERS)(self._find_origin_of_reply)

    def add_relay(self, spec: str) -> dict[str, Any]:
        """Listen for one more target, or raise InputError. Returns the relay's status."""
        relay = Relay(spec)
        admit_relay(self._relays, relay, relay.listener.socket)
        self.cleanup.enter_context(relay.listener.socket)
        if self._is_reading:
            self._listen(relay)
        return relay.status()

    def start_reading(self) -> None:
        self._is_reading = True
        for relay in self._relays:
            self._listen(relay)

    def _listen(self, relay: Relay) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(fd := relay.listener.socket.fileno(), self._read, relay)
        self.cleanup.callback(loop.remove_reader, fd)

    def _read(self, relay: Relay) -> None:
        if not self._inlet.turns.play_overdue():  # Or an admission would play it all at once.
            return
        receive, way = relay.listener.receive, self.way_out
        for _ in range(READS_PER_TURN):
            try:
                data, ancillary, address = receive()
            except OSError:  # Nothing is left to read, or Windows reports that a sender has gone.
                return
            origin = self._origin(relay, address, *ancillary)
            way.admit(data, origin.route or _route_by_payload(way, relay, origin, data))

    def _reply(self, sender: Sender, mark: int, data: bytes) -> None:
        way, origin = self.way_back, self._origin_of_reply(sender, mark)
        way.admit(data, origin.route or _route_by_payload(way, sender.relay, origin, data))

    def _find_origin(self, relay: Relay, address: Address, *ancillary: Ancillary) -> _Origin:
        mark = sockets.mark_in(ancillary)
        sender = Sender(relay, address, sockets.reply_source(ancillary))
        return self._new_origin(self.way_out, sender, mark, partial(self._senders.send, sender))

    def _find_origin_of_reply(self, sender: Sender, mark: int) -> _Origin:
        return self._new_origin(self.way_back, sender, mark, sender.reply)

    def _new_origin(
        self, way: Direction, sender: Sender, mark: int, send: Callable[[int, bytes], str | None]
    ) -> _Origin:
        # A class matches either end, so a reply is classed by the addresses of its request.
        headers = udp_headers(sender.address[:2], sender.relay.target.address[:2], b"", mark >> 2)
        ends = [(each.ip.packed, each.port) for each in (sender.endpoint, sender.relay.target)]
        source, destination = ends if way is self.way_out else reversed(ends)

        def write(data: bytes, marked: bool) -> str | None:
            bits = mark | CONGESTED if marked else mark
            if (failure := send(bits, data)) is None:
                self.capture.add_datagram(source, destination, bits, data)
            return failure

        route, ecn_capable = None, bool(mark & CONGESTED)
        if self.goes_by_marks:
            service = sender.relay.classify(way.classifier, headers)
            route = Route(service, headers.stream, write, ecn_capable)
        return _Origin(headers, write, ecn_capable, route)

    def check(self) -> None:
        self._senders.expire()

    def count_kernel_drops(self) -> None:
        drops = [relay.listener.kernel_drops() for relay in self._relays]
        if None not in drops:
            self.forward.note_kernel_drops(sum(filter(None, drops)))
            self.back.note_kernel_drops(self._senders.kernel_drops())

    def reset(self) -> None:
        super().reset()
        self._senders.expired = self._senders.evicted = 0
        for relay in self._relays:
            relay.unreachable = 0

    def banner(self) -> Banner:
        banner = Banner(warnings=self.link_warnings())
        for relay in self._relays:
            banner.lines.append(f"UDP   {relay.listen} -> {relay.target}")
            if not relay.listen.ip.is_loopback:
                banner.warnings.append(
                    f"anyone who can reach UDP {relay.listen} can send to {relay.target}"
                )
        first = self._relays[0].listen
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(first.address[0], first.address[0])
        banner.examples.append(f"bash -c 'echo hello > /dev/udp/{host}/{first.port}'")
        if self._senders.limit < self.settings.udp_senders:
            banner.warnings.append(
                f"the limit on open files leaves room for {self._senders.limit:,} UDP senders "
                f"at a time, and not {self.settings.udp_senders:,}"
            )
        if not sockets.HAS_MARKS:
            banner.warnings.append(
                "this system does not show DSCP marks, so they are neither used nor kept; "
                "--classes can sort by port or address"
            )
        return banner

    def status(self) -> dict[str, Any]:
        table = self._senders
        senders = {"limit": table.limit, "expired": table.expired, "evicted": table.evicted}
        return {
            "udp": {
                "relays": [relay.status() for relay in self._relays],
                "senders": {"active": len(table), **senders},
                **self.directions(),
            }
        }

    def metrics(self) -> Iterator[Metric]:
        table = self._senders
        yield from super().metrics()
        yield gauge("udp_senders", "Senders that replies can return to.", len(table))
        forgotten = {"expired": table.expired, "evicted": table.evicted}
        yield counters("udp_senders_forgotten", "Senders forgotten.", "reason", forgotten)
        yield counter("udp_unreachable", "ICMP errors from targets.", self._unreachable())

    def closing_warnings(self) -> list[str]:
        return super().closing_warnings() + [
            f"the UDP target {relay.target} was unreachable for at least "
            f"{relay.unreachable:,} of the datagrams that count as delivered"
            for relay in self._relays
            if relay.unreachable
        ]

    def _unreachable(self) -> int:
        return sum(relay.unreachable for relay in self._relays)


def _route_by_payload(way: Direction, relay: Relay, origin: _Origin, data: bytes) -> Route:
    headers = Headers._make((*origin.headers[:STREAM_FIELDS], data, len(data), None, False))
    service = relay.classify(way.classifier, headers)
    return Route(service, headers.stream, origin.write, origin.ecn_capable)
