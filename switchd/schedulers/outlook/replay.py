"""Two ways to find the room that a looped history leaves after each of its moments.

Both go back from `length + 2 * horizon` bins, a part at a time, so that no call is slow. They give
the same result, but the one for packets that each take a whole bin is much the quicker.
"""

from typing import Final, NamedTuple, final

import numpy as np
from mypy_extensions import mypyc_attr

from switchd.schedulers.free_slots import Floats, Ints, free_slots, takers_of

UNIT: Final = 1024  # What the link carries in one bin.


class Arrivals(NamedTuple):
    """The records of a history, oldest first."""

    bins: Ints
    spans: Ints  # In bins, and no more than the horizon.
    reached: Ints  # How many levels each is in.
    units: Floats


@final
@mypyc_attr(serializable=True)
class PacketReplay:
    """A replay of packets that each take one bin. It goes a level at a time."""

    def __init__(self, arrivals: Arrivals, length: int, horizon: int, levels: int) -> None:
        self._length, self._horizon, self._levels = length, horizon, levels
        self._bins = self.left = length + 2 * horizon
        laps = self._bins // length + 1
        times = (np.arange(laps)[:, None] * length + arrivals.bins).ravel()
        rows = times, times + np.tile(arrivals.spans, laps), np.tile(arrivals.reached * 1.0, laps)
        first, stop = times.searchsorted([1, self._bins + 1])
        self._packets = list(zip(*[row[first:stop][::-1].tolist() for row in rows], strict=True))
        self._takers: list[list[int]] = []

    def go_back(self, bins: int) -> None:
        self.left = max(0, self.left - bins)
        end = self._bins + self._horizon
        while (level := len(self._takers)) < self._levels - self._levels * self.left // self._bins:
            takers = takers_of(self._packets, level + 1, end)
            self._takers.append(takers[: self._length + self._horizon])

    def write(self, rooms: Ints) -> None:
        """Fill in the room by [moment, level, span], once no bins are left."""
        rooms[:] = free_slots(self._takers, self._length, self._horizon)
        rooms *= UNIT


@final
@mypyc_attr(serializable=True)
class AmountReplay:
    """A replay of any amounts. It goes a bin at a time."""

    def __init__(self, arrivals: Arrivals, length: int, horizon: int, levels: int) -> None:
        self._length, self._horizon, self._levels = length, horizon, levels
        self.left = length + 2 * horizon
        # [moment, row, column]: the room, plus a constant for each moment and column. Rows are the
        # spans from the horizon down to 0, and 0 again. Columns are the levels from the highest.
        self._rooms = np.empty((self.left + 1, horizon + 2, levels), np.int64)
        self._rooms[-1] = np.arange(horizon, -2, -1).clip(0)[:, None] * UNIT
        bins, spans, reached, units = arrivals
        cells = (bins * (horizon + 1) + horizon + 1 - spans) * levels + levels - reached
        counted = (reached > 0) & (spans > 0)
        self._bins, self._cells, self._units = bins[counted], cells[counted], units[counted]

    def go_back(self, bins: int) -> None:
        spare = np.full_like(self._rooms[-1], np.iinfo(np.int64).max)
        while self.left and bins:
            stop = self.left % self._length + 1
            count = min(stop, bins, self.left)
            changes = self._changes(stop - count, stop)[::-1]
            rooms = self._rooms[self.left - count : self.left + 1][::-1]
            for change, later, room in zip(changes, rooms[:-1, 1:], rooms[1:], strict=True):
                # The room within a span is no more than the room within a longer one. What does
                # not fit is lost, since the room is counted from that of span 0.
                np.add(later, change, spare[:-1])
                np.minimum.accumulate(spare, out=room)
            self.left -= count
            bins -= count

    def _changes(self, start: int, stop: int) -> Ints:
        """Return what each bin adds to the room after it, plus a constant, by [bin, row, column].

        That is its own room, less its arrivals that are due within the span. The constant is all of
        its arrivals less its own room, which leaves those that are due later.
        """
        rows, levels = self._horizon + 1, self._levels
        low, high = self._bins.searchsorted([start, stop])
        cells = self._cells[low:high] - start * rows * levels
        amounts = np.bincount(cells, self._units[low:high], (stop - start) * rows * levels)
        changes: Ints = (amounts + 0.5).astype(np.int64).reshape(-1, rows, levels)
        changes = changes.cumsum(1).cumsum(2)
        changes[:, -1] -= UNIT  # Span 0 does not have the bin's own room.
        return changes

    def write(self, rooms: Ints) -> None:
        """Fill in the room by [moment, level, span], once no bins are left."""
        found = self._rooms[: self._length, -2::-1, ::-1].transpose(0, 2, 1)
        rooms[:] = found - found[:, :, :1]
