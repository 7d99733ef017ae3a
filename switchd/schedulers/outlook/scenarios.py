"""What may come next, judged by what came after each moment of the history.

The gain of a schedule is the integral over θ of how much of density θ or more it sends. At one such
*level* densities no longer matter, and all that the future does to the pending packets is to take
room from them. So a *scenario* is, for each level and each span of bins, the room that is left if
the arrivals after some past moment go as late as they can.
"""

from typing import NamedTuple

import numpy as np

from switchd.schedulers.outlook.history import Floats, Ints

UNIT = 1024  # What the link carries in one bin.
CONTEXT = 12  # Bins whose arrivals make two moments similar.
_FADE = np.array([64, 51, 41, 33, 26, 21, 17, 13, 11, 9, 7, 5])  # How much each of those counts.
STALE = 384  # What each bin of a moment's age counts against it.


class Detail(NamedTuple):
    memory: int  # In bins.
    horizon: int  # The most bins ahead that are replayed. Beyond, the mean rate stands in.
    levels: int
    scenarios: int
    doubt: float  # The chance that nothing more comes, while the history is still very short.


class Scenarios:
    """The history as a loop, replayed backwards a part at a time, so that no call is slow.

    `capacity` is the amount that the link carries in a bin.
    """

    def __init__(self, records: Floats, now: int, bin: int, capacity: float, detail: Detail):
        self.bin, self.capacity, self._detail = bin, capacity, detail
        self.length = length = min(detail.memory, (now - int(records[0, 0])) // bin + 1)
        self._bins, offsets, (_, densities, lifespans, amounts) = self._binned(records, now, length)
        self._units = units_of(amounts, capacity)
        self.edges, floors = _levels(densities, self._units, length, detail.levels)
        above = len(floors) - floors.searchsorted(densities, "right")  # Levels that it misses.
        spans = -(-(lifespans.astype(np.int64) + offsets) // bin)
        self.horizon = horizon = min(detail.horizon, int(spans.max(initial=1)))
        self.chance_of_silence = detail.doubt * horizon / (horizon + length)
        self._cells = above * (horizon + 1) + np.minimum(spans, horizon)
        totals = np.bincount(above, self._units, len(floors) + 1).cumsum()[-2::-1]
        self.loads: Ints = totals.astype(np.int64) // length  # Of each level, in units a bin.
        sizes = _sizes(self._bins, self._units, length)
        self._contexts = sizes[(np.arange(length)[:, None] - np.arange(CONTEXT)) % length]
        self._staleness = np.arange(length, 0, -1) * STALE
        self._free = np.empty((length, len(floors), horizon + 1), np.int32)
        self._room = np.tile(np.arange(horizon + 1, dtype=np.int32) * UNIT, (len(floors), 1))
        self._left = length + 2 * horizon  # Bins still to be replayed.

    def _binned(self, records: Floats, now: int, bins: int) -> tuple[Ints, Ints, Floats]:
        """Of the records in so many bins up to now: each one's bin and its place in that."""
        start = now + 1 - bins * self.bin
        recent = records[:, records[0].searchsorted(start) :]
        times = recent[0].astype(np.int64) - start
        return times // self.bin, times % self.bin, recent

    def replay(self, most: int) -> bool:
        """Go back through so many more bins. Returns whether the scenarios are complete."""
        room, ahead = self._room, np.zeros_like(self._room)
        while self._left and most:
            stop = self._left % self.length + 1
            count = min(stop, most, self._left)
            for due in self._demand(stop - count, stop)[::-1]:
                # One more bin of room comes first. Of this bin's arrivals, what does not fit is
                # lost; and room before any time is no more than room before a later one.
                np.add(room[:, :-1], UNIT, out=ahead[:, 1:])
                spare = ahead - due
                spare -= np.minimum.accumulate(spare, 1)
                room = np.minimum.accumulate(spare[:, ::-1], 1)[:, ::-1]
                self._left -= 1
                if self._left < self.length:
                    self._free[self._left] = room
            most -= count
        self._room = room
        return not self._left

    def _demand(self, start: int, stop: int) -> Ints:
        """[bin, level, span]: what came in that bin, and was due within the span."""
        levels, width = self._room.shape
        low, high = self._bins.searchsorted([start, stop])
        cells = (self._bins[low:high] - start) * ((levels + 1) * width) + self._cells[low:high]
        amounts = np.bincount(cells, self._units[low:high], (stop - start) * (levels + 1) * width)
        demand = (
            np.minimum(amounts + 0.5, width * UNIT).astype(np.int32).reshape(-1, levels + 1, width)
        )
        due: Ints = demand.cumsum(1, np.int32)[:, -2::-1].cumsum(2, np.int32)
        return due

    def free(self, records: Floats, now: int, levels: Ints, spans: Ints) -> Ints:
        """[scenario, level, span]: the room left, after the moments most like this one."""
        bins, _, recent = self._binned(records, now, CONTEXT)
        context = _sizes(bins, units_of(recent[3], self.capacity), CONTEXT)[::-1]
        distance = (self._contexts - context) ** 2 @ _FADE + self._staleness
        nearest = distance.argsort(kind="stable")[: self._detail.scenarios]
        free: Ints = self._free[nearest].take(np.minimum(spans, self.horizon), 2).take(levels, 1)
        if spans[-1] > self.horizon:
            rates = np.maximum(0, UNIT - self.loads[levels, None])
            free = free + rates * np.maximum(0, spans - self.horizon)
        return free


def units_of(amounts: Floats, capacity: float) -> Floats:
    return np.minimum(amounts * (UNIT / capacity), 2.0**30)


def _sizes(bins: Ints, units: Floats, length: int) -> Ints:
    """How much came in each bin, on a scale where chance varies alike at every load."""
    return np.sqrt(np.bincount(bins, units, length)).astype(np.int64)


def _levels(densities: Floats, units: Floats, bins: int, count: int) -> tuple[Floats, Floats]:
    """Level k stands for each θ up to edges[k], and holds the packets of floors[k] or more."""
    order = densities.argsort(kind="stable")
    rising = densities[order]
    distinct = rising[np.diff(rising, append=np.inf) > 0]
    if len(distinct) <= count:
        return distinct, np.append(distinct, np.inf)
    reached = units[order].cumsum()
    # Far down in an overload all room is taken, so the levels go where they differ.
    span = min(reached[-1], 2 * bins * UNIT)
    marks = reached[-1] - span * np.arange(2 * count - 1, -1, -1) / (2 * count)
    found = rising[reached.searchsorted(marks)]
    return found[1::2], np.append(found[::2], np.inf)
