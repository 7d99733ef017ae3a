"""From times to slots."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from switchd.core.errors import InputError, quote
from switchd.core.link.effects import EFFECTS
from switchd.core.link.kinds import LinkChange
from switchd.core.link.timetable import MILLISECOND, SECOND, Steady, Timetable
from switchd.core.packet import MAX_DEADLINE
from switchd.traffic.mahimahi import Link
from switchd.traffic.source import Warn
from switchd.traffic.trace import MAX_ARRIVAL, Trace

UNITS = {"s": SECOND, "ms": MILLISECOND, "us": 1000, "ns": 1}


class WireChange(NamedTuple):
    """What holds after the port from the beginning of `slot`. None leaves a setting as it is."""

    slot: int
    delay: int | None = None  # In nanoseconds, as is the jitter.
    jitter: int | None = None
    loss: float | None = None
    loss_burst: float | None = None
    duplicate: float | None = None
    reorder: float | None = None
    corrupt: float | None = None

    def __repr__(self) -> str:
        """Leave out effects that are not set. Sweeps' journals are keyed by this text."""
        shown = (
            item for item in self._asdict().items() if item[0] not in EFFECTS or item[1] is not None
        )
        return f"WireChange({', '.join(f'{name}={value!r}' for name, value in shown)})"


@dataclass
class Traffic:
    """Packets as a file gives them. Arrivals and deadlines are slots, or nanoseconds if timed."""

    arrivals: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    deadlines: list[int] = field(default_factory=list)
    flows: list[str] = field(default_factory=list)
    ids: list[str | None] | None = None
    sizes: list[int | None] | None = None  # Bytes, without the link's overhead.
    streams: list[Hashable] | None = None
    in_order: list[bool] | None = None
    replaces: list[bool] | None = None
    urgent: list[bool] | None = None
    newest_first: list[bool] | None = None
    every: list[tuple[Hashable, int] | None] | None = None  # In the deadlines' unit.
    timed_arrivals: bool = False
    timed_deadlines: bool = False
    deadlines_are_ends: bool = False  # Timed ones that were given as moments, not as spans.
    start: tuple[int, str] | None = None  # As in a Trace.
    suggested_slot: int | None = None  # A slot length to use if none is given.
    # A recording knows how long its slots were, in nanoseconds, and what its link did.
    slot: int | None = None
    link: Any = None  # A ByteLink.
    link_changes: list[LinkChange] = field(default_factory=list)
    wire: WireChange = field(default=WireChange(0))  # At the start.
    wire_changes: list[WireChange] = field(default_factory=list)
    sequenced: int = 0  # How many packets the live wire would neither reorder nor duplicate.
    deadline_at: str = "departure"
    facts: dict[str, Any] = field(default_factory=dict)  # About the file, for a result.
    notes: list[str] = field(default_factory=list)  # How it was read, for the user.
    guesses: list[str] = field(default_factory=list)  # The notes of which Python warns.

    def guess(self, note: str) -> None:
        """Note a reading that the file's author may well not have meant."""
        self.notes.append(note)
        self.guesses.append(note)


def parse_duration(text: str) -> int:
    """Parse a slot length into nanoseconds. A bare number is seconds."""
    found = re.fullmatch(r"(\d*\.?\d+(?:e-?\d\d?)?) *([mµμun]?s)?", text.strip().lower())
    unit = re.sub("[µμ]", "u", found[2] or "s") if found else ""
    if not found or not 1 <= (length := round(Decimal(found[1]) * UNITS[unit])) <= 10**6 * SECOND:
        raise InputError(f"a slot length is like 20ms, 500us or 0.02s, and not {quote(text)}")
    return length


def format_duration(length: int) -> str:
    unit = next((unit for unit, size in UNITS.items() if length >= size), "ns")
    return f"{length / UNITS[unit]:.10g}{unit}"


def in_slots(
    traffic: Traffic, slot: int | None, speed: float, link: Link | None, warn: Warn
) -> Trace:
    """Turn traffic into a trace in slots. `speed` shortens gaps, and not deadlines."""
    if not 1e-9 <= speed <= 1e9:
        raise InputError("speed must be above 0 and at most 1e9")
    timed = traffic.timed_arrivals or traffic.timed_deadlines
    # Slots of a given length are times, when it comes to laying them on a link.
    scale = slot if link and slot and not traffic.timed_arrivals else 1
    faster, slower = Fraction(str(speed)).as_integer_ratio()
    arrivals, deadlines = traffic.arrivals, traffic.deadlines
    every = traffic.every
    if (faster, scale) != (slower, 1):
        arrivals = [arrival * scale * slower // faster for arrival in arrivals]
    if timed or (link and slot):
        timetable = link or _steady(slot or traffic.suggested_slot)
        if traffic.timed_arrivals or scale != 1:
            times, arrivals = arrivals, list(map(timetable.slots_by, arrivals))
        else:
            times = [timetable.time_of(arrival - 1) if arrival else 0 for arrival in arrivals]
        if traffic.deadlines_are_ends:
            rows = zip(deadlines, times, arrivals, strict=True)
            deadlines = [timetable.slots_by(time + span) - first for span, time, first in rows]
        elif traffic.timed_deadlines:
            deadlines = list(map(timetable.slots_within, deadlines, times, arrivals))
        if every and traffic.timed_deadlines:  # Rounded up, so that the pause is never too short.
            every = [
                rule and (rule[0], timetable.slots_within(rule[1] - 1, time, first) + 1)
                for rule, time, first in zip(every, times, arrivals, strict=True)
            ]
    elif link:
        warn("the link changes nothing for a trace in slots; give --slot to say how long they are")
    if (arrivals is not traffic.arrivals and max(arrivals, default=0) > MAX_ARRIVAL) or (
        deadlines is not traffic.deadlines and max(deadlines, default=0) > MAX_DEADLINE
    ):
        raise InputError(
            f"that makes over {MAX_DEADLINE:g} slots; give a longer slot or more speed"
        )
    if traffic.timed_deadlines and (late := deadlines.count(0)):
        warn(f"{late:,} packets have no whole slot before their deadline, and are dropped as late")
    return Trace(
        arrivals,
        traffic.weights,
        deadlines,
        traffic.flows,
        traffic.ids,
        traffic.sizes,
        traffic.streams,
        in_order=traffic.in_order,
        replaces=traffic.replaces,
        urgent=traffic.urgent,
        newest_first=traffic.newest_first,
        every=every,
        slot=None if link else slot or traffic.suggested_slot or traffic.slot,
        start=traffic.start if speed == 1 else None,
        checked=True,
    )


def _steady(slot: int | None) -> Timetable:
    if slot is None:
        raise InputError("it has times rather than slots, so give a slot length, like --slot 20ms")
    return Steady(Fraction(SECOND, slot))
