"""Reading a request and writing a response without a framework, where that would cost the most."""

import asyncio
from collections.abc import Sequence

from msgspec.json import encode
from starlette.requests import ClientDisconnect
from starlette.types import Message, Receive, Scope, Send

from switchd.daemon.transports.http.statuses import STATUS
from switchd.protocol import limits
from switchd.protocol.errors import Cause, Refusal
from switchd.protocol.packets import too_large

_JSON = (b"content-type", b"application/json")


class Bodies:
    """Reads request bodies, and limits the memory that unfinished bodies hold in total."""

    def __init__(self) -> None:
        self._held = 0

    async def read(self, scope: Scope, receive: Receive, limit: int) -> bytes:
        for name, value in scope["headers"]:
            if name == b"content-length" and float(value) > limit:
                raise too_large(limit)
            if name == b"content-encoding" and value.lower() != b"identity":
                raise Refusal(
                    Cause.MALFORMED, "compressed bodies are not accepted", "Content-Encoding"
                )
        body, more = _piece(await receive())
        if more:
            try:
                async with asyncio.timeout(limits.BODY_SECONDS):
                    body = await self._read_rest(body, receive, limit)
            except TimeoutError:
                raise Refusal(
                    Cause.TOO_SLOW, f"the body took over {limits.BODY_SECONDS} seconds"
                ) from None
        if len(body) > limit:  # A chunked body declares no length.
            raise too_large(limit)
        return body

    async def _read_rest(self, start: bytes, receive: Receive, limit: int) -> bytes:
        body, more = bytearray(start), True
        self._held += len(start)
        try:
            while more and len(body) <= limit:
                if self._held > limits.UNFINISHED_BODY_BYTES:
                    raise Refusal(
                        Cause.TOO_MANY, "too many large requests are under way; try again"
                    )
                piece, more = _piece(await receive())
                body += piece
                self._held += len(piece)
            return bytes(body)
        finally:
            self._held -= len(body)


def _piece(message: Message) -> tuple[bytes, bool]:
    if message["type"] == "http.disconnect":
        raise ClientDisconnect
    return message.get("body", b""), message.get("more_body", False)


async def send_json(
    send: Send, status: int, document: object, headers: Sequence[tuple[bytes, bytes]] = ()
) -> None:
    body = encode(document)
    headers = [_JSON, (b"content-length", b"%d" % len(body)), *headers]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})


async def send_refusal(send: Send, refusal: Refusal) -> None:
    headers = [(b"www-authenticate", b"Bearer")] if refusal.cause is Cause.NO_TOKEN else []
    await send_json(send, STATUS[refusal.cause], refusal.as_dict(), headers)
