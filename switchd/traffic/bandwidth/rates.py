"""Reading a link's bandwidth from a table of rates."""

from array import array
from collections.abc import Sequence
from itertools import compress, islice
from operator import ge, gt, ne

from switchd.core.errors import InputError, quote
from switchd.core.link.bandwidth import MAX_LOG_TIME, LoggedBandwidth
from switchd.core.link.timetable import SECOND
from switchd.core.text.units import format_time
from switchd.traffic.bandwidth.names import RATES
from switchd.traffic.bandwidth.table import Log
from switchd.traffic.bandwidth.values import Values
from switchd.traffic.source import Warn
from switchd.traffic.tables import dates, doubts
from switchd.traffic.tables.cells import Numbers
from switchd.traffic.tables.header import GIVEN
from switchd.traffic.tables.names import plain
from switchd.traffic.tables.times import EPOCH_SECONDS, NUMBER, Times

MAX_LOG_ROWS = 1_000_000
_LINK_KEYS = ("direction", "dir", "interface", "iface", "ifname", "device", "host", "link")


class Rates:
    """Reads a log's rows. `taken` lists what was inferred, and `note` is called with doubts."""

    def __init__(self, log: Log, step: int | None, decimal: str | None, note: Warn) -> None:
        self._log, self._step, self._note = log, step, note
        self.taken: list[str] = []
        self.other_way = ""
        self._numbers = numbers = Numbers(decimal, log.table.delimiter)
        self._times: Times | None = None
        if column := log.columns.get("arrival"):
            self._times = Times(
                column._replace(name="the time"), numbers, is_moment=True, may_be_seconds=True
            )
        self._values: dict[str, Values] = {}
        self._start: tuple[int, str] | None = None

    def read(self) -> LoggedBandwidth:
        times, kept = self._in_order(self._gather())
        columns = {}
        for role, values in self._values.items():
            column, missing = values.finish()
            columns[role] = (
                column if kept is None else array("d", (column[row] for row in kept if column))
            )
            if role in RATES and missing and column:
                name = quote(values.column.name)
                self._note(f"{missing:,} rows have no {name}, and keep the rate of the row above")
        rates, downloads = columns["rate"], columns.get("download", ())
        if not rates or (any(downloads) and not any(rates)):
            other = self._log.columns.get("download")
            raise InputError(
                f"{quote(self._log.columns['rate'].name)} has no rate above 0"
                + (f"; for the download, give --columns rate={other.name}" if other else "")
            )
        delays = array("q", map(round, columns.get("delay", ())))
        links = [
            LoggedBandwidth(times, each, delays or None, columns.get("loss") or None)
            for each in ([rates, downloads] if any(downloads) else [rates])
        ]
        for link in links:
            link.start = self._start
        links[0].download = links[1] if len(links) > 1 else None
        self._explain()
        return links[0]

    def _gather(self) -> int:
        log, count = self._log, 0
        for batch in log.table.batches:
            if (count := count + len(batch.lines)) > MAX_LOG_ROWS:
                raise InputError(f"a bandwidth log has at most {MAX_LOG_ROWS:,} rows")
            numeric = [c for role, c in log.columns.items() if role not in ("date", "unit")]
            if self._times and self._times.kind not in (None, NUMBER):
                numeric.remove(log.columns["arrival"])
            self._numbers.learn_from(batch.columns[column.index] for column in numeric)
            if self._times:
                self._times.extend(batch, log.columns.get("date"))
            self._values = self._values or self._make_values()
            for values in self._values.values():
                values.extend(batch, log.columns.get("unit"))
        if not count:
            raise InputError("it has a header and no rows")
        return count

    def _make_values(self) -> dict[str, Values]:
        log, times = self._log, self._times
        usual = ""
        if log.tool:
            usual = log.tool.unit
        elif log.unit_in_title:
            usual = log.unit_in_title
        elif times and times.kind == NUMBER and times.unit == SECOND:
            # Many published logs are seconds and Mbit/s, and nothing more.
            usual = "" if log.columns.keys() & {"delay", "loss"} else "Mbit/s"
        may_lack = bool(log.tool) or "download" in log.columns
        ways = {
            "rate": (usual, may_lack),
            "download": (usual, True),
            "delay": ("", True),
            "loss": ("fraction", True),
        }
        return {
            role: Values(log.columns[role], self._numbers, *way, self._note)
            for role, way in ways.items()
            if role in log.columns
        }

    def _in_order(self, count: int) -> tuple[Sequence[int], Sequence[int] | None]:
        """Return the times, rising from 0, and their rows. The rows are None if all are kept."""
        if (times := self._times) is None:
            return range(0, count * (self._step or SECOND), self._step or SECOND), None
        times.finish()
        times.add_days(self._note)
        values, times.values = times.values, []
        rows: Sequence[int] = range(count)
        if count > 2 and values[0] > values[-1] and all(map(ge, values, islice(values, 1, None))):
            self.taken.append("the rows run from newest to oldest")
            values, rows = values[::-1], rows[::-1]
        if back := next(compress(rows[1:], map(gt, values, islice(values, 1, None))), None):
            raise InputError(f"line {times.line_of(back)}: time goes back")
        first, last = values[0], values[-1]
        if last - first >= MAX_LOG_TIME:
            raise InputError(
                "it lasts for centuries; give the times a unit, as in --columns time=NAME:ms"
            )
        if 0 < last - first < count * SECOND / 20:  # An hour is 0.04 of a day.
            times.column = self._log.columns["arrival"]
            doubts.refuse_day_numbers(times, first, last)
        if times.kind != NUMBER or first >= EPOCH_SECONDS * SECOND:
            self._start = first, dates.ZONED if times.kind == NUMBER else str(times.kind)
        elif first:
            self._note("its first time is not 0; the link starts with that row")
        is_last = bytes(map(ne, values, islice(values, 1, None))) + b"\1"
        if repeats := is_last.count(0):
            keys = [name for name in self._log.table.layout.header if plain(name) in _LINK_KEYS]
            if keys and 2 * repeats >= count:
                raise InputError(
                    f"each time has a row for each {quote(keys[0])}; keep those of one"
                )
            self._note(f"{repeats:,} rows have the time of the next row, which is used")
            rows = array("q", compress(rows, is_last))
        rising = array("q", (time - first for time in compress(values, is_last)))
        return rising, None if rows == range(count) else rows

    def _explain(self) -> None:
        log, times, taken = self._log, self._times, self.taken
        rate, back = log.columns["rate"], log.columns.get("download")
        used = {column.index for column in log.columns.values()}
        names = enumerate(map(str.strip, log.table.layout.header))
        unused = [quote(name) for index, name in names if name and index not in used]
        if log.tool:
            taken.append(f"the log is {log.tool.name}")
        if back:
            taken.append(f"{quote(rate.name)} is the way out and {quote(back.name)} the way back")
        elif rate.rank != GIVEN and (unused or rate.rank):
            taken.append(f"the rate is {quote(rate.name)}")
        units = []
        if times and times.kind == NUMBER and not (times.column.names_unit or times.has_units):
            unit = format_time(times.unit or SECOND).removeprefix("1 ")
            units.append("seconds" if unit == "s" else f"Unix time in {unit}")
        if unit := self._values["rate"].assumed:
            units.append(f"{unit}, as its title says" if unit == log.unit_in_title else unit)
        if "loss" in self._values and self._values["loss"].assumed:
            units.append("losses from 0 to 1")
        if units:
            taken.append(f"its bare numbers are read as {' and '.join(units)}")
        if taken:
            self.other_way = "--columns time=NAME:UNIT,rate=NAME:UNIT chooses otherwise"
        if times is None and self._step is None:
            taken.append("no column is known as the time, so each row lasts 1 s")
            self.other_way = "--columns time=NAME names one, or --bandwidth-step another length"
        if times and self._step is not None:
            self._note("--bandwidth-step changes nothing: the log has times of its own")
        if unused and log.has_header and not log.tool and rate.rank != GIVEN:
            ignored = ", ".join(unused[:5])
            self._note(f"only time, rate, one-way delay and loss are read, not {ignored}")
