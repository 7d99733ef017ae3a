"""One socket of a connection, between the stream that it feeds and the one that it gets."""

import asyncio
import errno
import socket
import struct
import sys
from collections.abc import Callable
from contextlib import suppress

from switchd.daemon.transports.ip.sockets import set_option
from switchd.daemon.transports.ip.tcp.stream import Signal, Stream

MOST_STUCK_CHECKS = 2  # How long a reset waits behind bytes that the program does not read.
# On a fast link the kernel holds this many reads, so that a sender's short stall leaves no gap.
READS_AHEAD = 32

_FATAL = (errno.ECONNRESET, errno.EPIPE, errno.ETIMEDOUT)
_NO_LINGER = struct.pack("hh" if sys.platform == "win32" else "ii", 1, 0)


def reset_socket(sock: socket.socket) -> None:
    """Close a socket with a reset, so that its peer cannot take a cut stream for a whole one."""
    with sock, suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)


class End:
    """One socket. It reads only while its stream has room and the other socket keeps up.

    `on_signal` gets each signal that arrives, once all bytes before it have been written.
    """

    def __init__(
        self,
        sock: socket.socket,
        outgoing: Stream,
        incoming: Stream,
        on_signal: Callable[[Signal], None],
    ) -> None:
        self._socket, self._outgoing, self._incoming = sock, outgoing, incoming
        self._on_signal = on_signal
        self._loop, self._fd = asyncio.get_running_loop(), sock.fileno()
        self.other: End | None = None
        self.error: int | None = None  # The errno with which the socket failed.
        self.has_got_end = False
        self._has_started = self._has_read_all = self._has_sent_reset = False
        self._is_closed = self._discards = self._has_flushed = False
        self._awaits_readable = self._awaits_writable = False
        self._checks_stuck = 0
        self._largest_read = outgoing.direction.chunk_bytes
        sock.setblocking(False)
        set_option(sock, socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        outgoing.on_room, incoming.on_arrival = self._read, self._write

    def start_reading(self) -> None:
        if not self._has_started:
            self._has_started = True
            self._read()

    def check(self) -> None:
        """Notice a reset on an idle socket, and discard unread bytes that hold a reset up."""
        if self._has_started and not self._awaits_readable and self.error is None:
            error = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            if error in _FATAL:
                self.fail(error)
        if self._awaits_writable and self.other is not None and self.other.error is not None:
            self._checks_stuck += 1
            if self._checks_stuck > MOST_STUCK_CHECKS:
                self._discard()

    def close(self, *, reset: bool) -> None:
        self._is_closed, self.other = True, None
        self._on_signal = lambda signal: None  # A cycle would wait for a full garbage collection.
        self._await_readable(False)
        self._await_writable(False)
        if reset:
            reset_socket(self._socket)
        else:
            self._socket.close()

    def _read(self) -> None:
        if self._is_closed or not self._has_started:
            return
        while size := self._room():
            try:
                data = self._socket.recv(size)
            except BlockingIOError:
                return self._await_readable(True)
            except OSError as error:
                self.fail(error.errno)
                data = b""
            if len(data) == size > self._largest_read:
                self._largest_read = size
                set_option(self._socket, socket.SOL_SOCKET, socket.SO_RCVBUF, READS_AHEAD * size)
            if data:
                self._outgoing.send(data)
            else:
                self._has_read_all = True
                if self.error in (None, errno.EPIPE):  # EPIPE: it had closed before it reset.
                    self._outgoing.signal(Signal.END)
        self._await_readable(False)
        if self._has_read_all and self.error is not None and not self._has_sent_reset:
            self._has_sent_reset = True
            self._outgoing.signal(Signal.RESET)

    def _room(self) -> int:
        return 0 if self._has_read_all else self._outgoing.room()

    def _write(self) -> None:
        incoming = self._incoming
        while not (self._is_closed or self._awaits_writable):
            if (content := incoming.peek()) is None:
                return
            if isinstance(content, Signal):
                self._take_signal(content)
            elif self._discards:
                incoming.consume(len(content), is_delivered=False)
            else:
                try:
                    incoming.consume(self._socket.send(content))
                    self._checks_stuck = 0
                except BlockingIOError:
                    self._await_writable(True)
                except OSError as error:
                    self.fail(error.errno)

    def _take_signal(self, signal: Signal) -> None:
        if signal is Signal.RESET and not (self._has_flushed or self._discards):
            # A reset would discard what the kernel has not yet sent, so wait until that is nothing.
            self._has_flushed = True
            low_water = getattr(socket, "TCP_NOTSENT_LOWAT", None)
            set_option(self._socket, socket.IPPROTO_TCP, low_water, 1)
            return self._await_writable(True)
        self._incoming.consume_signal()
        if signal is Signal.END and not self._discards:
            try:
                self._socket.shutdown(socket.SHUT_WR)
                self.has_got_end = True
            except OSError:
                self.fail(self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))
        self._on_signal(signal)

    def fail(self, error: int | None) -> None:
        """Note that the program has gone. What it sent before still crosses, and then a reset."""
        if self.error is None:
            self.error = error or errno.ECONNRESET
            self._discard()
            self._outgoing.direction.soon(self._read)

    def _discard(self) -> None:
        self._discards = True
        self._await_writable(False)
        self._incoming.direction.soon(self._write)

    def _await_readable(self, awaits: bool) -> None:
        if awaits and not self._awaits_readable:
            self._loop.add_reader(self._fd, self._become_readable)
        elif self._awaits_readable and not awaits:
            self._loop.remove_reader(self._fd)
        self._awaits_readable = awaits

    def _await_writable(self, awaits: bool) -> None:
        if awaits and not self._awaits_writable:
            self._loop.add_writer(self._fd, self._become_writable)
        elif self._awaits_writable and not awaits:
            self._loop.remove_writer(self._fd)
        self._awaits_writable = self._incoming.is_blocked = awaits

    def _become_readable(self) -> None:
        self._await_readable(False)
        self._outgoing.direction.now(self._read)

    def _become_writable(self) -> None:
        self._await_writable(False)
        self._incoming.direction.now(self._write)
