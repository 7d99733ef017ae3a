"""The best use of a link, in a few steps for each different value that is pending.

For each θ at once, run earliest-deadline-first on the units of value θ or more. That sends as many
of them as any schedule can, and the optimum is the integral of that number over θ. So each unit of
the link gains the highest value, and each θ loses its earliest deadline: going down the values, a
unit that is due sooner than all above it inherits the deadline above. What remains is pending
traffic with the same future as the real one.
"""

from bisect import bisect_left
from heapq import heappop, heappush
from typing import final

from switchd.core.optimum.method import Method
from switchd.core.pace import Pace
from switchd.core.packet import density_of


@final
class Level:
    """Pending units by the time at which they expire. Each is worth as much as the best of them."""

    def __init__(self, value: float, expires: int, amount: int) -> None:
        self.value = value
        self.first, self.amount = expires, amount  # The earliest deadline, and its units.
        self.later: dict[int, int] = {}  # The units of each other deadline.
        self.deadlines = [expires]  # A heap of them all.

    def put(self, expires: int, amount: int) -> int:
        """Add units. Returns how many entries that adds."""
        if expires == self.first:
            self.amount += amount
            return 0
        if expires < self.first:
            self.later[self.first] = self.amount
            self.first, self.amount = expires, amount
        else:
            held = self.later.get(expires, 0)
            self.later[expires] = held + amount
            if held:
                return 0
        heappush(self.deadlines, expires)
        return 1

    def take(self, amount: int) -> int:
        """Remove units of the earliest deadline. Returns how many entries that removes."""
        self.amount -= amount
        if self.amount:
            return 0
        heappop(self.deadlines)
        if self.deadlines:
            self.first = self.deadlines[0]
            self.amount = self.later.pop(self.first)
        return 1


@final
class Levels(Method):
    """With `rounds`, values that differ only in their last bits share a level."""

    def __init__(self, rounds: bool) -> None:
        super().__init__()
        self.levels: list[Level] = []  # Ascending. None is empty.
        self._keys: list[float] = []
        self._rounds, self._soonest = rounds, 0

    def add(self, arrival: int, expires: int, value: float, amount: int) -> None:
        if not self.size or expires < self._soonest:
            self._soonest = expires
        key = density_of(value, 1) if self._rounds else value
        index = bisect_left(self._keys, key)
        if index < len(self._keys) and self._keys[index] == key:
            level = self.levels[index]
            self.size += level.put(expires, amount)
            if value > level.value:
                level.value = value
        else:
            self._keys.insert(index, key)
            self.levels.insert(index, Level(value, expires, amount))
            self.size += 1

    def send(self, amount: int) -> list[tuple[float, int]]:
        gains = []
        while amount and self.levels:
            top = self.levels[-1]
            due, part, heirs = top.first, min(amount, top.amount), []
            for level in reversed(self.levels):
                if level.first < due:
                    due = level.first
                    heirs.append(level)
                    if level.amount < part:
                        part = level.amount
            freed = top.first
            self.size -= top.take(part)
            for level in heirs:
                due = level.first
                self.size += level.put(freed, part) - level.take(part)
                freed = due
            if not top.deadlines:
                self._remove(len(self.levels) - 1)
            gains.append((top.value, part))
            amount -= part
        return gains

    def soonest(self) -> int:
        return self._soonest

    def expire(self, now: int, pace: Pace) -> None:
        soonest = 0
        for index in range(len(self.levels) - 1, -1, -1):
            level = self.levels[index]
            if level.first <= now:
                self.size -= level.take(level.amount)
                if not level.deadlines:
                    self._remove(index)
                    continue
            if level.first < soonest or not soonest:
                soonest = level.first
        self._soonest = soonest

    def forget_some(self) -> float:
        lowest = self.levels[0]
        amount = lowest.later.pop(lowest.deadlines.pop(), lowest.amount)
        self.size -= 1
        if not lowest.deadlines:
            self._remove(0)
        return lowest.value * amount

    def _remove(self, index: int) -> None:
        self.levels.pop(index)
        self._keys.pop(index)
