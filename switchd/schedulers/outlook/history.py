"""Recent arrivals, in bounded memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from switchd.core.packet import Packet

Ints = NDArray[np.signedinteger[Any]]
Floats = NDArray[np.float64]

MOST_RECORDS = 8192
RECORDS_A_BIN = 32  # Where more packets come, each record stands for several.
MOST_OPEN = 1024
LATEST = 512
LONGEST_GAP = 64  # An idle stretch is remembered as this many bins, or two lifespans.


class History:
    """Records in four rows: time, density, lifespan and amount. An amount is bytes, or 1 packet.

    Its times are slots, less what was cut out of long idle stretches.
    """

    def __init__(self) -> None:
        self.bin = 1  # In slots.
        self._records: Floats = np.empty((4, 0))
        self._open: list[float] = []  # The latest records, end to end.
        self._latest: list[float] = []  # Those before, likewise.
        self.count = 0  # Of all arrivals.
        self.top = 0.0  # The greatest density since this was last cleared.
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
        self._open += self._last - self._cut, density, lifespan, packet.remaining
        if len(self._open) >= 4 * MOST_OPEN:
            self.keep(self.records())

    def time_of(self, slot: int) -> int:
        return slot - self._cut

    def records(self) -> Floats:
        if not self._open:
            return self._records
        new = np.array(self._open, np.float64).reshape(-1, 4).T
        most = RECORDS_A_BIN * (1 + (int(self._open[-4]) - int(self._open[0])) // self.bin)
        if new.shape[1] > 2 * most:
            new = _thinned(new, most, self.bin)
        return np.concatenate((self._records[:, new.shape[1] - MOST_RECORDS :], new), axis=1)

    def keep(self, records: Floats) -> None:
        """Take what `records` has just given, so that it need not be worked out again."""
        self._latest += self._open
        if len(self._latest) > 8 * LATEST:
            del self._latest[: -4 * LATEST]
        self._records, self._open = records, []

    def latest(self) -> Floats:
        """The last arrivals, with a record for each, however many came at once."""
        fields = (self._latest + self._open)[-4 * LATEST :]
        return np.array(fields, np.float64).reshape(-1, 4).T


def _thinned(records: Floats, count: int, bin: int) -> Floats:
    """So many records of one amount, evenly spread over the bins and the densities in each."""
    order = np.lexsort((records[1], (records[0] - records[0, 0]) // bin))
    reached = records[3, order].cumsum()
    share = reached[-1] / count
    kept = records[:, np.sort(order[reached.searchsorted((np.arange(count) + 0.5) * share)])]
    kept[3] = share
    return kept
