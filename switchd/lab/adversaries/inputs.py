"""The inputs that a search may try, and the random steps between them."""

from dataclasses import dataclass
from operator import itemgetter
from random import Random

from switchd.core.errors import InputError
from switchd.core.guarantee import InputClass
from switchd.core.packet import MAX_WEIGHT
from switchd.lab.adversaries.expectation import Row
from switchd.traffic.trace import Trace

MAX_PACKETS = 200
MAX_LIFESPAN = 1000


@dataclass(frozen=True)
class Inputs:
    """The inputs of a class with at most so many packets, of weights from 1 to `max_weight`."""

    kind: InputClass
    packets: int
    max_weight: float

    def __post_init__(self) -> None:
        bounded, uniform, _, weights = self.kind
        for name, value, most in [
            ("--packets", self.packets, MAX_PACKETS),
            ("--weights", weights, MAX_PACKETS),
            ("--bounded", bounded, MAX_LIFESPAN),
            ("--uniform", uniform, MAX_LIFESPAN),
            ("--max-weight", self.max_weight, MAX_WEIGHT),
        ]:
            if value is not None and not 1 <= value <= most:
                raise InputError(f"{name} must be from 1 to {most:g}")
        if bounded and uniform and uniform > bounded:
            raise InputError(f"no input is both {uniform}-uniform and {bounded}-bounded")

    def first(self, random: Random) -> list[Row]:
        rows = [(0, 1.0, self.kind.uniform or 1)]
        for _ in range(random.randint(2, 8)):
            rows = self.tidy([*rows, self._newcomer(rows, random)]) or rows
        return rows

    def near(self, rows: list[Row], most: int, random: Random) -> list[Row]:
        """Draw an input one or a few changes away, with at most this many packets."""
        while True:
            changed = self.tidy(self._change(list(rows), random))
            if changed and len(changed) <= max(most, len(rows)):
                rows = changed
            if random.random() < 0.7:
                return rows

    def _change(self, rows: list[Row], random: Random) -> list[Row]:
        index = random.randrange(len(rows))
        arrival, weight, deadline = rows[index]
        factor, step = _factor(random), random.choice((-1, 1))
        match random.randrange(14):
            case 0 | 1 | 2:
                rows[index] = arrival, weight * factor, deadline
            case 3:  # Many bad cases are near ties.
                rows[index] = arrival, _nearly_equal(random.choice(rows)[1], random), deadline
            case 4:
                return [(a, w * factor if w == weight else w, d) for a, w, d in rows]
            case 5:
                return [(a, w * factor if w >= weight else w, d) for a, w, d in rows]
            case 6:
                rows[index] = arrival, weight, deadline + step
            case 7:
                rows[index] = arrival + step, weight, deadline - step * random.randrange(2)
            case 8:
                del rows[index]
            case 9 | 10:
                rows.append(self._newcomer(rows, random))
            case 11:  # Stretch the input by a slot, filled with a copy of one packet.
                stretched = [
                    (a + (a > arrival), w, d + (a <= arrival < a + d - 1)) for a, w, d in rows
                ]
                return [*stretched, (arrival + random.randrange(2), weight, deadline)]
            case 12:  # Repeat its end, perhaps with growing weights.
                shift, growth = rows[-1][0] + 1 - arrival, random.choice((1, 2 ** random.random()))
                rows += [(a + shift, w * growth, d) for a, w, d in rows if a >= arrival]
            case _:  # Among arrivals of one slot, order matters to some rules.
                rows.append(rows.pop(index))
        return rows

    def _newcomer(self, rows: list[Row], random: Random) -> Row:
        arrival, weight, deadline = random.choice(rows)
        if random.random() < 0.5:
            deadline = random.randint(1, self.kind.bounded or min(len(rows) + 2, 2 * deadline + 2))
        weight = random.choice((weight, _nearly_equal(weight, random), weight * _factor(random)))
        return arrival + random.choice((-1, 0, 0, 1, 1, 2)), weight, deadline

    def tidy(self, rows: list[Row]) -> list[Row] | None:
        """Fit an input to the limits, from slot 0 and weight 1. None if it is not in the class."""
        if not 0 < len(rows) <= self.packets:
            return None
        rows = sorted(rows, key=itemgetter(0))
        start, lightest = rows[0][0], min(weight for _, weight, _ in rows)
        uniform, longest = self.kind.uniform, self.kind.bounded or MAX_LIFESPAN
        rows = [
            (
                a - start,
                min(_rounded(w / lightest), self.max_weight),
                uniform or min(d, longest) or 1,
            )
            for a, w, d in rows
        ]
        is_checked = self.kind.agreeable or self.kind.weights
        return None if is_checked and not self.kind.includes(trace_of(rows).input_class()) else rows


def trace_of(rows: list[Row]) -> Trace:
    arrivals, weights, deadlines = zip(*rows, strict=True)
    return Trace(list(arrivals), list(weights), list(deadlines), ["default"] * len(rows))


def _factor(random: Random) -> float:
    """Draw a factor by which to change a weight, from coarse to very fine."""
    return float(2 ** random.gauss(0, random.choice((3, 1, 0.3, 0.1, 0.03, 0.005))))


def _nearly_equal(weight: float, random: Random) -> float:
    return weight * random.choice((0.9999, 1, 1.0001))


def _rounded(weight: float) -> float:
    return float(f"{weight:.6g}")
