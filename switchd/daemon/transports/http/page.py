"""The live page: static files with no build step, and the routes that it needs."""

import asyncio
from pathlib import Path
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import FileResponse

from switchd.daemon.engine.changes import refusing
from switchd.daemon.observers.buffer_view import buffer_view
from switchd.daemon.transports.http import models
from switchd.daemon.transports.http.example import play_example
from switchd.daemon.transports.http.routes import Current, Totalled, as_json
from switchd.protocol.errors import Cause, Refusal
from switchd.schedulers.catalogue import describe_all

_FOLDER = Path(__file__).with_name("static")
# Named here, since some systems' own tables call JavaScript plain text.
_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}
_FILES = {path.name: path for path in _FOLDER.iterdir() if path.suffix in _TYPES}
_HEADERS = {
    # Nothing from elsewhere, no inline script, and no framing by a page that would steer clicks.
    "content-security-policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "cache-control": "no-cache",
}

router = APIRouter()


@router.get("/", include_in_schema=False)
async def get_page() -> Response:
    return await get_file("index.html")


@router.get("/static/{name}", include_in_schema=False)
async def get_file(name: str) -> Response:
    if (path := _FILES.get(name)) is None:
        raise Refusal(Cause.NOT_FOUND, "the page has no such file")
    return FileResponse(path, media_type=_TYPES[path.suffix], headers=_HEADERS)


# The routes under /page are not part of the API, and change with the page.
@router.get("/page/state", include_in_schema=False)
async def get_state(request: Request, controls: Totalled, back: bool = False) -> Response:
    await controls.player.prepare("picks")
    return as_json(request.app.state.page.document(back))


@router.post("/page/example", include_in_schema=False)
async def get_example(controls: Current) -> Response:
    with refusing("scheduler"):
        return as_json(await play_example(controls.engine.scheduler_spec))


@router.get(
    "/v1/buffer", summary="Sample the buffer", tags=["watch"], response_model=models.BufferView
)
async def get_buffer(controls: Current) -> Response:
    """A sample of the pending packets and of the chain, and the likeliest choices."""
    await controls.player.prepare("picks")
    return as_json(buffer_view(controls.engine.run))


@router.get(
    "/v1/schedulers",
    summary="List the schedulers",
    tags=["port"],
    response_model=list[models.SchedulerInfo],
)
async def get_schedulers() -> Any:
    """The schedulers that can be chosen by name."""
    # In a thread, since it imports every scheduler.
    return await asyncio.to_thread(describe_all, lambda message: None)
