"""uvicorn on a socket of ours, behind limits on connections and on request heads."""

import asyncio
import re
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import httptools
import uvicorn
from msgspec.json import encode
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.auto import AutoHTTPProtocol

from switchd.core.errors import InputError
from switchd.daemon.transports.http.connections import Connections
from switchd.protocol.limits import HEAD_SECONDS, KEEP_ALIVE_SECONDS, MAX_HEAD_BYTES
from switchd.protocol.packets import too_large

LAST_ANSWERS_SECONDS = 1
_UPGRADE = re.compile(rb"\n(?i:upgrade):")
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_HEAD_TOO_LARGE = (
    b"HTTP/1.1 431 Request Header Fields Too Large\r\nconnection: close\r\n"
    b"content-type: application/json\r\ncontent-length: %d\r\n\r\n%b"
)

Ends = tuple[object, ...]  # The host and port of a connection's client, and of its server.


def _ends(client: Any, server: Any) -> Ends:
    return (*(client or ())[:2], *(server or ())[:2])


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=2048)
    except (OSError, ValueError, TypeError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise InputError(
            f"cannot listen on {host} port {port}: {reason.partition(' (while')[0]}; "
            "choose another --port, or 0 for a free one"
        ) from None


class _OneWrite:
    """A transport that joins the writes of one pass of the loop.

    uvicorn writes a response's head and its body apart, and each is a system call and a segment.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._parts: list[bytes] = []
        self._call_soon = asyncio.get_running_loop().call_soon

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if not self._parts:
            self._call_soon(self._flush)
        self._parts.append(data)

    def writelines(self, parts: Iterable[bytes]) -> None:
        self.write(b"".join(parts))

    def write_eof(self) -> None:
        self._flush()
        self._transport.write_eof()

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def _flush(self) -> None:
        data, self._parts = b"".join(self._parts), []
        if data and not self._transport.is_closing():
            self._transport.write(data)


class _Connection(asyncio.Protocol):
    """Passes a connection on to uvicorn, which by itself would wait for a head without end.

    To uvicorn it is only a transport. It follows the requests with a parser of its own, which
    calls the `on_` methods.
    """

    def __init__(
        self, connections: Connections, by_ends: dict[Ends, "_Connection"], **options: Any
    ) -> None:
        self._connections, self._by_ends = connections, by_ends
        self._uvicorn: Any = AutoHTTPProtocol(**options)
        self._parser = httptools.HttpRequestParser(self)
        self._call_later = asyncio.get_running_loop().call_later
        self._timer: asyncio.TimerHandle | None = None
        self._bytes_without_progress = self._unanswered = 0
        self._is_in_head, self._is_idle = True, False
        self._held = b""

    def connection_made(self, transport: Any) -> None:
        self._transport: Any = _OneWrite(transport)
        self._ends = _ends(*map(transport.get_extra_info, ("peername", "sockname")))
        self._by_ends[self._ends] = self
        self._uvicorn.connection_made(self._transport)
        if self._connections.admit(self):
            self._timer = self._call_later(HEAD_SECONDS, self._transport.close)
        else:
            self.hang_up()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_timer()
        self._connections.forget(self)
        if self._by_ends.get(self._ends) is self:
            del self._by_ends[self._ends]
        del self._parser  # It refers back to us.
        self._uvicorn.connection_lost(exc)

    def eof_received(self) -> Any:
        return self._uvicorn.eof_received()

    def pause_writing(self) -> None:
        self._uvicorn.pause_writing()

    def resume_writing(self) -> None:
        self._uvicorn.resume_writing()

    def data_received(self, data: bytes) -> None:
        self._bytes_without_progress += len(data)
        if self._is_in_head:
            data = self._without_upgrade(data)
        with suppress(httptools.HttpParserError, httptools.HttpParserUpgrade):  # uvicorn answers.
            self._parser.feed_data(data)
        self._uvicorn.data_received(data)
        if self._bytes_without_progress > MAX_HEAD_BYTES:
            body = encode(too_large(MAX_HEAD_BYTES, "request head").as_dict())
            self._transport.write(_HEAD_TOO_LARGE % (len(body), body))
            self._transport.close()
        elif not self._unanswered:
            self._wait_for_client()

    def answered(self) -> None:
        self._unanswered -= 1
        if not self._unanswered and not self._transport.is_closing():
            self._wait_for_client()

    def waits_for_client(self) -> bool:
        return not self._is_in_head or not self._unanswered

    def hang_up(self) -> None:
        self._transport.abort()

    def _wait_for_client(self) -> None:
        """Start the time limit on a head, or on idleness. Further bytes do not prolong either."""
        has_begun_head = self._is_in_head and self._bytes_without_progress > 0
        if self._timer is None or (has_begun_head and self._is_idle):
            self._stop_timer()
            self._is_idle = not has_begun_head
            seconds = HEAD_SECONDS if has_begun_head else KEEP_ALIVE_SECONDS
            self._timer = self._call_later(seconds, self._transport.close)

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _without_upgrade(self, data: bytes) -> bytes:
        """Rename an Upgrade header, as Java's client sends: httptools would skip the body."""
        data, self._held = self._held + data, b""
        end = _END_OF_HEAD.search(data)
        if end is None and (tail := data[data.rfind(b"\n") :]).startswith(b"\n"):  # noqa: SIM102
            # The next read may finish the header's name, or the head.
            if tail == b"\n\r" or b"\nupgrade".startswith(tail.lower()):
                data, self._held = data[: -len(tail)], tail
        if upgrade := _UPGRADE.search(data, 0, len(data) if end is None else end.start()):
            return b"%bx-%b" % (data[: upgrade.start() + 1], data[upgrade.start() + 1 :])
        return data

    def on_headers_complete(self) -> None:
        self._bytes_without_progress = 0
        self._is_in_head = False
        self._unanswered += 1
        self._stop_timer()
        self._connections.note_request(self)

    def on_body(self, body: bytes) -> None:
        self._bytes_without_progress = 0

    def on_message_complete(self) -> None:
        self._bytes_without_progress = 0
        self._is_in_head = True
        self._stop_timer()


class Server(uvicorn.Server):
    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._by_ends: dict[Ends, _Connection] = {}
        config = uvicorn.Config(
            self._answer,
            http=partial(_Connection, Connections(), self._by_ends),  # type: ignore[arg-type]
            interface="asgi3",
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=KEEP_ALIVE_SECONDS,
        )
        super().__init__(config)

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        connection = self._by_ends.get(_ends(scope["client"], scope["server"]))
        try:
            await self._app(scope, receive, send)
        finally:
            if connection is not None:
                connection.answered()

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # The service decides when HTTP stops: after the grace time, not at the signal.

    def stop(self) -> None:
        """Make `serve` return, even if a client has stopped reading or writing."""
        self.should_exit = True
        asyncio.get_running_loop().call_later(LAST_ANSWERS_SECONDS, self._hang_up)

    def _hang_up(self) -> None:
        for connection in list(self._by_ends.values()):
            connection.hang_up()
