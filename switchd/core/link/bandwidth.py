"""What a link offers over time. Times are nanoseconds from its start, and counts are bytes.

All arithmetic is in integers, so that a long run does not drift and a replay agrees exactly.
"""

from abc import ABC, abstractmethod
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import MutableSequence, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, chain, islice, pairwise, starmap
from operator import gt, mul, sub
from typing import Any

from switchd.core.errors import InputError, quote
from switchd.core.link.timetable import MILLISECOND, SECOND

MAX_BANDWIDTH = 1e12  # In bit/s.
MAX_DELAY = 3600 * SECOND
MAX_LOG_TIME = 2**63
MAHIMAHI_BYTES = 1504

# A log's rates are kept in thousandths of a bit/s. One byte is this many of them for a nanosecond.
MILLIBIT_NANOSECONDS = 8 * 1000 * SECOND


def checked_rate(bits_per_second: Any) -> float:
    is_number = isinstance(bits_per_second, int | float) and not isinstance(bits_per_second, bool)
    if not is_number or not 0 <= bits_per_second <= MAX_BANDWIDTH:
        raise InputError(f"a bandwidth is from 0 to 1 Tbit/s, and not {quote(bits_per_second)}")
    return float(bits_per_second)


def whole_numbers(most: int) -> MutableSequence[int]:
    """Make an empty sequence for numbers up to `most`: an array if it can, to save memory."""
    return array("q") if most < 2**63 else []


class Bandwidth(ABC):
    """The bytes that a link offers over time. It is immutable, and compares by value."""

    rate: float  # The mean, in bit/s.
    varies = True
    period: int  # After which one that varies starts again.
    has_delay = has_loss = False  # Whether `wire_at` ever gives one.
    download: "Bandwidth | None" = None  # The other direction, if its log had both.

    @abstractmethod
    def bytes_by(self, time: int) -> int:
        """Return the bytes offered before this time."""

    @abstractmethod
    def time_of(self, count: int) -> int | None:
        """Return the least time at which `bytes_by` reaches `count`; None if it never does."""

    @abstractmethod
    def as_json(self) -> dict[str, Any]:
        """Return all that `bandwidth_from_json` needs to make it again."""

    def rate_at(self, time: int) -> float:
        """Return the bit/s at about this time, for display."""
        return self.rate

    def is_down_at(self, time: int) -> bool:
        """Say whether it is in an outage at this time."""
        return not self.rate_at(time)

    def wire_at(self, time: int) -> tuple[int | None, float | None]:
        """Return the delay and the loss at this time, where the source gives them."""
        return None, None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bandwidth) and (self is other or self.as_json() == other.as_json())

    def __hash__(self) -> int:
        return hash(self.rate)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.rate:g} bit/s>"


class SteadyBandwidth(Bandwidth):
    varies = False

    def __init__(self, bits_per_second: float) -> None:
        self.rate = checked_rate(bits_per_second)
        exact = Fraction(str(self.rate)) / (8 * SECOND)  # 0.1 means a tenth.
        self._bytes, self._span = exact.as_integer_ratio()

    def bytes_by(self, time: int) -> int:
        return time * self._bytes // self._span

    def time_of(self, count: int) -> int | None:
        if count <= 0:
            return 0
        return -(-count * self._span // self._bytes) if self._bytes else None

    def as_json(self) -> dict[str, Any]:
        return {"kind": "steady", "rate": self.rate}


class MahimahiBandwidth(Bandwidth):
    """A Mahimahi trace, which loops. Each entry offers 1,504 bytes in that millisecond."""

    def __init__(self, milliseconds: Sequence[int]) -> None:
        self._times = times = milliseconds[:] if type(milliseconds) is array else list(milliseconds)
        if set(map(type, times)) != {int} or times[0] < 0 or any(starmap(gt, pairwise(times))):
            raise InputError("a link trace is whole milliseconds from 0, in order")
        if not times[-1]:
            raise InputError("a link trace must last at least 1 ms")
        self._last, self.period = times[-1], times[-1] * MILLISECOND
        self.rate = len(times) * MAHIMAHI_BYTES * 8000 / self._last

    def bytes_by(self, time: int) -> int:
        if time <= 0:
            return 0
        loops, within = divmod((time - 1) // MILLISECOND, self._last)
        return (loops * len(self._times) + bisect_right(self._times, within)) * MAHIMAHI_BYTES

    def time_of(self, count: int) -> int:
        if count <= 0:
            return 0
        loops, line = divmod((count - 1) // MAHIMAHI_BYTES, len(self._times))
        return (loops * self._last + self._times[line]) * MILLISECOND + 1

    def rate_at(self, time: int) -> float:
        start = max(0, time - SECOND)
        return 8.0 * (self.bytes_by(start + SECOND) - self.bytes_by(start))

    def is_down_at(self, time: int) -> bool:
        return False  # A trace does not tell an outage from a slow link.

    def as_json(self) -> dict[str, Any]:
        return {"kind": "mahimahi", "milliseconds": list(self._times)}


class LoggedBandwidth(Bandwidth):
    """A log of rates, which loops.

    Each row holds until the next, and the last for as long as the one before it.
    """

    start: tuple[int, str] | None = None  # The date of its first row, as `Trace.start` has it.

    def __init__(
        self,
        times: Sequence[int],
        rates: Sequence[float],
        delays: Sequence[int] | None = None,
        losses: Sequence[float] | None = None,
    ) -> None:
        are_whole = set(map(type, times)) == {int} and min(times) >= 0 and max(times) < MAX_LOG_TIME
        spans = array("q", map(sub, islice(times, 1, None), times) if are_whole else ())
        if not are_whole or times[0] or min(spans, default=1) <= 0:
            raise InputError("a bandwidth log's times are whole nanoseconds that rise from 0")
        if any(
            len(column) != len(times) for column in (rates, delays, losses) if column is not None
        ):
            raise InputError("a bandwidth log's columns must all have the same length")
        if not all(type(delay) is int and 0 <= delay <= MAX_DELAY for delay in delays or ()):
            raise InputError("a delay is from 0 to one hour")
        if not all(0 <= loss <= 1 for loss in losses or ()):
            raise InputError("a loss is from 0 to 100%")
        spans.append(spans[-1] if spans else SECOND)
        self._times, self.period = array("q", times), sum(spans)
        are_plain = all(type(rate) is float and 0 <= rate <= MAX_BANDWIDTH for rate in rates)
        checked = rates if are_plain else map(checked_rate, rates)
        self._rates = array("q", (round(rate * 1000) for rate in checked))
        self._per_loop: int = sum(map(mul, self._rates, spans))
        self._delays, self._losses = array("q", delays or ()), array("d", losses or ())
        self.has_delay, self.has_loss = bool(delays), bool(losses)
        self.has_changes = any(
            column[1:] != column[:-1] for column in (self._rates, self._delays, self._losses)
        )
        self.rate = self._per_loop / (1000 * self.period)

    @cached_property
    def _before(self) -> list[int]:
        """What is offered before each row. It is large, and a log's download may never need it."""
        spans = map(sub, chain(islice(self._times, 1, None), [self.period]), self._times)
        return list(accumulate(map(mul, self._rates, spans), initial=0))

    def changes(self, slot: int | Fraction) -> tuple[Sequence[int], Sequence[int], int]:
        """Return the slots in which the rate changes, the rates in 0.001 bit/s, and the period.

        A change holds from the beginning of the slot in which it comes, as on a live port.
        """
        length, per = slot.as_integer_ratio()
        period = max(1, round(Fraction(self.period * per, length)))
        starts, rates = whole_numbers(period), array("q")
        for time, rate in zip(self._times, self._rates, strict=True):
            if (start := time * per // length) >= period:
                break
            if starts and starts[-1] == start:
                del starts[-1], rates[-1]
            if not rates or rates[-1] != rate:
                starts.append(start)
                rates.append(rate)
        return starts, rates, period

    def _row_at(self, time: int) -> int:
        return bisect_right(self._times, time % self.period) - 1

    def bytes_by(self, time: int) -> int:
        loops, within = divmod(time, self.period)
        row = bisect_right(self._times, within) - 1
        offered = self._before[row] + self._rates[row] * (within - self._times[row])
        return (loops * self._per_loop + offered) // MILLIBIT_NANOSECONDS

    def time_of(self, count: int) -> int | None:
        if count <= 0:
            return 0
        if not self._per_loop:
            return None
        loops, rest = divmod(count * MILLIBIT_NANOSECONDS - 1, self._per_loop)
        row = bisect_left(self._before, rest + 1) - 1
        within = (rest - self._before[row]) // self._rates[row] + 1
        return loops * self.period + self._times[row] + within

    def rate_at(self, time: int) -> float:
        return self._rates[self._row_at(time)] / 1000

    def wire_at(self, time: int) -> tuple[int | None, float | None]:
        row = self._row_at(time)
        return (
            self._delays[row] if self._delays else None,
            self._losses[row] if self._losses else None,
        )

    def as_json(self) -> dict[str, Any]:
        return {
            "kind": "log",
            "times_ns": list(self._times),
            "rates": [rate / 1000 for rate in self._rates],
            "delays_ns": list(self._delays) or None,
            "losses": list(self._losses) or None,
        }


def bandwidth_from_json(value: Any) -> Bandwidth:
    try:
        if value["kind"] == "steady":
            return SteadyBandwidth(value["rate"])
        if value["kind"] == "mahimahi":
            return MahimahiBandwidth(value["milliseconds"])
        if value["kind"] == "log":
            wire = value.get("delays_ns"), value.get("losses")
            return LoggedBandwidth(value["times_ns"], value["rates"], *wire)
    except (LookupError, TypeError):
        pass
    raise InputError(f"{quote(value)} does not describe a bandwidth")
