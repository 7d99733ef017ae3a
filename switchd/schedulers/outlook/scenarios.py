"""What may come next, judged by what came after each moment of the history.

The gain of a schedule is the integral over θ of how much of density θ or more it sends. At one such
*level* densities no longer matter, and all that the future does to the pending packets is to take
room from them. So a *scenario* is, for each level and each span of bins, the room that is left if
the arrivals after some past moment go as late as they can.
"""

from collections import deque
from math import sqrt
from typing import Final, NamedTuple, final

import numpy as np
from mypy_extensions import mypyc_attr

from switchd.schedulers.free_slots import Floats, Ints
from switchd.schedulers.outlook.history import Record, records_from
from switchd.schedulers.outlook.replay import UNIT, AmountReplay, Arrivals, PacketReplay

MOST_UNITS: Final = 2.0**30  # Of one packet or record, so that no sum overflows.
# How much each of the latest bins, oldest first, counts towards two moments being similar.
FADE: Final[tuple[int, ...]] = (5, 7, 9, 11, 13, 17, 21, 26, 33, 41, 51, 64)
STALE: Final = 384  # What each bin of a moment's age counts against it.


class Detail(NamedTuple):
    memory: int  # In bins.
    horizon: int  # The most bins ahead that are replayed. Beyond, the mean rate stands in.
    levels: int
    scenarios: int
    doubt: float  # The chance that nothing more comes, while the history is still very short.


@final
@mypyc_attr(serializable=True)
class Scenarios:
    """What came after each moment of the history. They can be used once `replay` is complete.

    `capacity` is the amount that the link carries in a bin.
    """

    def __init__(
        self, records: deque[Record], now: int, bin: int, capacity: float, detail: Detail
    ) -> None:
        self.bin, self.capacity = bin, capacity
        self.length = length = min(detail.memory, (now - records[0][0]) // bin + 1)
        self.count = min(detail.scenarios, length)  # How many moments make a forecast.
        start = now + 1 - length * bin
        recent = records_from(start, records)
        bins, offsets = np.divmod(np.array([r[0] - start for r in recent], np.int64), bin)
        densities = np.array([r[1] for r in recent], np.float64)
        spans = -(-(np.array([r[2] for r in recent], np.int64) + offsets) // bin)
        units = units_of(np.array([r[3] for r in recent], np.float64), capacity)
        edges, floors = _levels(densities, units, length, detail.levels)
        self.edges: list[float] = edges.tolist()
        self.horizon = horizon = min(detail.horizon, int(spans.max(initial=1)))
        self.chance_of_silence = detail.doubt * horizon / (horizon + length)
        reached, levels = floors.searchsorted(densities, "right"), len(floors)
        totals = np.bincount(reached, units, levels + 1)[:0:-1].cumsum()[::-1]
        self.loads: Ints = totals.astype(np.int64) // length  # Of each level, in units a bin.

        sizes = np.sqrt(np.bincount(bins, units, length)).astype(np.int64)
        self._sizes = sizes[np.arange(1 - len(FADE), length) % length]
        # A moment's distance from silence. Scaled, and with the moment added, no two are equal.
        moments = np.arange(length)
        distances = np.correlate(self._sizes**2, FADE) + (length - moments) * STALE
        self._distances = distances * length + moments

        arrivals = Arrivals(bins, np.minimum(spans, horizon), reached, units)
        self._replay: PacketReplay | AmountReplay | None
        if (units == UNIT).all() and bin == 1:
            self._replay = PacketReplay(arrivals, length, horizon, levels)
        else:
            self._replay = AmountReplay(arrivals, length, horizon, levels)
        # [moment, level and span]. After the last moment, nothing comes.
        self._rooms = np.empty((length + 1, levels * (horizon + 1)), np.int32)
        self._rooms[-1] = np.tile(np.arange(horizon + 1) * UNIT, levels)
        self._silence = np.array([length])

    def replay(self, bins: int) -> bool:
        """Go back through so many more bins. Returns whether the scenarios are complete."""
        if self._replay is not None:
            self._replay.go_back(bins)
            if self._replay.left:
                return False
            self._replay.write(self._rooms[:-1].reshape(self.length, -1, self.horizon + 1))
            self._replay = None
        return True

    def moments_like(self, records: deque[Record], now: int) -> Ints:
        """Return the `count` moments that are most like the present, and then that of silence."""
        start, scale = now + 1 - len(FADE) * self.bin, UNIT / self.capacity
        units = [0.0] * len(FADE)
        for time, _, _, amount in records_from(start, records):
            units[(time - start) // self.bin] += min(amount * scale, MOST_UNITS)
        # The distance is Σ fade·(its size − ours)². A size is the root of what came in a bin, so
        # that chance varies alike at every load. The squares of ours are the same for all moments.
        factor = -2 * self.length
        terms = [factor * FADE[i] * int(sqrt(units[i])) for i in range(len(FADE))]
        distances = self._distances + np.correlate(self._sizes, terms)
        nearest = distances.argpartition(self.count - 1)[: self.count]
        return np.concatenate((nearest, self._silence))

    def rooms(self, moments: Ints, levels: list[int], spans: list[int]) -> Ints:
        """Return the room that is left, by [moment, level, span].

        The spans must rise, and the last moment must be that of silence.
        """
        horizon = self.horizon
        cells = [level * (horizon + 1) + min(span, horizon) for level in levels for span in spans]
        places = np.fromiter(cells, np.int64, len(cells)).reshape(len(levels), -1)
        rooms: Ints = self._rooms.take(moments, 0).take(places, 1)
        if spans[-1] > horizon:
            beyond, rooms = np.maximum(0, np.array(spans) - horizon), rooms.astype(np.int64)
            rooms[:-1] += np.maximum(0, UNIT - self.loads[levels, None]) * beyond
            rooms[-1] += UNIT * beyond
        return rooms


def units_of(amounts: Floats, capacity: float) -> Floats:
    return np.minimum(amounts * (UNIT / capacity), MOST_UNITS)


def _levels(densities: Floats, units: Floats, bins: int, count: int) -> tuple[Floats, Floats]:
    """Return the levels' edges and floors.

    Level k stands for each θ up to edges[k], and holds the packets of floors[k] or more.
    """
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
