"""The link of an offline run: what it carries, how it changes, and what happens after the port."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

from switchd.core.errors import InputError
from switchd.core.link.bandwidth import Bandwidth
from switchd.core.link.effects import EFFECTS, effects_in
from switchd.core.link.kinds import ByteLink, Link, LinkChange, SlotLink
from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.core.link.wire_driver import slot_start
from switchd.core.port.port import Overflow, Port
from switchd.core.scheduler import Scheduler
from switchd.lab.link_history import LinkHistory
from switchd.traffic.link_options import ARRIVAL_ON_A_TIMETABLE, LinkOptions, whole_loss_doubt
from switchd.traffic.mahimahi import Link as SlotTimes
from switchd.traffic.scenario import Scenario, Values, overlaid
from switchd.traffic.source import Warn
from switchd.traffic.timing import Traffic, WireChange
from switchd.traffic.trace import Trace
from switchd.traffic.wire_options import WIRE_OPTIONS, effect_doubts

MAX_PIECES = 100_000_000  # Of a whole MTU, in one run.


@dataclass(frozen=True)
class Conditions:
    """Describes the link and the wire of a run. The default is a slot link with no wire."""

    link: ByteLink | None = None
    changes: tuple[LinkChange, ...] = ()
    slot: int | None = None  # The length of a slot link's slots in nanoseconds, if it is known.
    timetable: SlotTimes | None = None  # When they fall, if a Mahimahi trace says so.
    delay: int | None = None
    jitter: int = 0
    loss: float | None = None
    wire_changes: tuple[WireChange, ...] = ()
    effects: Mapping[str, float] = field(default_factory=dict, repr=False)  # Those that are on.
    # Sweep journals are stored under a digest of the repr, so later fields stay out of it.
    deadline_at: str = field(default="departure", repr=False)
    scenario: str | None = field(default=None, repr=False)  # The text that the changes come from.

    @property
    def model(self) -> Link:
        """The link as a port takes it, of either kind."""
        rate = self.timetable and self.timetable.rate
        return self.link or SlotLink(1 / rate if rate else self.slot_length / SECOND)

    @property
    def bandwidth(self) -> Bandwidth | None:
        return self.link.bandwidth if self.link else None

    @property
    def slot_length(self) -> Any:
        """A slot's nanoseconds, which may be a fraction. It does not hold with a timetable."""
        return self.link.slot if self.link else self.slot or MILLISECOND

    @property
    def has_wire(self) -> bool:
        is_set = self.delay or self.jitter or self.loss or self.wire_changes or self.effects
        return bool(is_set) or any(log.has_delay or log.has_loss for log in self._bandwidths())

    @property
    def has_effects(self) -> bool:
        return bool(self.effects) or any(map(effects_in, self.wire_changes))

    @property
    def has_delay(self) -> bool:
        delays = [self.delay, *(change.delay for change in self.wire_changes)]
        return any(delays) or any(log.has_delay for log in self._bandwidths())

    @property
    def has_loss(self) -> bool:
        losses = [self.loss, *(change.loss for change in self.wire_changes)]
        is_logged = self.loss is None and any(log.has_loss for log in self._bandwidths())
        return any(losses) or is_logged

    def _bandwidths(self) -> list[Bandwidth]:
        return list(filter(None, [self.bandwidth, *(change.bandwidth for change in self.changes)]))

    @property
    def is_timed(self) -> bool:
        """Whether results are given in milliseconds as well as in slots."""
        return self.link is not None or self.has_wire

    @property
    def has_slot_length(self) -> bool:
        return bool(self.is_timed or self.slot or self.timetable)

    @property
    def slot_seconds(self) -> float:
        return self.model.slot_seconds

    def start_of(self, slot: int) -> int:
        """Return the nanosecond at which a slot starts, which is also the end of the one before."""
        if self.timetable is not None:
            return self.timetable.time_of(slot - 1) if slot else 0
        return slot_start(self.slot_length, slot)

    def first_slot_from(self, time: int) -> int:
        """Return the first slot that does not start before this nanosecond."""
        if not time:
            return 0
        if self.timetable is not None:
            return self.timetable.slots_by(time - 1) + 1
        return int((time - 1) // self.slot_length) + 1

    def port(
        self,
        scheduler: Scheduler,
        seed: int = 0,
        capacity: int | None = None,
        overflow: Overflow = "drop-lightest",
    ) -> Port:
        return Port(scheduler, capacity=capacity, overflow=overflow, seed=seed, link=self.model)

    def bytes_offered(self, start: int, end: int) -> int:
        """Return what a byte link can carry from one slot up to another."""
        return LinkHistory(self.model, self.changes).offered(start, end)

    def bytes_of(self, trace: Trace) -> int:
        """Return the bytes that the packets take on the link, with the overhead and headers."""
        sizes: Any = trace.sizes or ()
        link = self.model
        if link.header:
            return sum(map(link.size_of, sizes))
        return int(sum(sizes)) + len(trace) * link.overhead

    def check_pieces(self, trace: Trace, warn: Warn = lambda doubt: None) -> None:
        """Refuse a run of too many pieces, and warn if their losses are not modelled."""
        link, sizes = self.link, cast(list[int], trace.sizes)
        if link is None or not sizes:
            return
        is_lost_whole = link.carried_by is None and self.has_loss
        if is_lost_whole and (largest := link.size_of(max(sizes))) > link.mtu:
            warn(whole_loss_doubt(largest, link.mtu))
        most = MAX_PIECES * link.mtu
        if self.bytes_of(trace) > most and self.bytes_offered(trace.arrivals[0], trace.end) > most:
            raise InputError(f"that makes over {MAX_PIECES:,} pieces; give a larger --mtu")

    def describe(self) -> dict[str, Any]:
        """Describe the link for a result. A delay or loss is None if a log gives it."""
        link, bandwidth = self.link, self.bandwidth
        delay = self.delay if bandwidth and bandwidth.has_delay else self.delay or 0
        return {
            "kind": "slots" if link is None else "bytes",
            "slot_ms": self.slot_seconds * 1000 if self.has_slot_length else None,
            "bandwidth": bandwidth and bandwidth.rate,
            "repeats_seconds": bandwidth.period / SECOND
            if bandwidth and bandwidth.varies
            else None,
            "mtu": link and link.mtu,
            "overhead": link and link.overhead,
            "carried_by": link and link.carried_by,
            "foresight": bool(link and link.foresight),
            "deadline_at": self.deadline_at,
            "scenario": self.scenario,
            "changes": len(self.changes),
            "delay_ms": None if delay is None else delay / MILLISECOND,
            "jitter_ms": self.jitter / MILLISECOND,
            "loss": self.loss if bandwidth and bandwidth.has_loss else self.loss or 0.0,
            "wire_changes": len(self.wire_changes),
            **self.effects,
        }


def conditions_for(
    trace_slot: int | None,
    options: LinkOptions,
    warn: Warn,
    recorded: Traffic | None = None,
    timetable: SlotTimes | None = None,
) -> Conditions:
    """Build the conditions from the user's options. A recording's link fills in the rest."""
    own: ByteLink | None = recorded.link if recorded else None
    changes: Sequence[LinkChange] = recorded.link_changes if recorded else ()
    slot = own.slot if own and recorded and trace_slot in (None, recorded.slot) else trace_slot
    is_new = options.bandwidth is not None or timetable is not None or options.scenario is not None
    if is_new:
        if changes:
            warn("the link that is given replaces the recorded one, with its outages and changes")
        changes = ()
    wire, wire_changes = _wire_for(options := options.with_file_read(warn), recorded or Traffic())
    if own is not None and timetable is not None:
        warn(
            "the packets' sizes are ignored with --link; give that file to --bandwidth to use them"
        )
    elif own is not None:
        if options.bandwidth is None and options.size is not None:
            warn("--size changes nothing: every recorded packet has a size of its own")
        names = ["mtu", "overhead", "carried_by"] + ["foresight"] * (options.bandwidth is None)
        kept = {name: getattr(own, name) for name in names if not options.is_given(name)}
        bandwidth = own.bandwidth if options.bandwidth is None else options.bandwidth
        options = replace(options, bandwidth=bandwidth, **kept)
    link = options.byte_link(slot, warn)
    if link and own and own.runs_ahead and not is_new:
        link = replace(link, runs_ahead=True)
        warn(
            "this gateway's link was down whenever its own messages had used up the bandwidth, "
            "and every scheduler meets those outages; give --bandwidth for a true comparison"
        )
    is_timed = any(wire) or wire_changes or options.scenario
    if link is None and trace_slot is None and timetable is None and is_timed:
        warn("a slot is taken as 1 ms, to give delays in milliseconds; --slot gives another length")
    effects = {name: value for name, value in effects_in(wire).items() if value}
    if not wire_changes and options.scenario is None:
        log, carrier = (link.bandwidth, link.carried_by) if link else (None, None)
        for doubt in effect_doubts(effects, wire.delay, wire.jitter or 0, wire.loss, log, carrier):
            warn(doubt)
    unsettles = any(each.reorder or each.duplicate for each in (wire, *wire_changes))
    if recorded and recorded.sequenced and unsettles:
        warn(
            f"a live port would neither reorder nor duplicate {recorded.sequenced:,} of these "
            "packets, which TCP carried; here the wire treats all alike"
        )
    deadline_at = (
        options.deadline_at
        if options.is_given("deadline_at") or not recorded
        else recorded.deadline_at
    )
    if deadline_at == "arrival" and timetable is not None:
        raise InputError(ARRIVAL_ON_A_TIMETABLE)
    conditions = Conditions(
        link,
        tuple(changes),
        trace_slot,
        timetable,
        wire.delay,
        wire.jitter or 0,
        wire.loss,
        wire_changes,
        effects,
        deadline_at=deadline_at,
    )
    if options.scenario is not None:
        if wire_changes:
            warn("--scenario replaces the recorded changes of delay, jitter and loss")
        conditions = _in_phases(conditions, options.scenario, "bandwidth" in options.named)
        for doubt in options.scenario_doubts():
            warn(doubt)
    if deadline_at == "arrival" and not conditions.has_delay:
        warn("--deadline-at arrival changes nothing without --delay")
    return conditions


def _in_phases(conditions: Conditions, scenario: Scenario, has_bandwidth: bool) -> Conditions:
    """Return the link in a scenario's first phase, with a change for each later one."""
    link = conditions.link
    own: Values = {name: getattr(conditions, name) for name in ("delay", "jitter", "loss")}
    own |= (
        dict.fromkeys(EFFECTS) | dict(conditions.effects) | {"bandwidth": link and link.bandwidth}
    )
    scenario.check_fits(own, link.carried_by if link else None)
    changes, wire_changes, up = [], [], True
    present = first = overlaid(own, scenario.phases[0].values)
    for phase in scenario.phases:
        if not has_bandwidth:
            own["bandwidth"] = present["bandwidth"]
        slot, values = conditions.first_slot_from(phase.start), overlaid(own, phase.values)
        new: Values = {key: x or 0 for key, x in values.items() if (x or 0) != (present[key] or 0)}
        if (bandwidth := new.pop("bandwidth", None)) is not None or phase.up != up:
            changes.append(LinkChange(slot, bandwidth, None if phase.up == up else phase.up))
        if new:
            wire_changes.append(WireChange(slot, **new))
        present, up = values, phase.up
    return replace(
        conditions,
        link=link and replace(link, bandwidth=first["bandwidth"]),
        changes=tuple(changes),
        delay=first["delay"],
        jitter=first["jitter"],
        loss=first["loss"],
        wire_changes=tuple(wire_changes),
        effects={name: first[name] for name in EFFECTS if first[name]},
        scenario=scenario.text,
    )


def _wire_for(options: LinkOptions, recorded: Traffic) -> tuple[WireChange, tuple[WireChange, ...]]:
    """Return the wire and its changes: as recorded, except what an option or a log sets."""
    values = (
        options.delay_ns,
        options.jitter_ns,
        options.loss_share,
        *map(options.effects.get, EFFECTS),
    )
    given: dict[str, Any] = {
        name: value
        for name, value in zip(WIRE_OPTIONS, values, strict=True)
        if options.is_given(name) or getattr(options.bandwidth, f"has_{name}", False)
    }
    cleared: dict[str, Any] = dict.fromkeys(given)
    changes = (change._replace(**cleared) for change in recorded.wire_changes)
    return recorded.wire._replace(**given), tuple(c for c in changes if c != WireChange(c.slot))
