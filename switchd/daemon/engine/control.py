"""What a user can do to a running port: change its scheduler, link and clock, or start again."""

import asyncio
from collections.abc import Mapping
from typing import Any

from switchd.core.link.timetable import Steady
from switchd.core.port.failure import check_scheduler
from switchd.core.port.handover import Handover, needs_handover
from switchd.core.scheduler import Scheduler
from switchd.daemon.engine.changes import read_request, refusing
from switchd.daemon.engine.engine import Engine
from switchd.daemon.engine.link_state import BY_REQUEST, BY_SCENARIO
from switchd.daemon.engine.links import Links
from switchd.daemon.engine.player import Player
from switchd.daemon.engine.run import Run
from switchd.daemon.settings.way_back import SAME
from switchd.daemon.turns import PATIENCE, STRETCH
from switchd.protocol.errors import Cause, Refusal
from switchd.schedulers.registry import create_scheduler
from switchd.traffic.wire_options import WIRE_OPTIONS


async def change(
    player: Player,
    *,
    scheduler: str | None = None,
    rate: float | None = None,
    paused: bool | None = None,
    up: bool | None = None,
    profile: str | None = None,
    scenario: str | None = None,
    back: Mapping[str, Any] | None = None,
    **link: Any,
) -> None:
    """Make all of the changes, or raise Refusal. The keys are those of `PATCH /v1/port`."""
    links, link_back = player.links, dict(back or {})
    back_scheduler = link_back.pop("scheduler", None)
    _check_rate(player, rate)
    schedulers = await _new_schedulers(links, scheduler, back_scheduler)
    if schedulers or up or paused is False:
        await player.prepare("picks")
    await player.until_ready()
    request = read_request(links, link, link_back, profile, scenario)
    if back is not None or profile is not None or request.scenario is not None:
        with refusing("back", Cause.CONFLICT):
            player.queue_replies()
    if rate is not None:
        _set_rate(player, rate)
    if paused is not None and paused != player.clock.paused:
        player.set_paused(paused)
    if request.out or request.back:
        links.set(request.out, request.back, profile)
    if request.sets_scenario:
        links.play(request.scenario)
    if (request.out.keys() | request.back.keys()) & {*WIRE_OPTIONS}:
        links.warn_of_effects()
    if up is not None:
        _set_up(player, up)
    if back_scheduler is not None:
        links.back_has_scheduler = back_scheduler != SAME
    if schedulers:
        async with player.long_work:
            await player.turns.caught_up(PATIENCE)
            for engine, spec, fresh in schedulers:
                await _set_scheduler(player, engine, spec, fresh)


async def reset(player: Player) -> None:
    """Start every engine from slot 0, with empty books and the same seed."""
    async with player.long_work:
        await player.until_ready(PATIENCE)
        _new_runs(player)  # A plug-in's file is read again. If that fails, nothing is dropped.
        for port in [port for engine in player.engines for port in engine.run.ports]:
            for _ in range(port.pending_packets // STRETCH):
                port.shut_down(most=STRETCH)
                await player.turns.give_way(0)  # Catching up is of no use to a run that ends.
        player.restart(_new_runs(player))  # Made only now, since a link may have changed.


def _new_runs(player: Player) -> list[Run]:
    with refusing("scheduler"):
        return [engine.new_run() for engine in player.engines]


async def _new_schedulers(
    links: Links, out: str | None, back: str | None
) -> list[tuple[Engine, str, Scheduler]]:
    if back == SAME:
        back = out or links.out.scheduler_spec
    elif back is None and not links.back_has_scheduler:
        back = out
    made = []
    for engine, spec, field in (
        (links.out, out, "scheduler"),
        (links.back, back, "back.scheduler"),
    ):
        if spec is not None:
            with refusing(field):  # In a thread, since it may import a large library.
                fresh = await asyncio.to_thread(create_scheduler, spec, allow_files=False)
                check_scheduler(fresh, engine.link.model.counts_bytes)
            made.append((engine, spec, fresh))
    return made


def _check_rate(player: Player, rate: float | None) -> None:
    if rate is not None and player.links.out.settings.link is not None:
        raise Refusal(Cause.CONFLICT, "a link trace sets this port's rate", "rate")
    if rate is not None and any(each.link.model.counts_bytes for each in player.engines):
        message = "this link's slots keep their length, so that deadlines hold; change bandwidth"
        raise Refusal(Cause.CONFLICT, message, "rate")


def _set_up(player: Player, up: bool) -> None:
    progress = player.links.progress
    for engine in player.engines:
        if up and progress is not None and progress.is_over:  # Or that outage would never end.
            engine.link.down_by.discard(BY_SCENARIO)
        (engine.link.down_by.discard if up else engine.link.down_by.add)(BY_REQUEST)
        engine.follow_link()


def _set_rate(player: Player, rate: float) -> None:
    player.catch_up()  # The new rate holds from the clock's slot.
    player.clock.set_timetable(Steady(rate))
    for engine in player.engines:
        engine.link.model = engine.link.model.with_slot_seconds(1 / rate)
        for port in engine.run.ports:
            port.slot_seconds = 1 / rate
        engine.announce(rate=rate)


async def _set_scheduler(player: Player, engine: Engine, spec: str, fresh: Scheduler) -> None:
    port = engine.port
    engine.scheduler_spec, engine.run.scheduler_error = spec, None
    if engine.clock.running and needs_handover(port, fresh):
        engine.announce(scheduler=spec, handover=0)
        handover = Handover(port, fresh)
        while handover.sort_some():
            await player.turns.give_way()
        while port.scheduler is handover:  # Until it is done, or a scheduler has failed.
            engine.announce(handover=STRETCH)
            handover.advance(STRETCH)
            await player.turns.give_way()
    else:
        engine.announce(scheduler=spec)
        port.set_scheduler(fresh)
