"""The search for the steady bandwidth at which one scheduler delivers a share of the packets.

More bandwidth need not deliver more: a large packet that could not finish before may now be begun,
and push small ones out. So bisection finds only an edge. The search then tries the steps below that
edge, as far as its budget goes, and climbs above it until the port drops nothing at all. Then it
tries each step above the answer, again as far as its budget goes.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial
from math import ceil
from typing import Any, NamedTuple

from switchd.core.link.arrivals import is_in_time
from switchd.core.link.bandwidth import MAX_BANDWIDTH, SteadyBandwidth
from switchd.core.packet import DropReason, Packet
from switchd.core.port.port import Port
from switchd.core.scheduler import Scheduler
from switchd.lab.conditions import Conditions
from switchd.lab.far_end import FarEnd
from switchd.lab.playing import play
from switchd.lab.trial import Setup
from switchd.schedulers.registry import create_scheduler
from switchd.traffic.source import Progress
from switchd.traffic.trace import Trace

# Round numbers of bit/s, each at most 1% above the one before.
_DIGITS = [*range(100, 200), *range(200, 500, 2), *range(500, 1000, 5)]
STEPS: list[float] = [digits * 10**power / 100 for power in range(12) for digits in _DIGITS] + [
    MAX_BANDWIDTH
]

SCAN_PIECES = 40_000  # The work that may go into the steps below the edge,
LEAST_SCAN = 3  # and how many of them are tried however long that takes.
SCAN_PIECES_ABOVE = 150_000  # A dip above the answer would cost the user more, so this is larger.
FACTORS_BELOW = (0.9, 0.8, 0.65, 0.5)
FACTORS_ABOVE = (1.01, 1.02, 1.05, 1.1)
STRIDE = 28  # The steps between two links that the climb tries, which makes about 20%,
SHORT_STRIDES = 24  # and how many of those it takes before it doubles.
TOLERANCE = 1.01  # A deficit that is smaller than one step is not reported.
_USUAL_TRIES = 24  # To guess how far along a search is.
_CURED_BY_SPEED = ("expired", "overflow", "aqm")


@dataclass(frozen=True)
class Goal:
    """What must arrive in time: this share of all packets, of each of `flows`, or of every flow."""

    share: float
    flows: tuple[str, ...] = ()
    each_flow: bool = False
    # By flow, the packets that newer ones replace even on a link without limit. They do not count.
    thinned: Mapping[str, int] = field(default_factory=dict, compare=False)

    @cached_property
    def _named(self) -> frozenset[str]:
        return frozenset(self.flows)

    def group_of(self, flow: str) -> str | None:
        """Return the group in which this flow's packets count, or None if they do not."""
        if self.each_flow or flow in self._named:
            return flow
        return None if self.flows else ""

    def thinned_of(self, group: str | None) -> int:
        return sum(count for flow, count in self.thinned.items() if self.group_of(flow) == group)

    def needed(self, packets: int) -> int:
        return ceil(Fraction(str(self.share)) * packets)


def at_rate(conditions: Conditions, rate: float) -> Conditions:
    """Return the same byte link and wire, with this steady bandwidth."""
    assert conditions.link is not None
    return replace(conditions, link=replace(conditions.link, bandwidth=SteadyBandwidth(rate)))


def thinned_by_rules(trace: Trace, conditions: Conditions, margins: list[int]) -> Counter[str]:
    """Count by flow the packets that newer ones replace even on a link without limit."""
    thinned: Counter[str] = Counter()
    if any(trace.replaces or ()) or any(trace.every or ()):
        fastest = at_rate(conditions, MAX_BANDWIDTH)
        port = fastest.port(create_scheduler("fifo"), 0, None, "drop-lightest")

        def dropped(packet: Packet, reason: DropReason, slot: int) -> None:
            if reason == "superseded":
                thinned[packet.flow] += 1

        port.on_drop = dropped
        play(trace, port, fastest, margins)
    return thinned


class _TooManyMissed(Exception):
    """So many packets are missed already that the run need not go on."""


class _Try(NamedTuple):
    """What one bandwidth gave."""

    reaches: bool
    delivered: float = 0.0  # The share in time, of the group that fared worst.
    drops_nothing: bool = False
    spent: float = 0.0  # The bytes that the link had carried when the goal was met, in a mean run.


class _Score:
    """Counts the packets of the goal that arrive in time, and those that miss, over all runs."""

    def __init__(self, goal: Goal, offered: Counter[str], runs: int, to_the_end: bool) -> None:
        self._goal, self._to_the_end = goal, to_the_end
        self._needed = {group: goal.needed(count) for group, count in offered.items()}
        self._totals = {group: count * runs for group, count in offered.items()}
        self._spare = {group: total - goal.needed(total) for group, total in self._totals.items()}
        self._missed = Counter({group: -goal.thinned_of(group) * runs for group in offered})
        self._drops_nothing = True
        self._spent: list[int] = []

    def watch(self, port: Port, conditions: Conditions, seed: int) -> Callable[[], None]:
        """Count the outcomes of one run on this port. Returns what to call at its end."""
        far_end = FarEnd(conditions, seed, port) if conditions.has_wire else None
        lacking, run = dict(self._needed), len(self._spent)

        def note_spent() -> None:
            if len(self._spent) == run:
                resent = 0 if far_end is None else far_end.resent_bytes
                self._spent.append((port.transmitted.bytes or 0) + port.wasted_bytes + resent)

        def transmitted(packet: Packet, slot: int) -> None:
            if far_end is not None:
                latency = far_end.latency(packet, slot)
                if latency is None or not is_in_time(packet, latency, conditions.start_of):
                    return self._miss(packet)
            if (group := self._goal.group_of(packet.flow)) is not None and group in lacking:
                lacking[group] -= 1
                if not lacking[group]:
                    del lacking[group]
                    if not lacking:
                        note_spent()

        port.on_transmit, port.on_drop = transmitted, self._dropped
        return note_spent

    def result(self) -> _Try:
        missed = self._missed
        return _Try(
            all(missed[group] <= spare for group, spare in self._spare.items()),
            min((total - missed[group]) / total for group, total in self._totals.items()),
            self._drops_nothing,
            sum(self._spent) / len(self._spent),
        )

    def _dropped(self, packet: Packet, reason: DropReason, slot: int) -> None:
        if reason in _CURED_BY_SPEED:
            self._drops_nothing = False
        self._miss(packet)

    def _miss(self, packet: Packet) -> None:
        if (group := self._goal.group_of(packet.flow)) is not None:
            self._missed[group] += 1
            if self._missed[group] > self._spare[group] and not self._to_the_end:
                raise _TooManyMissed


class RateSearch:
    """Searches among `STEPS`, by their index. No schedule can reach the goal below `floor`."""

    def __init__(
        self,
        trace: Trace,
        margins: list[int],
        goal: Goal,
        setup: Setup,
        make: Callable[[], Scheduler],
        floor: float,
        progress: Progress,
    ) -> None:
        link = setup.conditions.link
        assert link is not None
        self._trace, self._goal, self._setup, self._make = trace, goal, setup, make
        self._margins, self._progress = margins, progress
        groups = (goal.group_of(flow) for flow in trace.flows)
        self._offered = Counter(group for group in groups if group is not None)
        self._offered -= Counter({group: goal.thinned_of(group) for group in self._offered})
        size = setup.conditions.bytes_of(trace)
        self._pieces = len(trace) + size // link.mtu
        # Nothing changes above a link that sends the whole trace in one slot, even with resends.
        self._top = min(bisect_left(STEPS, 80 * (size + 1) / link.slot_seconds), len(STEPS) - 1)
        self._bottom = min(bisect_left(STEPS, floor), self._top)
        self._tried: dict[int, _Try] = {}
        self._work = 0.0

    def run(self) -> dict[str, Any]:
        bottom = self._bottom
        if (best := self._edge_above(bottom - 1, bottom)) is None:
            return {
                "bandwidth": None,
                "delivered": self._try(self._top, to_the_end=True).delivered,
                "searched_from": None,
                "falls_short_at": [],
                "holds_from": None,
                "sustained_from": None,
            }
        for factor in FACTORS_BELOW:
            step = self._times(factor, best)
            if step >= bottom and self._reaches(step):
                best = self._bisect(bottom - 1, step)
        step, self._work = best, 0
        while step > bottom and (self._work < SCAN_PIECES or best - step < LEAST_SCAN):
            step -= 1
            if self._reaches(step):
                best = step
        holds_from, sustained_from = self._holds_and_is_sustained_from(best)
        short = [STEPS[s] for s, tried in self._tried.items() if s > best and not tried.reaches]
        return {
            "bandwidth": STEPS[best],
            "delivered": self._tried[best].delivered,
            "searched_from": 0.0 if step == bottom else STEPS[step],
            "falls_short_at": sorted(short),
            "holds_from": holds_from,
            "sustained_from": sustained_from,
        }

    def _holds_and_is_sustained_from(self, best: int) -> tuple[float | None, float | None]:
        clear = self._climb(best)
        if (step := self._holds_from(best)) is not None:
            self._work = 0
            while step < clear and self._work < SCAN_PIECES_ABOVE:
                self._reaches(step := step + 1)
        while (holds := self._holds_from(best)) is not None:
            if (sustained := self._sustained_from(holds)) is not None:
                return STEPS[holds], STEPS[sustained]
        return None, None

    def _climb(self, step: int) -> int:
        """Try ever faster links until the port gives nothing up, so that no packet can join in."""
        strides = 0
        while step < self._top and not (self._reaches(step) and self._tried[step].drops_nothing):
            strides += 1
            step = (
                min(step + STRIDE, self._top) if strides <= SHORT_STRIDES else self._times(2, step)
            )
        return step

    def _holds_from(self, step: int) -> int | None:
        """Return the least step at and above which none that is tried falls short."""
        while True:
            short = max((s for s, tried in self._tried.items() if not tried.reaches), default=-1)
            if short > step:
                above = min((s for s in self._tried if s > short), default=self._times(1.1, short))
                if (edge := self._edge_above(short, above)) is None:
                    return None
                step = edge
            if all(self._reaches(self._times(factor, step)) for factor in FACTORS_ABOVE):
                return step

    def _sustained_from(self, step: int) -> int | None:
        """Return the least step from this one at which the goal is met without a growing backlog.

        A link that meets the goal only by sending more than it can while the trace lasts would fall
        ever further behind if the traffic went on. None if a step on the way falls short.
        """
        arrivals = self._trace.arrivals
        if not (gaps := len(set(arrivals)) - 1):
            return step  # One burst has no rate.
        # The last packet has as much time as the others have on average.
        slots = (arrivals[-1] - arrivals[0]) * (gaps + 1) / gaps
        conditions, tolerance = self._setup.conditions, TOLERANCE
        seconds = slots * conditions.slot_seconds
        while self._reaches(step):
            needed = 8 * self._tried[step].spent / seconds
            if needed <= tolerance * STEPS[step] or step == self._top:
                return step
            step, tolerance = min(bisect_left(STEPS, needed), self._top), 1
        return None

    def _edge_above(self, low: int, high: int) -> int | None:
        """Return a step that reaches the goal just above one that does not, as `low` does not."""
        while not self._reaches(high):
            if high == self._top:
                return None
            low, high = high, self._times(2, high)
        return self._bisect(low, high)

    def _bisect(self, low: int, high: int) -> int:
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._reaches(middle) else (middle, high)
        return high

    def _times(self, factor: float, step: int) -> int:
        return min(bisect_left(STEPS, factor * STEPS[step]), self._top)

    def _reaches(self, step: int) -> bool:
        if step not in self._tried:
            self._tried[step] = self._try(step, to_the_end=False)
        return self._tried[step].reaches

    def _try(self, step: int, to_the_end: bool) -> _Try:
        setup, conditions = self._setup, at_rate(self._setup.conditions, STEPS[step])
        score = _Score(self._goal, self._offered, setup.runs, to_the_end)
        for run in range(setup.runs):
            seed = setup.seed + run
            port = conditions.port(self._make(), seed, setup.capacity, setup.overflow)
            finish = score.watch(port, conditions, seed)
            try:
                play(self._trace, port, conditions, self._margins, partial(self._advance, run))
                finish()
            except _TooManyMissed:
                return _Try(reaches=False)
            finally:
                self._work += self._pieces * port.received.packets / len(self._trace) + 20
        return score.result()

    def _advance(self, run: int, share: float) -> None:
        tries = len(self._tried) + (run + share) / self._setup.runs
        self._progress(1 - 0.2 ** (tries / _USUAL_TRIES))
