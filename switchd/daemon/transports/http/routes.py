"""Every route but `POST /v1/packets`. Handlers are coroutines, so all run on the clock's thread."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, Request, Response
from fastapi.responses import StreamingResponse
from msgspec.json import encode
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.types import Receive, Scope, Send

from switchd.core.errors import quote
from switchd.core.link.timetable import MILLISECOND
from switchd.daemon.engine import control
from switchd.daemon.observers.decision import decision_json
from switchd.daemon.observers.events import EventHub
from switchd.daemon.observers.metrics import exposition
from switchd.daemon.observers.notices import outcome_fields
from switchd.daemon.seam import Controls
from switchd.daemon.transports.http import models
from switchd.daemon.turns import PATIENCE
from switchd.protocol.errors import Cause, Refusal


class _AnyText(PathConvertor):
    regex = "(?s:.+)"  # An id may hold slashes and line breaks.


register_url_convertor("text", _AnyText())
router = APIRouter()


async def _controls(request: Request) -> Controls:
    controls: Controls = request.app.state.controls
    return controls


async def _caught_up(request: Request) -> Controls:
    controls = await _controls(request)
    await controls.player.turns.caught_up(PATIENCE)
    return controls


async def _totalled(request: Request) -> Controls:
    await (await _controls(request)).player.prepare("totals")
    return await _caught_up(request)


# A route gets the controls at once, after overdue slots, or with the totals summed as well.
AtOnce = Annotated[Controls, Depends(_controls)]
Current = Annotated[Controls, Depends(_caught_up)]
Totalled = Annotated[Controls, Depends(_totalled)]


def as_json(document: object) -> Response:
    """Encode a response directly. The route's model then describes it but does not check it."""
    return Response(encode(document), media_type="application/json")


def errors(meanings: dict[int, str]) -> dict[int | str, dict[str, Any]]:
    return {code: {"model": models.Error, "description": text} for code, text in meanings.items()}


BAD_BODY = {
    400: "Not JSON",
    408: "The body came too slowly",
    413: "Past a size limit",
    422: "A field is wrong",
    429: "Too many large requests at once",
}
CLOSING = {503: "Shutting down"}
UNKNOWN_ID = {404: "Not pending, and not in the history"}


def _examples(bodies: dict[str, Any]) -> Any:
    """Give /docs example bodies. It would otherwise make one up from every key at once."""
    return Body(openapi_examples={name: {"value": body} for name, body in bodies.items()})


_CHANGES = _examples(
    {
        "Pause the clock": {"paused": True},
        "Resume": {"paused": False},
        "Change the scheduler": {"scheduler": "edf"},
        "Add delay and loss": {"delay": "50ms", "loss": "2%"},
        "An outage of 5 seconds": {"scenario": "5s down; 1s up"},
    }
)
_STEPS = _examples({"One slot": {"slots": 1}, "A tenth of a second": {"ms": 100}})


@router.get(
    "/v1/packets/{id:text}",
    summary="See what became of a packet",
    tags=["packets"],
    response_model=models.PacketState,
    response_model_exclude_unset=True,
    responses=errors(UNKNOWN_ID),
)
async def get_packet(id: str, controls: Current) -> Any:
    """A packet is pending, transmitted or dropped. The port remembers the last 50,000 at least."""
    if (state := controls.engine.run.index.describe(id)) is None:
        raise Refusal(Cause.NOT_FOUND, f"no packet {quote(id)} is pending or in the history", "id")
    return state


@router.delete(
    "/v1/packets/{id:text}",
    summary="Withdraw a pending packet",
    tags=["packets"],
    response_model=models.PacketState,
    response_model_exclude_unset=True,
    responses=errors(UNKNOWN_ID | {409: "No longer pending"}),
)
async def withdraw_packet(id: str, controls: Current) -> Any:
    """The packet is counted as dropped, with the reason `withdrawn`."""
    if (state := (await get_packet(id, controls))["state"]) != "pending":
        raise Refusal(Cause.CONFLICT, f"packet {quote(id)} was already {state}", "id")
    controls.engine.port.withdraw(controls.engine.run.index.pending[id])
    return await get_packet(id, controls)


@router.get(
    "/v1/port",
    summary="Read the port's settings and totals",
    tags=["port"],
    response_model=models.PortStatus,
)
async def get_port(controls: Totalled) -> Any:
    """The totals balance: received = transmitted + pending + dropped."""
    return as_json(controls.monitor.status())


@router.patch(
    "/v1/port",
    summary="Change the scheduler, the link or the clock",
    tags=["port"],
    response_model=models.PortStatus,
    responses=errors(BAD_BODY | CLOSING | {409: "This kind of link has no such setting"}),
)
async def change_port(change: Annotated[models.Change, _CHANGES], controls: Totalled) -> Any:
    """If any key is refused, nothing changes. Pending packets stay."""
    await control.change(controls.player, **change.model_dump())
    await controls.player.prepare("totals")  # A change of scheduler can take seconds.
    return as_json(controls.monitor.status())


@router.post(
    "/v1/port/reset",
    summary="Start a fresh run",
    tags=["port"],
    response_model=models.PortStatus,
    responses=errors(CLOSING | {422: "The scheduler's file no longer loads"}),
)
async def reset_port(controls: Current) -> Any:
    """Pending packets are dropped, and the run begins at slot 0 with the same seed."""
    await control.reset(controls.player)
    return as_json(controls.monitor.status())


@router.delete("/v1/connections", summary="Reset the open TCP connections", tags=["port"])
async def reset_connections(controls: Current) -> models.ResetConnections:
    """Both ends of each connection across `--tcp` get a reset at once, even in an outage."""
    reporters = controls.monitor.reporters
    return models.ResetConnections(reset=sum(each.reset_connections() for each in reporters))


@router.post(
    "/v1/clock/step",
    summary="Step a manual or paused clock",
    tags=["port"],
    response_model=models.Stepped,
    responses=errors(BAD_BODY | {409: "The clock is running"}),
)
async def step_clock(controls: AtOnce, step: Annotated[models.Step | None, _STEPS] = None) -> Any:
    """Pause a running clock first, with `PATCH /v1/port`. With no body, it moves by one slot."""
    step = step or models.Step()
    if {"slots", "ms"} <= step.model_fields_set:
        raise Refusal(Cause.INVALID, "give slots or ms, not both", "ms")
    span = None if step.ms is None else round(step.ms * MILLISECOND)
    sent = await controls.player.step(step.slots, span)
    packets = [outcome_fields(*outcome) for outcome in sent]
    return as_json({"slot": controls.engine.port.slot, "transmitted": packets})


@router.get(
    "/v1/decision",
    summary="See what the scheduler would pick",
    tags=["port"],
    response_model=models.Decision,
)
async def get_decision(controls: Current) -> Any:
    """Each packet that might go next, with its probability. This changes nothing."""
    await controls.player.prepare("picks")
    body = await decision_json(controls.engine.port, controls.player.turns)
    return Response(body, media_type="application/json")


class EventStream(StreamingResponse):
    media_type = "text/event-stream"


class _HubStream(EventStream):
    def __init__(self, hub: EventHub) -> None:
        self._hub, self._reader = hub, hub.join()
        headers = {"cache-control": "no-cache", "x-accel-buffering": "no"}
        super().__init__(hub.stream(self._reader), headers=headers)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._hub.leave(self._reader)


@router.get(
    "/v1/events",
    summary="Follow packets as they leave or are dropped",
    tags=["watch"],
    response_class=EventStream,
    responses=errors({429: "Too many"}),
)
async def stream_events(controls: Current) -> Response:
    """Server-sent events: `transmitted`, `dropped`, `lost`, and `gap` if the reader missed some.

    The answer never ends, so this page cannot show it. Use `curl -N`.
    """
    return _HubStream(controls.monitor.events)


class Exposition(Response):
    media_type = "text/plain; version=0.0.4; charset=utf-8"


@router.get(
    "/metrics", summary="Scrape the Prometheus metrics", tags=["watch"], response_class=Exposition
)
async def get_metrics(controls: Totalled) -> bytes:
    """Every name begins with `switchd_`, or with `process_`."""
    return await exposition(controls.monitor.metrics(), controls.player.turns.give_way)


@router.get(
    "/healthz",
    summary="Check that the port is alive",
    tags=["watch"],
    responses=errors({503: "A vital task has died"}),
)
async def get_health(controls: AtOnce) -> models.Health:
    """The answer is 200 while the clock task lives."""
    if controls.monitor.failure is not None:
        raise Refusal(Cause.UNAVAILABLE, "a task that the port needs has stopped")
    return models.Health()


@router.get(
    "/readyz",
    summary="Check that the port is ready",
    tags=["watch"],
    responses=errors({503: "Not ready"}),
)
async def get_readiness(controls: AtOnce) -> models.Health:
    """The answer is 200 once the clock runs and every transport is ready."""
    if controls.player.closing:
        raise Refusal(Cause.UNAVAILABLE, "the port is shutting down")
    if reason := controls.monitor.why_not_ready():
        raise Refusal(Cause.UNAVAILABLE, reason)
    return await get_health(controls)
