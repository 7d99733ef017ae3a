"""Recent arrivals, in bounded memory."""

from collections import deque
from itertools import islice
from typing import Final, final

import numpy as np
from mypy_extensions import mypyc_attr

from switchd.core.packet import Packet

MOST_RECORDS: Final = 8192
RECORDS_A_BIN: Final = 32  # Where more packets come, each record stands for several.
MOST_NEW: Final = 1024
LATEST: Final = 512
LONGEST_GAP: Final = 64  # An idle stretch is remembered as this many bins, or two lifespans.

# The time, density, lifespan and amount of an arrival. An amount is bytes, or 1 packet.
Record = tuple[int, float, int, float]


@final
@mypyc_attr(serializable=True)
class History:
    """A record of recent arrivals. Its times are slots, less what was cut out of idle stretches."""

    def __init__(self) -> None:
        self.bin = 1  # In slots.
        self.count = 0  # Of all arrivals.
        self.top = 0.0  # The greatest density since this was last cleared.
        self._records: deque[Record] = deque(maxlen=MOST_RECORDS)
        self._new: list[Record] = []  # Not yet thinned and added to those.
        self._latest: deque[Record] = deque(maxlen=LATEST)  # Those before the new, not thinned.
        self._cut = 0
        self._last = -1  # The slot of the latest arrival.

    def add(self, packet: Packet) -> None:
        self.count += 1
        slot, density = packet.arrival, packet.density
        if density > self.top:
            self.top = density
        lifespan = packet.expires - slot
        if (gap := slot - self._last) > 0:
            self._last = slot
            if gap > LONGEST_GAP:
                self._cut += max(0, gap - max(LONGEST_GAP * self.bin, 2 * lifespan))
        self._new.append((self._last - self._cut, density, lifespan, float(packet.remaining)))
        if len(self._new) >= MOST_NEW:
            self.records(keep=True)

    def time_of(self, slot: int) -> int:
        return slot - self._cut

    def records(self, keep: bool) -> deque[Record]:
        """Return the records, oldest first. Without `keep`, the history stays as it is."""
        new = self._new
        if not new:
            return self._records
        records = self._records if keep else self._records.copy()
        most = RECORDS_A_BIN * (1 + (new[-1][0] - new[0][0]) // self.bin)
        records.extend(_thinned(new, most, self.bin) if len(new) > 2 * most else new)
        if keep:
            self._latest.extend(new)
            self._new = []
        return records

    def usual_lifespan(self) -> int:
        """Return the lifespan that 90% of the latest arrivals, by amount, do not exceed."""
        amounts: dict[int, float] = {}
        for _, _, lifespan, amount in [*self._latest, *self._new][-LATEST:]:
            amounts[lifespan] = amounts.get(lifespan, 0.0) + amount
        wanted, reached = 0.9 * sum(amounts.values()), 0.0  # Whole numbers, so the sums are exact.
        for lifespan in sorted(amounts):
            reached += amounts[lifespan]
            if reached >= wanted:
                break
        return lifespan


def records_from(start: int, records: deque[Record]) -> list[Record]:
    """Return the records of this time or later, oldest first."""
    count = 0
    for record in reversed(records):
        if record[0] < start:
            break
        count += 1
    return list(islice(reversed(records), count))[::-1]


def _thinned(records: list[Record], count: int, bin: int) -> list[Record]:
    """Return so many records of one amount, evenly spread over the bins and their densities."""
    times, densities, _, amounts = map(np.array, zip(*records, strict=True))
    order = np.lexsort((densities, (times - times[0]) // bin))
    reached = amounts[order].cumsum()
    share = float(reached[-1]) / count
    places = np.sort(order[reached.searchsorted((np.arange(count) + 0.5) * share)])
    kept = [records[place] for place in places.tolist()]
    return [(time, density, lifespan, share) for time, density, lifespan, _ in kept]
