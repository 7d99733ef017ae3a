"""Noticing parcels of which no chunk came, as when the broker's queue for us was full.

A parcel's id is a series, which a gateway chooses when it starts, and a number within that.
"""

from collections import OrderedDict
from dataclasses import dataclass

from switchd.daemon.transports.mqtt.receiver.books import Books
from switchd.protocol.parcels import SERIES_BYTES

MOST_SERIES = 20_000


@dataclass(slots=True)
class _Series:
    highest: int
    missing: int = 0
    overdue: int = 0  # Those that were missing at the last report too.


class Gaps:
    def __init__(self, books: Books) -> None:
        self._books = books
        self._series: OrderedDict[tuple[str, bytes], _Series] = OrderedDict()

    def note(self, prefix: str, id: bytes, is_new: bool = True) -> None:
        """Note a parcel's id, once. One that is not new is from the store, and leaves no gap."""
        key, number = (prefix, id[:SERIES_BYTES]), int.from_bytes(id[SERIES_BYTES:])
        series = self._series.setdefault(key, _Series(number))
        self._series.move_to_end(key)
        if is_new:
            series.missing = max(0, series.missing + max(0, number - series.highest) - 1)
        series.highest = max(series.highest, number)
        if len(self._series) > MOST_SERIES:
            self._series.popitem(last=False)

    def report(self, is_last: bool = False) -> None:
        """Count the parcels that have been missing since the last call. Others may yet come."""
        for (prefix, _), series in self._series.items():
            if count := series.missing if is_last else min(series.missing, series.overdue):
                why = f"{count:,} parcels never came; the broker's queue may have been full"
                self._books.lose(prefix, "missing", why, count)
            series.missing = series.overdue = series.missing - count
