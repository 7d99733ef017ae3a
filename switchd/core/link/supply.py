"""How many bytes a link offers before each slot. A byte's number in that count is its position.

A port must not act on what a trace or log will offer later. So each supply also says what a sender
would *expect* at a given slot, and that is all that the port and its scheduler decide by.
"""

from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from typing import Final, final

from mypy_extensions import mypyc_attr

from switchd.core.link.bandwidth import MAHIMAHI_BYTES, Bandwidth, whole_numbers
from switchd.core.link.timetable import MILLISECOND, SECOND

NEVER: Final = 10**100  # A slot after every deadline.

# A trace's rate is estimated this often, over this long or else over this many bytes.
ESTIMATE_EVERY: Final = 100 * MILLISECOND
ESTIMATE_OVER: Final = 2 * SECOND
ESTIMATE_BYTES: Final = 32 * MAHIMAHI_BYTES


@mypyc_attr(serializable=True)
class Supply:
    """Numbers the bytes of one bandwidth from slot `start` on. It knows nothing of `set_up`."""

    def __init__(self, start: int) -> None:
        self.start = start

    @abstractmethod
    def before(self, slot: int) -> int:
        """Return the number of bytes before this slot, which is also the position of its first."""

    @abstractmethod
    def slot_of(self, position: int) -> int:
        """Return the slot that holds this byte; `NEVER` if none does."""

    def expected_at(self, slot: int) -> tuple["Supply", int]:
        """Return what a sender expects of the link in this slot, and when that changes."""
        return self, NEVER


@final
class SteadySupply(Supply):
    """Offers `count` bytes in every `slots` slots, evenly."""

    def __init__(self, start: int, count: int, slots: int) -> None:
        super().__init__(start)
        self._count, self._slots = count, slots

    def before(self, slot: int) -> int:
        return (slot - self.start) * self._count // self._slots

    def slot_of(self, position: int) -> int:
        if not self._count:
            return NEVER
        return self.start + ((position + 1) * self._slots - 1) // self._count


@final
class FasterSupply(Supply):
    """Offers a multiple of another supply. A sender expects no more than that one offers."""

    def __init__(self, supply: Supply, factor: int) -> None:
        super().__init__(supply.start)
        self._supply, self._factor = supply, factor

    def before(self, slot: int) -> int:
        return self._factor * self._supply.before(slot)

    def slot_of(self, position: int) -> int:
        return self._supply.slot_of(position // self._factor)

    def expected_at(self, slot: int) -> tuple[Supply, int]:
        return self._supply.expected_at(slot)


@final
@mypyc_attr(serializable=True)
class Steps:
    """One loop of a log: from each of `starts` on, it offers its `counts` bytes in `slots` slots.

    A step counts whole bytes from its own start, as a link does whose bandwidth has just been set.
    """

    def __init__(
        self, starts: Sequence[int], counts: Sequence[int], slots: int, period: int
    ) -> None:
        self.starts, self.counts, self.slots = whole_numbers(period), counts, slots
        self.starts.extend(starts)
        self.starts.append(period)
        self.before = whole_numbers(period * max(counts) // slots)
        self.before.append(0)
        for step, count in enumerate(counts):
            length = self.starts[step + 1] - self.starts[step]
            self.before.append(self.before[-1] + length * count // slots)
        self.period, self.per_loop = period, self.before[-1]


@final
class SteppedSupply(Supply):
    """Follows a log as a live port would if it were told of each change as it came."""

    def __init__(self, start: int, steps: Steps) -> None:
        super().__init__(start)
        self._steps = steps

    def before(self, slot: int) -> int:
        steps = self._steps
        loops, within = (slot - self.start) // steps.period, (slot - self.start) % steps.period
        step = bisect_right(steps.starts, within) - 1
        in_step = (within - steps.starts[step]) * steps.counts[step] // steps.slots
        return loops * steps.per_loop + steps.before[step] + in_step

    def slot_of(self, position: int) -> int:
        steps = self._steps
        if not steps.per_loop:
            return NEVER
        loops, within = position // steps.per_loop, position % steps.per_loop
        step = bisect_right(steps.before, within) - 1
        in_step = ((within - steps.before[step] + 1) * steps.slots - 1) // steps.counts[step]
        return self.start + loops * steps.period + steps.starts[step] + in_step

    def expected_at(self, slot: int) -> tuple[Supply, int]:
        steps = self._steps
        loop_start = slot - (slot - self.start) % steps.period
        step = bisect_right(steps.starts, slot - loop_start) - 1
        steady = SteadySupply(loop_start + steps.starts[step], steps.counts[step], steps.slots)
        return steady, loop_start + steps.starts[step + 1]


@final
class TracedSupply(Supply):
    """Follows a trace or a log to the nanosecond. So many `slots` last so many `nanoseconds`."""

    def __init__(
        self, start: int, bandwidth: Bandwidth, nanoseconds: int, slots: int, foresight: bool
    ) -> None:
        super().__init__(start)
        self._bandwidth, self._nanoseconds, self._slots = bandwidth, nanoseconds, slots
        self._foresight = foresight

    def before(self, slot: int) -> int:
        return self._bandwidth.bytes_by(-((self.start - slot) * self._nanoseconds // self._slots))

    def slot_of(self, position: int) -> int:
        time = self._bandwidth.time_of(position + 1)
        if time is None:
            return NEVER
        return self.start + (time - 1) * self._slots // self._nanoseconds

    def expected_at(self, slot: int) -> tuple[Supply, int]:
        if self._foresight:
            return self, NEVER
        every = self._slots_in(ESTIMATE_EVERY)
        since = slot - (slot - self.start) % every
        if self.before(since + 1):
            return self._estimate(since), since + every
        return self._estimate(slot), slot + 1

    def _estimate(self, slot: int) -> Supply:
        """Estimate the mean rate up to the last byte that had come by the end of this slot.

        A silence that takes up over half of that time is an outage, and says nothing of the rate.
        An estimate that counted it would have the port drop its backlog as the link came back.
        """
        end = self.before(slot + 1)
        if not end:
            return SteadySupply(slot, 0, 1)
        last = self.slot_of(end - 1)
        recent = self.before(max(self.start, last - self._slots_in(ESTIMATE_OVER)))
        first = self.slot_of(max(0, min(recent, self.before(last) - ESTIMATE_BYTES)))
        if first == last:
            return SteadySupply(slot, end - self.before(last), 1)
        middle = self.before((first + last) // 2 + 1)
        silence = self.slot_of(middle) - self.slot_of(middle - 1) - 1
        span = last - first - (silence if 2 * silence > last - first else 0)
        return SteadySupply(slot, end - self.before(first + 1), span)

    def _slots_in(self, time: int) -> int:
        return max(1, time * self._slots // self._nanoseconds)
