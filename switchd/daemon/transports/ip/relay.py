"""One relay: a listening socket and a target. Each sender has its own socket to that target."""

import asyncio
import errno
import logging
import socket
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from switchd.core.errors import InputError
from switchd.daemon.transports.ip import sockets
from switchd.daemon.transports.ip.relays import BaseRelay, room_for
from switchd.daemon.transports.ip.sockets import Address, Ancillary, Endpoint, MarkedSocket
from switchd.daemon.turns import READS_PER_TURN

log = logging.getLogger(__name__)

WRITE_FAILURES = ("too_large", "write_failed")


class Relay(BaseRelay):
    protocol = "udp"

    def open(self, listen: Endpoint) -> Address:
        target = self.target
        try:
            with socket.socket(target.family, socket.SOCK_DGRAM) as probe:
                probe.connect(target.address)  # This sends nothing.
        except OSError as error:
            raise InputError(f"cannot send to {target}: {error.strerror}") from None
        self.listener = MarkedSocket(listen.family)
        if listen.ip.is_unspecified:
            self.listener.report_destinations()
        self.listener.socket.bind(listen.address)
        address: Address = self.listener.socket.getsockname()
        return address

    def note_error(self, error: OSError) -> None:
        """Count an error that an ICMP message has reported for an earlier datagram."""
        if error.errno != errno.EMSGSIZE:
            self.unreachable += 1
            if self.unreachable == 1:
                log.warning("the UDP target %s is unreachable: %s", self.target, error.strerror)


class Sender(NamedTuple):
    relay: Relay
    address: Address
    source: tuple[Ancillary, ...]  # Where its replies must come from.

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint(self.relay.listen.family, self.address)

    def reply(self, mark: int, data: bytes) -> str | None:
        listener = self.relay.listener
        if mark != listener.mark:
            listener.set_mark(mark)
        try:
            if self.source:
                listener.socket.sendmsg([data], self.source, 0, self.address)
            else:
                listener.socket.sendto(data, self.address)
        except OSError as error:
            return _failure(error, self.endpoint)
        return None


TakeReply = Callable[[Sender, int, bytes], None]  # Takes the sender, the mark and the data.


class _Connection(MarkedSocket):
    """One sender's socket. It is connected, so that only the target can answer through it."""

    def __init__(self, target: Endpoint) -> None:
        super().__init__(target.family)
        self.last_used = 0.0
        self.drops_counted = 0
        self.has_erred = False  # Since the loop was last told to watch it.
        try:
            self.socket.connect(target.address)
        except OSError:
            self.socket.close()
            raise


class SenderTable:
    """Keeps a socket for each sender, from when its first datagram has crossed the link."""

    def __init__(self, limit: int, idle: float, take_reply: TakeReply) -> None:
        self.limit, self._idle, self._take_reply = room_for(limit), idle, take_reply
        self.expired = self.evicted = 0
        self._loop = asyncio.get_running_loop()
        self._connections: OrderedDict[Sender, _Connection] = OrderedDict()  # The stalest first.
        self._drops = 0
        self._uncounted: set[_Connection] = set()  # Those with replies since drops were counted.

    def __len__(self) -> int:
        return len(self._connections)

    def send(self, sender: Sender, mark: int, data: bytes) -> str | None:
        try:
            connection = self._connections.get(sender) or self._connect(sender)
            self._connections.move_to_end(sender)
            connection.last_used = time.monotonic()
            if mark != connection.mark:
                connection.set_mark(mark)
            try:
                connection.socket.send(data)
            except BlockingIOError:
                raise
            except OSError as error:
                self._watch_again_soon(sender, connection)
                # It may be an earlier datagram's error, reported in place of sending this one.
                connection.socket.send(data)
                sender.relay.note_error(error)
        except OSError as error:
            return _failure(error, sender.relay.target)
        return None

    def expire(self) -> None:
        limit = time.monotonic() - self._idle
        while self._connections and next(iter(self._connections.values())).last_used < limit:
            self.expired += self._close_stalest()

    def kernel_drops(self) -> int:
        while self._uncounted:
            connection = self._uncounted.pop()
            drops = connection.kernel_drops() or 0
            self._drops += drops - connection.drops_counted
            connection.drops_counted = drops
        return self._drops

    def close(self) -> None:
        while self._connections:
            self._close(next(iter(self._connections)))

    def _connect(self, sender: Sender) -> _Connection:
        if len(self._connections) >= self.limit:
            self._close(next(iter(self._connections)))
            self.evicted += 1
            if self.evicted == 1:
                log.warning(
                    "there are more than %s UDP senders (--udp-senders), so those that have been "
                    "silent longest are forgotten, and late replies to them are lost",
                    f"{self.limit:,}",
                )
        target = sender.relay.target
        connection = _Connection(target)
        if connection.socket.getsockname()[1] == target.port:
            # It was given the port of a target that is not running, and would hear itself.
            with connection.socket:
                connection = _Connection(target)
        self._connections[sender] = connection
        self._loop.add_reader(connection.socket.fileno(), self._read, sender, connection)
        return connection

    def _watch_again_soon(self, sender: Sender, connection: _Connection) -> None:
        """Go on reading after an ICMP error, at which uvloop stops watching a socket."""
        if not connection.has_erred:
            connection.has_erred = True
            self._loop.call_soon(self._watch_again, sender, connection)

    def _watch_again(self, sender: Sender, connection: _Connection) -> None:
        connection.has_erred = False
        if self._connections.get(sender) is connection:
            self._loop.remove_reader(fd := connection.socket.fileno())
            self._loop.add_reader(fd, self._read, sender, connection)

    def _close_stalest(self) -> bool:
        """Close the sender that has been silent longest, unless a reply has just come for it."""
        sender, connection = next(iter(self._connections.items()))
        if self._read(sender, connection):
            return False
        self._close(sender)
        return True

    def _close(self, sender: Sender) -> None:
        connection = self._connections[sender]
        for _ in range(READS_PER_TURN):  # Enough to empty its buffer.
            if not self._read(sender, connection):
                break
        del self._connections[sender]
        self.kernel_drops()
        self._loop.remove_reader(connection.socket.fileno())
        connection.socket.close()

    def _read(self, sender: Sender, connection: _Connection) -> bool:
        """Pass on the replies that have come. Returns whether there were any."""
        has_read = False
        for _ in range(READS_PER_TURN):
            try:
                data, ancillary, _ = connection.receive()
            except BlockingIOError:
                break
            except OSError as error:
                self._watch_again_soon(sender, connection)
                sender.relay.note_error(error)
            else:
                has_read = True
                self._take_reply(sender, sockets.mark_in(ancillary), data)
        if has_read:
            self._uncounted.add(connection)
            self._connections.move_to_end(sender)
            connection.last_used = time.monotonic()
        return has_read


def _failure(error: OSError, to: Endpoint) -> str:
    log.warning("a datagram to %s was not sent: %s", to, error.strerror)
    return "too_large" if error.errno == errno.EMSGSIZE else "write_failed"
