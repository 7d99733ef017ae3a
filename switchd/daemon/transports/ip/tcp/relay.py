"""One TCP relay: a listening socket, and making connections to its target."""

import asyncio
import errno
import logging
import os
import socket
from collections.abc import Callable
from contextlib import suppress

from switchd.daemon.settings.ip import parse_relay
from switchd.daemon.transports.ip.relays import BaseRelay
from switchd.daemon.transports.ip.sockets import Address, Endpoint, set_option
from switchd.daemon.transports.ip.tcp.direction import Work

log = logging.getLogger(__name__)

# With loopback's own segments of 64 kB, a sender's kernel would take megabytes before pushing back.
SEGMENT_BYTES = 1460
RECEIVE_BYTES = 16 * 1024


class TcpRelay(BaseRelay):
    protocol = "tcp"

    def open(self, listen: Endpoint) -> Address:
        self.targets = [self.target]  # Every address of the target's name, tried in turn.
        self._is_looking_up = False
        self.listener = listener = _new_socket(listen.family)
        try:
            if os.name == "posix":  # On Windows it would let two programs share the port.
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if listen.family == socket.AF_INET6:
                listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            listener.bind(listen.address)
            listener.listen(socket.SOMAXCONN)
        except OSError:
            listener.close()
            raise
        address: Address = listener.getsockname()
        return address

    def note_failure(self, error: OSError) -> None:
        self.unreachable += 1
        log.warning(
            "cannot connect to the TCP target %s, so its client is reset: %s",
            self.target,
            error.strerror,
        )
        self.look_up()  # A container that restarts can get another address.

    def look_up(self) -> None:
        """Find all addresses of the target's name, in the background."""
        if not self._is_looking_up:
            self._is_looking_up = True
            self._lookup = asyncio.create_task(self._look_up())

    async def _look_up(self) -> None:
        host, port = parse_relay(self.spec).target
        with suppress(OSError):
            found = await asyncio.get_running_loop().getaddrinfo(
                host, port, type=socket.SOCK_STREAM
            )
            found = sorted(found, key=lambda entry: entry[0] != socket.AF_INET)
            self.targets = [Endpoint(entry[0], entry[4]) for entry in found]
            self.target = self.targets[0]
        self._is_looking_up = False


class Dialler:
    """Connects to a relay's target, and calls `done` with the socket, or None if it cannot.

    `done` also gets the error number of a connection that the target has already reset, or 0.
    For a target on this machine, `start` calls it. For any other, it is passed to `schedule`.
    """

    def __init__(
        self,
        relay: TcpRelay,
        schedule: Callable[[Work], None],
        done: Callable[[socket.socket | None, int], None],
    ) -> None:
        self._relay, self._schedule, self._done = relay, schedule, done
        self._loop = asyncio.get_running_loop()
        self._untried: list[Endpoint] = []
        self._socket: socket.socket | None = None

    def start(self) -> None:
        self._untried = list(self._relay.targets)
        self._try_next()

    def cancel(self) -> None:
        """Give up for good, and let go of `done`."""
        self._close_socket()
        self._done = lambda sock, error: None

    def _close_socket(self) -> None:
        if self._socket is not None:
            self._loop.remove_writer(self._socket.fileno())
            self._socket.close()
            self._socket = None

    def _try_next(self) -> None:
        target = self._untried.pop(0)
        try:
            self._socket = _new_socket(target.family)
            with suppress(BlockingIOError):
                self._socket.connect(target.address)
        except OSError as error:
            return self._fail(error)
        self._check()

    def _check(self) -> None:
        if (sock := self._socket) is None:
            return
        try:
            peer = sock.getpeername()
        except OSError:
            number = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            if number in (errno.ECONNRESET, errno.EPIPE):  # It was accepted, and may hold bytes.
                self._socket = None
                return self._done(sock, number)
            if number:
                return self._fail(OSError(number, os.strerror(number)))
            self._loop.add_writer(sock.fileno(), self._answered, sock.fileno())
            return
        if peer == sock.getsockname():  # It was given the port of a target that is not running.
            return self._fail(OSError(errno.ECONNREFUSED, os.strerror(errno.ECONNREFUSED)))
        self._socket = None
        self._done(sock, 0)

    def _answered(self, fd: int) -> None:
        self._loop.remove_writer(fd)
        self._schedule(self._check)

    def _fail(self, error: OSError) -> None:
        self._close_socket()
        if self._untried:
            return self._try_next()
        self._relay.note_failure(error)
        self._done(None, 0)


def _new_socket(family: socket.AddressFamily) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_STREAM)
    sock.setblocking(False)
    set_option(sock, socket.IPPROTO_TCP, getattr(socket, "TCP_MAXSEG", None), SEGMENT_BYTES)
    set_option(sock, socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BYTES)
    return sock
