"""The life of one connection: its handshake across the link, its two ends, and how it finishes."""

import socket
from collections.abc import Callable
from typing import Literal

from switchd.daemon.transports.ip.tcp.end import End
from switchd.daemon.transports.ip.tcp.relay import Dialler, TcpRelay
from switchd.daemon.transports.ip.tcp.stream import Signal, Stream

# Both programs closed it; one of them, a request or a shutdown reset it; or its target failed.
Ending = Literal["closed", "reset", "unreachable"]


class Connection:
    """One TCP connection across the link.

    OPEN crosses, we connect to the target, and ACCEPT or RESET crosses back. Then bytes flow.
    """

    def __init__(
        self,
        client: socket.socket,
        relay: TcpRelay,
        out: Stream,
        back: Stream,
        on_end: Callable[["Connection", Ending], None],
    ) -> None:
        self._out, self._back, self._on_end = out, back, on_end
        self._client = End(client, out, back, self._signalled)
        self._target: End | None = None
        self._dialler = Dialler(relay, back.direction.now, self._dialled)
        self._is_over = False
        out.on_arrival = self._dial

    def open(self) -> None:
        if not self._is_over:
            self._out.signal(Signal.OPEN)

    def check(self) -> None:
        for end in self._ends():
            end.check()

    def finish(self, ending: Ending) -> None:
        """Close both sockets at once."""
        if self._is_over:
            return
        self._is_over = True
        self._dialler.cancel()
        for end in self._ends():
            end.close(reset=ending != "closed")
        self._out.close()
        self._back.close()
        self._on_end(self, ending)

    def _ends(self) -> list[End]:
        return [self._client] if self._target is None else [self._client, self._target]

    def _dial(self) -> None:
        if not self._is_over:
            self._out.consume_signal()
            self._dialler.start()

    def _dialled(self, sock: socket.socket | None, error: int) -> None:
        if sock is None:
            return self._back.signal(Signal.RESET)
        self._target = End(sock, self._back, self._out, self._signalled)
        self._target.other, self._client.other = self._client, self._target
        if error:
            self._target.fail(error)
        self._back.signal(Signal.ACCEPT)

    def _signalled(self, signal: Signal) -> None:
        client, target = self._client, self._target
        if target is None:
            self.finish("unreachable")
        elif signal is Signal.RESET:
            self.finish("reset")
        elif signal is Signal.ACCEPT:
            # A server may speak once the third part of the handshake would have reached it.
            self._back.direction.after(self._out.direction.port.wire_delay(), target.start_reading)
            client.start_reading()
        elif client.has_got_end and target.has_got_end:
            self.finish("closed")
