"""The port on a clock: what every transport and the clock task act on.

Overdue slots are played before anything is admitted or changed. So a late timer delays output,
and never lets a packet use a slot from before it came.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from switchd.core.errors import InputError, SchedulerError
from switchd.core.packet import DEFAULT_FLOW, Packet
from switchd.core.scheduler import Scheduler
from switchd.core.timetable import MILLISECOND, SECOND, Steady
from switchd.daemon.engine.admission import Admission, Receipt
from switchd.daemon.engine.clock import Clock
from switchd.daemon.engine.envelope import Deliver, Envelope
from switchd.daemon.engine.listeners import Listeners
from switchd.daemon.engine.run import Run
from switchd.daemon.settings import Settings
from switchd.protocol.errors import Cause, Refusal
from switchd.protocol.packets import Offer
from switchd.schedulers.registry import DEFAULT_SCHEDULER, create_scheduler
from switchd.traffic.link import read_link

log = logging.getLogger(__name__)

TURN = 5 * MILLISECOND  # The longest that a catch-up runs before other work gets a turn.


class Source(Protocol):
    """Traffic that comes in set slots, however the clock gets there."""

    next_slot: int

    def take(self) -> list[Offer]:
        """The packets of `next_slot`, which then moves on."""


class Engine:
    def __init__(self, settings: Settings, now: Callable[[], int] = time.monotonic_ns) -> None:
        self.settings = settings
        self.scheduler_spec = settings.scheduler
        timetable = Steady(settings.rate) if settings.link is None else read_link(settings.link)
        self.clock = Clock(timetable, now, manual=settings.clock == "manual")
        self.closing = False
        self.on = Listeners()
        self.output: Deliver = lambda packet, slot: None  # For those with no way of their own.
        self.source: Source | None = None
        self.wake: Callable[[], None] = lambda: None  # Tells the clock task that there is work.
        self._stepping = asyncio.Lock()
        self._start(self._new_run())

    def _new_run(self) -> Run:
        scheduler = create_scheduler(self.scheduler_spec)
        return Run(self.settings, scheduler, self.on, lambda *sent: self.output(*sent))

    def _start(self, run: Run) -> None:
        self.run, self.port = run, run.port
        run.port.on_failure = self._scheduler_failed
        self._admission = Admission(self.settings, self.clock, run)
        self.clock.restart()

    def catch_up(self, limit: int | None = None) -> bool:
        """Play the overdue slots, for `limit` nanoseconds at most. True if none is left."""
        if not self.clock.running:
            return True
        target = self.clock.slot()
        return target <= self.port.buffer.slot or self._play_until(target, limit)

    async def caught_up(self) -> None:
        """Play the slots that are overdue now, letting other work in between."""
        port, target = self.port, self.clock.slot()
        while not self.catch_up(TURN) and port is self.port and port.slot < target:  # noqa: ASYNC110
            await asyncio.sleep(0)

    async def step(self, slots: int) -> list[tuple[Packet, int]]:
        """Move a clock that stands still. Returns what was sent, each with its slot."""
        async with self._stepping:
            if self.clock.running:
                message = "the clock is running; pause it, or serve with --clock manual"
                raise Refusal(Cause.CONFLICT, message)
            sent: list[tuple[Packet, int]] = []
            self.on.transmit.append(note := lambda packet, slot: sent.append((packet, slot)))
            port, target = self.port, self.port.slot + slots
            try:
                # A reset or a resume, while we yield, ends the step where it is.
                while port is self.port and not self.clock.running and not self.closing:
                    if self._play_until(target, TURN):
                        break
                    await asyncio.sleep(0)
            finally:
                self.on.transmit.remove(note)
            return sent

    def _play_until(self, target: int, limit: int | None) -> bool:
        run, clock, buffer = self.run, self.clock, self.port.buffer
        source = None if self.closing else self.source
        stop = None if limit is None else clock.now() + limit
        while buffer.slot < target:
            if run.is_busy():
                if clock.running:
                    run.lateness.observe(clock.lateness(buffer.slot) / SECOND)
                run.run_until(buffer.slot + 1)
            else:
                run.run_until(target if source is None else min(target, source.next_slot))
            while source is not None and source.next_slot <= buffer.slot:
                self._admission.admit_offers(source.take(), DEFAULT_FLOW)
            if stop is not None and clock.now() > stop:
                break
        if not clock.running:
            clock.move_to(buffer.slot)
        return buffer.slot >= target

    def admit(self, offers: list[Offer], flow: str = DEFAULT_FLOW) -> Receipt:
        """Admit all of these JSON packets, or raise Refusal."""
        self._make_ready()
        self.wake()
        return self._admission.admit_offers(offers, flow)

    def admit_message(
        self,
        envelope: Envelope,
        weight: float,
        flow: str,
        *,
        deadline: int | None = None,
        deadline_ms: float | None = None,
    ) -> Packet:
        """Admit one message of a transport's own kind, or raise Refusal."""
        self._make_ready()
        self.wake()
        if deadline is None:
            deadline = self._admission.slots_within(deadline_ms or 0)
        return self._admission.admit_message(weight, deadline, flow, envelope)

    def change(
        self, scheduler: str | None = None, rate: float | None = None, paused: bool | None = None
    ) -> None:
        """Make all of the changes, or raise Refusal. Pending packets stay."""
        if rate is not None and self.settings.link is not None:
            raise Refusal(Cause.CONFLICT, "a link trace sets this port's rate", "rate")
        with _blaming("scheduler"):
            fresh = None if scheduler is None else create_scheduler(scheduler, allow_files=False)
        self._make_ready()
        if rate is not None:
            self.clock.set_timetable(Steady(rate))
            self._announce(rate=rate)
        if paused is not None and paused != self.clock.paused:
            self.clock.set_paused(paused)
            if not self.clock.manual:
                self._play_until(self.clock.slot(), None)
            self._announce(paused=paused)
        if scheduler is not None and fresh is not None:
            self.scheduler_spec, self.run.scheduler_error = scheduler, None
            self._announce(scheduler=scheduler)
            self.port.set_scheduler(fresh)
        self.wake()

    def reset(self) -> None:
        """Start from slot 0 with empty books and the same seed. What is pending is dropped."""
        with _blaming("scheduler"):  # A plug-in's file is read again.
            fresh = self._new_run()
        self._make_ready()
        self.port.shut_down()
        self._start(fresh)
        for listener in self.on.reset:
            listener()
        self.wake()

    def _make_ready(self) -> None:
        if self.closing:
            raise Refusal(Cause.UNAVAILABLE, "the port is shutting down")
        self.catch_up()

    def _announce(self, **change: Any) -> None:
        for listener in self.on.change:
            listener(change)

    def _scheduler_failed(self, error: SchedulerError) -> Scheduler:
        if self.scheduler_spec == DEFAULT_SCHEDULER:
            raise error  # There is nothing to fall back on.
        log.error("%s; going on with %s", error, DEFAULT_SCHEDULER)
        self.scheduler_spec, self.run.scheduler_error = DEFAULT_SCHEDULER, str(error)
        self.run.scheduler_failures += 1
        self._announce(scheduler=DEFAULT_SCHEDULER, error=str(error))
        return create_scheduler(DEFAULT_SCHEDULER)


@contextmanager
def _blaming(field: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise Refusal(Cause.INVALID, str(error), field) from None
