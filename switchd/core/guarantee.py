"""What is proved of a scheduler, and on which inputs."""

from math import e, inf, isclose, sqrt
from typing import Literal, NamedTuple

PHI = (1 + sqrt(5)) / 2
R = e / (e - 1)


class InputClass(NamedTuple):
    """A class of instances. With nothing set, it is every instance."""

    bounded: int | None = None  # No lifespan is longer.
    uniform: int | None = None  # Every lifespan is this.
    agreeable: bool = False  # A later arrival never expires earlier.
    weights: int | None = None  # There are at most this many different weights.

    def includes(self, trace: "InputClass") -> bool:
        """Say whether a trace, given by the narrowest class that it falls in, is in this class."""
        return (
            _within(trace.bounded, self.bounded)
            and _within(trace.weights, self.weights)
            and self.uniform in (None, trace.uniform)
            and (trace.agreeable or not self.agreeable)
        )

    def __str__(self) -> str:
        parts = []
        if self.uniform:
            parts.append(f"{self.uniform}-uniform")
        elif self.bounded:
            parts.append(f"{self.bounded}-bounded")
        if self.agreeable:
            parts.append("agreeable")
        if self.weights:
            parts.append(f"{self.weights}-weight")
        return ", ".join(parts) or "every instance"


def _within(value: int | None, limit: int | None) -> bool:
    return limit is None or (value is not None and value <= limit)


class Guarantee(NamedTuple):
    """Optimum / expected gain never exceeds `ratio` on `inputs`, while nothing overflows."""

    ratio: float
    inputs: InputClass = InputClass()
    adversary: Literal["adaptive", "oblivious"] = "adaptive"


def share_and_ratio(gain: float, best: float) -> tuple[float, float | None]:
    """Return gain / best and its inverse, which is None where it would be infinite."""
    if isclose(gain, best, rel_tol=1e-11):  # The same weights, summed in another order.
        return 1.0, 1.0
    return gain / best, best / gain if gain and best / gain < inf else None


def score(gain: float, best: float, packets: int) -> tuple[float | None, float | None]:
    """Return the share and the ratio to report: none if packets came and none could be sent."""
    return (None, None) if packets and not best else share_and_ratio(gain, best)
