"""One port as the daemon runs it: its settings, its link, its listeners and its present run."""

import logging
from collections.abc import Callable, Collection, MutableMapping
from typing import Any, Protocol

from switchd.core.errors import SchedulerError
from switchd.core.link.bandwidth import Bandwidth
from switchd.core.link.timetable import MILLISECOND
from switchd.core.packet import DEFAULT_FLOW, DropReason
from switchd.core.scheduler import Scheduler
from switchd.daemon.engine.admission import Admission
from switchd.daemon.engine.clock import Clock
from switchd.daemon.engine.link_state import LinkState
from switchd.daemon.engine.listeners import Listeners
from switchd.daemon.engine.run import Run
from switchd.daemon.settings import Settings
from switchd.protocol.packets import Offer
from switchd.schedulers.registry import DEFAULT_SCHEDULER, create_scheduler
from switchd.traffic.recording.format import described
from switchd.traffic.scenario import Values
from switchd.traffic.wire_options import WIRE_OPTIONS

log = logging.getLogger(__name__)


class Source(Protocol):
    """Traffic that comes in set slots, however the clock gets there."""

    next_slot: int

    def take(self) -> list[Offer]:
        """Return the packets of `next_slot`, which then moves on."""


class Engine:
    """Holds what outlasts a reset. It only reads the clock: a `Player` plays its slots."""

    def __init__(self, settings: Settings, clock: Clock, out: LinkState | None = None) -> None:
        """Make the way out, or with `out` the way back."""
        self.settings, self.clock = settings, clock
        self.link = LinkState(settings, clock.timetable.rate, out)
        self.on = Listeners()
        self.scheduler_spec = settings.scheduler
        self.source: Source | None = None
        # True while the link is down only until a real peer has answered. A step waits for that.
        self.awaits_peer: Callable[[], bool] = lambda: False
        self.rejected: dict[str, int] = {}  # Messages refused whole, by transport.
        self.values: MutableMapping[str, str] = {}  # Transports' own, which a store keeps.
        self._reasons: list[DropReason] = []
        self.start(self.new_run())

    def new_run(self) -> Run:
        return Run(self.settings, self.scheduler_spec, self.link, self.clock, self.on)

    def start(self, run: Run) -> None:
        self.run, self.port = run, run.port
        run.port.on_failure = self._scheduler_failed
        self.admission = Admission(self.settings.buffer_bytes, self.link, self.clock, run)
        self.rejected.update(dict.fromkeys(self.rejected, 0))
        self.list_drop_reasons()

    def list_drop_reasons(self, *reasons: DropReason) -> None:
        """Show reasons that only some transports cause, in this run and in all later ones."""
        self._reasons += reasons
        for port in self.run.ports:
            for reason in self._reasons:
                port.list_drop_reason(reason)

    def admit_from(self, source: Source) -> None:
        while source.next_slot <= self.port.slot:
            self.admission.admit_offers(source.take(), DEFAULT_FLOW)

    def set_link(self, values: Values, named: Collection[str]) -> None:
        """Apply the settings that have changed or are `named`. Call it only between slots."""
        link, present, bandwidth = self.link, self.link.values(), values["bandwidth"]
        if bandwidth is not None and ("bandwidth" in named or bandwidth != link.bandwidth):
            link.set_bandwidth(bandwidth)
            self.run.set_bandwidth(bandwidth)
            self.announce(**described(bandwidth))
            link.warn_of_ignored_columns()
        wire = {
            key: values[key] or 0
            for key in WIRE_OPTIONS
            if key in named or (values[key] or 0) != (present[key] or 0)
        }
        if wire:
            link.set_wire(wire)
            self.run.delivery.follow(link, self.run.bandwidth_slot)
            times = {f"{k}_ms": wire.pop(k) / MILLISECOND for k in ("delay", "jitter") if k in wire}
            self.announce(**times, **wire)

    def logged_values(self, unless_in: Bandwidth) -> Values:
        """Return the delay and loss that a log gives at present, if the next bandwidth has none."""
        delay, loss = self.run.delivery.wire.settings_at(self.clock.time())
        values: Values = {}
        if delay and self.link.delay is None and not unless_in.has_delay:
            values["delay"] = delay
        if loss and self.link.loss is None and not unless_in.has_loss:
            values["loss"] = loss
        return values

    def follow_link(self) -> None:
        """Bring the port up or down, as the link now is. Call it only between slots."""
        if (up := not self.link.down_by) != self.port.up:
            self.run.set_up(up)
            self.announce(up=up)

    def announce(self, **change: Any) -> None:
        for listener in self.on.change:
            listener(change)

    def _scheduler_failed(self, error: SchedulerError) -> Scheduler:
        if self.scheduler_spec == DEFAULT_SCHEDULER:
            raise error  # There is nothing to fall back on.
        log.error("%s; going on with %s", error, DEFAULT_SCHEDULER)
        self.scheduler_spec, self.run.scheduler_error = DEFAULT_SCHEDULER, str(error)
        self.run.scheduler_failures += 1
        self.announce(scheduler=DEFAULT_SCHEDULER, error=str(error))
        return create_scheduler(DEFAULT_SCHEDULER)
