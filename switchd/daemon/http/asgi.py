"""Reading a request and writing a response without a framework, where that would cost the most."""

from collections.abc import Sequence

from msgspec.json import encode
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from switchd.daemon.intake import too_large
from switchd.daemon.refusal import Refusal

_JSON = (b"content-type", b"application/json")


async def read_body(scope: Scope, receive: Receive, limit: int) -> bytes:
    for name, value in scope["headers"]:
        if name == b"content-length" and int(value) > limit:
            raise too_large(limit)
        if name == b"content-encoding" and value.lower() != b"identity":
            raise Refusal(400, "compressed bodies are not accepted", "Content-Encoding")
    body = bytearray()
    while True:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        body += message.get("body", b"")
        if len(body) > limit:  # A chunked body declares no length.
            raise too_large(limit)
        if not message.get("more_body"):
            return bytes(body)


async def send_json(
    send: Send, status: int, document: object, headers: Sequence[tuple[bytes, bytes]] = ()
) -> None:
    body = encode(document)
    headers = [_JSON, (b"content-length", b"%d" % len(body)), *headers]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})


async def send_refusal(send: Send, refusal: Refusal) -> None:
    headers = [(b"www-authenticate", b"Bearer")] if refusal.status == 401 else []
    await send_json(send, refusal.status, refusal.as_dict(), headers)
