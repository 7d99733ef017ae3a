"""Checks each request's access and size, and passes packets straight to their endpoint."""

import asyncio

from fastapi import FastAPI
from starlette.requests import ClientDisconnect
from starlette.types import Message, Receive, Scope, Send

from switchd.daemon.transports.http import helper, ingest
from switchd.daemon.transports.http.access import Access
from switchd.daemon.transports.http.asgi import Bodies, send_refusal
from switchd.protocol.errors import Refusal
from switchd.protocol.limits import MAX_CONTROL_BYTES, MAX_MESSAGE_BYTES

OPEN_PATHS = frozenset({"/", "/docs", "/openapi.json", "/healthz", "/readyz", "/favicon.ico"})
OPEN_FOLDERS = ("/static/", "/docs/static/")


class Middleware:
    def __init__(self, app: FastAPI, access: Access, packets: ingest.Ingest) -> None:
        self._app, self._access, self._packets = app, access, packets
        self._bodies = Bodies()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path, method = scope["path"], scope["method"]
        try:
            if path not in OPEN_PATHS and not path.startswith(OPEN_FOLDERS):
                self._access.check(scope)
            if is_helper := path.startswith(helper.PREFIX):
                self._access.check_helper(scope)
            if method == "POST" and path == ingest.PATH:
                return await self._packets(scope, receive, send)
            if method in ("POST", "PATCH"):
                most = MAX_MESSAGE_BYTES if is_helper else MAX_CONTROL_BYTES
                body = await self._bodies.read(scope, receive, most)
                receive = _replay(body, receive)
                # A plain `curl -d` calls its JSON a form.
                others = [header for header in scope["headers"] if header[0] != b"content-type"]
                scope["headers"] = [*others, (b"content-type", b"application/json")]
            if path == "/openapi.json":  # It is made once, which takes a while.
                await asyncio.to_thread(self._app.openapi)
        except Refusal as refusal:
            return await send_refusal(send, refusal)
        except ClientDisconnect:
            return None
        await self._app(scope, receive, send)


def _replay(body: bytes, receive: Receive) -> Receive:
    waiting: list[Message] = [{"type": "http.request", "body": body}]

    async def replayed() -> Message:
        return waiting.pop() if waiting else await receive()

    return replayed
