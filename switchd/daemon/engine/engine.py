"""The port on a clock, as transports use it: admit packets, change the port, start again."""

import logging
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from switchd.core.bandwidth import SteadyBandwidth
from switchd.core.errors import InputError, SchedulerError
from switchd.core.failure import check_scheduler
from switchd.core.packet import DEFAULT_FLOW, DropReason, Packet
from switchd.core.scheduler import Scheduler
from switchd.core.timetable import MILLISECOND, Steady
from switchd.core.units import parse_rate
from switchd.daemon.engine.admission import Admission, Receipt
from switchd.daemon.engine.clock import Clock
from switchd.daemon.engine.envelope import Envelope
from switchd.daemon.engine.link import BY_REQUEST, LinkState
from switchd.daemon.engine.player import Player
from switchd.daemon.engine.run import Run
from switchd.daemon.settings import Settings
from switchd.protocol.errors import Cause, Refusal
from switchd.protocol.packets import Offer
from switchd.schedulers.registry import DEFAULT_SCHEDULER, create_scheduler
from switchd.traffic.link import read_link

log = logging.getLogger(__name__)


class Engine(Player):
    def __init__(self, settings: Settings, now: Callable[[], int] = time.monotonic_ns) -> None:
        timetable = Steady(settings.rate) if settings.link is None else read_link(settings.link)
        super().__init__(
            Clock(timetable, now, manual=settings.clock == "manual"), LinkState(settings)
        )
        self.settings = settings
        self.scheduler_spec = settings.scheduler
        self._reasons: list[DropReason] = []
        self._start(self._new_run())

    def _new_run(self) -> Run:
        return Run(self.settings, self.scheduler_spec, self.link, self.clock, self.on)

    def _start(self, run: Run) -> None:
        self.run, self.port = run, run.port
        run.port.on_failure = self._scheduler_failed
        self.admission = Admission(self.settings, self.link, self.clock, run)
        for reason in self._reasons:
            self._list(reason)
        self.clock.restart()

    def list_drop_reason(self, reason: DropReason) -> None:
        """Show a reason that only some transports cause, in this run and in all later ones."""
        self._reasons.append(reason)
        self._list(reason)

    def _list(self, reason: DropReason) -> None:
        for port in self.run.ports:
            port.list_drop_reason(reason)

    def admit(self, offers: list[Offer], flow: str = DEFAULT_FLOW) -> Receipt:
        """Admit all of these JSON packets, or raise Refusal."""
        self._make_ready()
        return self.admission.admit_offers(offers, flow)

    def admit_message(
        self,
        envelope: Envelope,
        weight: float,
        flow: str,
        size: int,
        *,
        deadline: int | None = None,
        deadline_ms: float | None = None,
        stream: Hashable = None,
    ) -> Packet:
        """Admit one message of a transport's own kind, or raise Refusal."""
        self._make_ready()
        if deadline is None:
            deadline = self.admission.slots_within(deadline_ms or 0)
        return self.admission.admit_message(weight, deadline, flow, envelope, size, stream)

    def change(
        self,
        *,
        scheduler: str | None = None,
        rate: float | None = None,
        paused: bool | None = None,
        bandwidth: str | float | None = None,
        up: bool | None = None,
        delay_ms: float | None = None,
        jitter_ms: float | None = None,
        loss: float | None = None,
    ) -> None:
        """Make all of the changes, or raise Refusal. Pending packets stay."""
        self._check_kind_of_link(rate, bandwidth)
        fresh = steady = None
        if scheduler is not None:
            with _blaming("scheduler"):
                fresh = create_scheduler(scheduler, allow_files=False)
                check_scheduler(fresh, self.port.link is not None)
        if bandwidth is not None:
            with _blaming("bandwidth"):  # Never a file: this may come from the network.
                steady = SteadyBandwidth(
                    parse_rate(bandwidth) if isinstance(bandwidth, str) else bandwidth
                )
        self._make_ready()
        if rate is not None:
            self._set_rate(rate)
        if paused is not None and paused != self.clock.paused:
            self._set_paused(paused)
        if steady is not None:
            self.link.set_bandwidth(steady)
            self.run.set_bandwidth(steady)
            self._announce(bandwidth=steady.rate)
        if up is not None:
            self.set_down(BY_REQUEST, not up)
        self._set_wire(delay_ms, jitter_ms, loss)
        if scheduler is not None and fresh is not None:
            self.scheduler_spec, self.run.scheduler_error = scheduler, None
            self._announce(scheduler=scheduler)
            self.port.set_scheduler(fresh)

    def reset(self) -> None:
        """Start from slot 0 with empty books and the same seed. What is pending is dropped."""
        self._make_ready()
        with _blaming("scheduler"):  # A plug-in's file is read again.
            fresh = self._new_run()
        self.run.shut_down()
        self._start(fresh)
        for listener in self.on.reset:
            listener()

    def _make_ready(self) -> None:
        if self.closing:
            raise Refusal(Cause.UNAVAILABLE, "the port is shutting down")
        self.catch_up()
        self.wake()

    def _check_kind_of_link(self, rate: float | None, bandwidth: object) -> None:
        if rate is not None and self.settings.link is not None:
            raise Refusal(Cause.CONFLICT, "a link trace sets this port's rate", "rate")
        if rate is not None and self.port.link is not None:
            message = (
                "this link's slots keep their length, so that deadlines hold; change bandwidth"
            )
            raise Refusal(Cause.CONFLICT, message, "rate")
        if bandwidth is not None and self.port.link is None:
            message = "this port sends one packet a slot; to count bytes, serve with --bandwidth"
            raise Refusal(Cause.CONFLICT, message, "bandwidth")

    def _set_rate(self, rate: float) -> None:
        self.clock.set_timetable(Steady(rate))
        for port in self.run.ports:
            port.slot_seconds = 1 / self.clock.timetable.rate
        self._announce(rate=rate)

    def _set_paused(self, paused: bool) -> None:
        self.clock.set_paused(paused)
        if not self.clock.manual:
            self._play_until(self.clock.slot(), None)
        self._announce(paused=paused)

    def _set_wire(
        self, delay_ms: float | None, jitter_ms: float | None, loss: float | None
    ) -> None:
        link, given = self.link, {"delay_ms": delay_ms, "jitter_ms": jitter_ms, "loss": loss}
        link.delay = link.delay if delay_ms is None else round(delay_ms * MILLISECOND)
        link.jitter = link.jitter if jitter_ms is None else round(jitter_ms * MILLISECOND)
        link.loss = link.loss if loss is None else loss
        self.run.delivery.follow(link)
        changes: dict[str, Any] = {key: x for key, x in given.items() if x is not None}
        if changes:
            self._announce(**changes)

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
