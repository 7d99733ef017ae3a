"""Synthetic traffic. A `load` of 1 just fills the link: a packet a slot, or all of its bytes."""

from collections.abc import Callable, Iterator
from heapq import merge
from itertools import takewhile
from math import inf, pi, sin
from random import Random
from typing import NamedTuple

from switchd.core.errors import InputError, unknown
from switchd.core.packet import DEFAULT_FLOW, MAX_DEADLINE
from switchd.core.text.options import parse_options
from switchd.traffic.sized_workloads import SIZED_WORKLOADS, SizedWorkload

MIN_LOAD, MAX_LOAD = 1e-6, 100_000

# A weight from 1 up, given how far along its range (0 to 1) the packet's deadline is.
WEIGHTS: dict[str, Callable[[Random, float], float]] = {
    "uniform": lambda random, laxity: random.uniform(1, 100),
    "pareto": lambda random, laxity: min(random.paretovariate(1.5), 1e6),
    "lognormal": lambda random, laxity: 1 + random.lognormvariate(2, 1),
    "rising": lambda random, laxity: 1 + 90 * laxity + random.uniform(0, 9),
    "falling": lambda random, laxity: 91 - 90 * laxity + random.uniform(0, 9),
}


class Arrival(NamedTuple):
    slot: int
    weight: float
    deadline: int
    flow: str = DEFAULT_FLOW


class Workload:
    def arrivals(self, load: float, random: Random) -> Iterator[Arrival]:
        """Yield packets in order of slot, for ever."""
        raise NotImplementedError


def poisson_slots(rate: float, random: Random, start: float = 0, end: float = inf) -> Iterator[int]:
    while (start := start + random.expovariate(rate)) < end:
        yield int(start)


def bursty_slots(rate: float, random: Random, burst: float, duty: float) -> Iterator[int]:
    """Yield Poisson arrivals in bursts of `burst` slots on average, for `duty` of the time."""
    time = 0.0
    while True:
        end = time + random.expovariate(1 / burst)
        yield from poisson_slots(rate / duty, random, time, end)
        time = end + random.expovariate(1 / burst) * (1 - duty) / duty


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise InputError(rule)


class Poisson(Workload):
    """Poisson arrivals, with deadlines uniform over a range."""

    def __init__(self, weights: str = "uniform", min_deadline: int = 1, max_deadline: int = 20):
        _require(weights in WEIGHTS, unknown("weights", weights, WEIGHTS))
        _require(
            1 <= min_deadline <= max_deadline <= MAX_DEADLINE,
            f"deadlines must run upwards, within 1 to {MAX_DEADLINE:g}",
        )
        self.weight = WEIGHTS[weights]
        self.shortest, self.longest = min_deadline, max_deadline

    def slots(self, load: float, random: Random) -> Iterator[int]:
        return poisson_slots(load, random)

    def arrivals(self, load: float, random: Random) -> Iterator[Arrival]:
        spread = self.longest - self.shortest
        for slot in self.slots(load, random):
            extra = int(random.random() * (spread + 1))
            weight = round(self.weight(random, extra / (spread or 1)), 2)
            yield Arrival(slot, weight, self.shortest + extra)


class Bursty(Poisson):
    """Bursts of `burst` slots on average, for the share `duty` of the time, and silence between."""

    def __init__(
        self,
        weights: str = "uniform",
        min_deadline: int = 1,
        max_deadline: int = 20,
        burst: float = 10,
        duty: float = 0.25,
    ):
        super().__init__(weights, min_deadline, max_deadline)
        _require(1 <= burst <= 1e9, "burst must be from 1 to 1e9 slots")
        _require(0.001 <= duty <= 1, "duty must be from 0.001 to 1")
        self.burst, self.duty = burst, duty

    def slots(self, load: float, random: Random) -> Iterator[int]:
        return bursty_slots(load, random, self.burst, self.duty)


class Mix(Workload):
    """Three classes: urgent heavy voice, bursts of video, and patient light bulk."""

    def arrivals(self, load: float, random: Random) -> Iterator[Arrival]:
        voice = (
            Arrival(slot, 10.0, random.randint(2, 4), "voice")
            for slot in poisson_slots(0.25 * load, random)
        )
        video = (
            Arrival(slot, random.choice((3.0, 4.0, 6.0, 12.0)), random.randint(6, 24), "video")
            for slot in bursty_slots(0.4 * load, random, burst=8, duty=0.3)
        )
        bulk = (
            Arrival(slot, random.choice((1.0, 2.0)), random.randint(20, 60), "bulk")
            for slot in poisson_slots(0.35 * load, random)
        )
        return merge(voice, video, bulk)


class Waves(Mix):
    """The mix, swinging between half the load and one and a half times it each `period` slots."""

    def __init__(self, period: int = 2000):
        _require(2 <= period <= MAX_DEADLINE, "period must be at least 2 slots")
        self.period = period

    def arrivals(self, load: float, random: Random) -> Iterator[Arrival]:
        for arrival in super().arrivals(1.5 * load, random):
            if 1.5 * random.random() < 1 + sin(2 * pi * arrival.slot / self.period) / 2:
                yield arrival


class SBounded(Poisson):
    """No lifespan is longer than s."""

    def __init__(self, s: int = 2, weights: str = "uniform"):
        super().__init__(weights, 1, s)


class SUniform(Poisson):
    """Every lifespan is s."""

    def __init__(self, s: int = 2, weights: str = "uniform"):
        super().__init__(weights, s, s)


class Agreeable(Poisson):
    """A later arrival never expires earlier."""

    def arrivals(self, load: float, random: Random) -> Iterator[Arrival]:
        slot_now = floor = latest = 0
        for slot, weight, deadline, flow in super().arrivals(load, random):
            if slot > slot_now:
                slot_now, floor = slot, latest
            expires = max(floor, slot + deadline)
            latest = max(latest, expires)
            yield Arrival(slot, weight, expires - slot, flow)


class KWeight(Poisson):
    """Only k weights: 1, base, base², and so on."""

    def __init__(self, k: int = 3, base: float = 2, min_deadline: int = 1, max_deadline: int = 20):
        super().__init__("uniform", min_deadline, max_deadline)
        _require(1 <= k <= 30 and 1.01 <= base <= 10, "k must be 1 to 30, and base 1.01 to 10")
        self.weight = lambda random, laxity: float(base ** random.randrange(k))


WORKLOADS: dict[str, type[Workload]] = {
    "poisson": Poisson,
    "bursty": Bursty,
    "mix": Mix,
    "waves": Waves,
    "s-bounded": SBounded,
    "s-uniform": SUniform,
    "agreeable": Agreeable,
    "k-weight": KWeight,
}


def create_workload(workload: str, load: float) -> Workload | SizedWorkload:
    """Make a workload from `NAME:key=value,…`."""
    name, _, options = workload.partition(":")
    known: dict[str, type[Workload | SizedWorkload]] = {**WORKLOADS, **SIZED_WORKLOADS}
    _require(name in known, unknown("workload", name, known))
    _require(MIN_LOAD <= load <= MAX_LOAD, f"load must be from {MIN_LOAD:g} to {MAX_LOAD:,}")
    try:
        return known[name](**parse_options(known[name], options))
    except InputError as error:
        raise InputError(f"workload {name}: {error}") from None


def has_sizes(workload: str) -> bool:
    return workload.partition(":")[0] in SIZED_WORKLOADS


def arrivals(workload: str, load: float, seed: int, slots: int | None = None) -> Iterator[Arrival]:
    """Generate packets for a slot link: those of the first `slots` slots, or without end."""
    if isinstance(model := create_workload(workload, load), SizedWorkload):
        raise InputError(f"the workload {workload} has sizes, so it needs a link with --bandwidth")
    stream = model.arrivals(load, Random(f"workload/{seed}"))
    return stream if slots is None else takewhile(lambda arrival: arrival.slot < slots, stream)
