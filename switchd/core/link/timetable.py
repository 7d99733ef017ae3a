"""When slots fall, in whole nanoseconds from the start. Integers do not drift."""

from fractions import Fraction
from typing import Protocol

SECOND = 10**9
MILLISECOND = 10**6


class Timetable(Protocol):
    @property
    def rate(self) -> float:
        """Slots a second, on average."""

    def slots_by(self, time: int) -> int:
        """Return how many slots have been played by this time."""

    def time_of(self, slot: int) -> int:
        """Return the time at which this slot is played."""

    def slots_within(self, span: int, time: int, slot: int) -> int:
        """Convert a deadline of `span` to slots, for an arrival at `time` with `slot` next."""


class Steady:
    """Slots of one length. Each is played at its end, when all of its arrivals are in."""

    def __init__(self, rate: float | Fraction) -> None:
        exact = Fraction(str(rate))  # 0.1 means a tenth, not the double next to it.
        self.rate = float(exact)
        # So many slots take so many nanoseconds. In lowest terms, products stay machine-sized.
        self._span, self._slots = (SECOND / exact).as_integer_ratio()

    def slots_by(self, time: int) -> int:
        spans, rest = time // self._span, time % self._span
        return spans * self._slots + rest * self._slots // self._span

    def time_of(self, slot: int) -> int:
        return ((slot + 1) * self._span + self._slots - 1) // self._slots

    def slots_within(self, span: int, time: int, slot: int) -> int:
        return span * self._slots // self._span
