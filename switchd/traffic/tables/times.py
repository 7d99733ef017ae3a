"""A column of arrivals or deadlines, gathered batch by batch."""

import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import chain, islice
from operator import add
from typing import Annotated

from msgspec import Meta
from msgspec.json import Decoder

from switchd.core.errors import InputError
from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.core.packet import MAX_DEADLINE
from switchd.core.text.units import TIME_UNITS
from switchd.traffic.source import Warn
from switchd.traffic.tables import dates
from switchd.traffic.tables.cells import Numbers, has_decimals, split_unit
from switchd.traffic.tables.columns import all_at_once, convert, has_fraction
from switchd.traffic.tables.names import Column
from switchd.traffic.tables.rows import Batch
from switchd.traffic.trace import MAX_ARRIVAL

EPOCH_SECONDS = 10**8  # A time in seconds beyond this is a date.
MAX_TIME = 10**12 * SECOND
NUMBER = "a number"

_EXACT_IN_A_DOUBLE = 10**14  # Nanoseconds.
# Unix times of this century, in units finer than seconds, by their number of digits.
_UNIX_UNITS = {13: MILLISECOND, 16: 1000, 19: 1}

_MINUTE = re.compile(r"^\s*(\d\d?:\d\d)\s*$")
_SCIENTIFIC = re.compile(r"(\d)\.\d+[eE]\+?(\d\d)")

_SLOTS = Decoder(list[Annotated[int, Meta(ge=0, le=MAX_DEADLINE)]])
_PLAIN_TIMES = Decoder(list[Annotated[float, Meta(ge=0)]])


class Times:
    """Gathers a column of times: whole slots, or nanoseconds if `unit` is set.

    With `may_be_seconds`, a column whose name gives no unit turns to seconds at its first fraction.
    """

    def __init__(
        self, column: Column, numbers: Numbers, *, is_moment: bool, may_be_seconds: bool
    ) -> None:
        self.column, self.unit = column, column.unit
        self.values: list[int] = []
        self.kind: str | None = None  # Of its timestamps, or NUMBER.
        self.has_units = False  # Whether its cells name their own.
        self.is_finer_unix_time = False
        self._has_dates_in_digits = False
        self._numbers, self._is_moment, self._may_be_seconds = numbers, is_moment, may_be_seconds
        self._limit = MAX_ARRIVAL if is_moment else MAX_DEADLINE
        self._day_first = column.day_first
        self._lines: list[Sequence[int]] = []
        self._days: list[str] = []
        self._held: list[Batch] = []  # Until a date shows whether the day or the month is first.

    def extend(self, batch: Batch, days: Column | None = None) -> None:
        """Add a batch's times. `days` is a column of dates, for times of day."""
        cells = batch.columns[self.column.index]
        if days and _MINUTE.fullmatch(cells[0]):  # Beside a date, 12:30 is not minutes and seconds.
            cells = [_MINUTE.sub(r"\1:00", cell) for cell in cells]
            columns = list(batch.columns)
            columns[self.column.index] = cells
            batch = Batch(batch.lines, columns)
        self._lines.append(batch.lines)
        if self._is_moment and self._day_first is None and dates.needs_order(cells[0]):
            self._day_first = dates.order_shown_by(cells)
            if self._day_first is None:
                self._held.append(Batch(batch.lines, [cells] * (self.column.index + 1)))
                return
        self.finish()
        self._extend(batch, cells)
        if days and self.kind == dates.TIME_OF_DAY:
            self._days += convert(batch, days, str.strip)

    def line_of(self, row: int) -> int:
        return next(islice(chain.from_iterable(self._lines), row, None))

    def add_days(self, warn: Warn) -> None:
        """Join the column of dates to the times of day, or ignore it if it cannot be read."""
        texts, order = set(self._days), self.column.day_first
        order = dates.order_shown_by(texts) if order is None else order
        try:
            days = {text: dates.parse_timestamp(text, order)[0] for text in texts}
        except InputError as error:
            if len(texts) > 1:
                warn(f"the column of dates is ignored: a cell {error}")
            return
        if days:
            midnights = {text: time - time % dates.DAY for text, time in days.items()}
            self.values = list(map(add, self.values, map(midnights.__getitem__, self._days)))
            self.kind = dates.DATE

    def finish(self) -> None:
        held, self._held = self._held, []
        for batch in held:
            self._extend(batch, batch.columns[0])

    def _extend(self, batch: Batch, cells: Sequence[str]) -> None:
        if not self.values:
            self._look_at_first(cells)
        if self.unit is None:
            if (values := all_at_once(cells, _SLOTS)) is not None:
                self.values += values
                self.kind = NUMBER
                return
            if self._is_moment and any(convert(batch, self.column, self._is_time)):
                self.unit = SECOND
                self.values = [value * SECOND for value in self.values]
        if self.unit is None:
            self.values += convert(batch, self.column, self._slots)
        else:
            self.values += self._plain(cells, self.unit) or convert(batch, self.column, self._time)

    def _look_at_first(self, cells: Sequence[str]) -> None:
        first = next((cell.strip() for cell in cells if cell.strip() != "0"), "")
        has_unit = split_unit(first)[1].casefold() in TIME_UNITS
        if has_unit or dates.parse_duration(first) is not None:
            self.has_units, self.unit = True, self.unit or SECOND
        elif self.unit and self._is_moment and not self.column.names_unit:
            self._has_dates_in_digits = all(map(dates.from_digits, cells))
            digits = first.partition(".")[0]
            if found := _SCIENTIFIC.fullmatch(first):
                digits = found[1].ljust(int(found[2]) + 1, "0")
            if digits.isdecimal() and digits[0] in "123" and len(digits) in _UNIX_UNITS:
                self.unit, self.is_finer_unix_time = _UNIX_UNITS[len(digits)], True

    def _plain(self, cells: Sequence[str], unit: int) -> list[int] | None:
        """Convert a batch of plain times all at once. None if any cell needs a closer look."""
        if self._is_moment and (dated := dates.parse_all(cells)) and self.kind in (None, dated[1]):
            times, self.kind = dated
            return times
        if self.kind not in (None, NUMBER) or self._has_dates_in_digits:
            return None
        cells, word = self._numbers.simplified(cells)
        unit = TIME_UNITS.get(word.casefold(), 0) if word else unit
        if not unit or self.has_units != bool(word):
            return None
        if not (floats := all_at_once(cells, _PLAIN_TIMES)):
            return None
        if (most := max(floats) * unit) >= MAX_TIME:
            return None
        self.kind = NUMBER
        if most <= _EXACT_IN_A_DOUBLE:
            return [round(value * unit) for value in floats]
        if unit == SECOND and most < 2**32 * SECOND and not has_decimals(cells, 7):
            return [round(value * 10**6) * 1000 for value in floats]  # Unix time.
        return [_nanoseconds(Decimal(cell), unit) for cell in cells]

    def _is_time(self, cell: str) -> bool:
        return dates.is_timestamp(cell.strip()) or (
            self._may_be_seconds and has_fraction(self._numbers.parse(cell))
        )

    def _slots(self, cell: str) -> int:
        if dates.is_timestamp(cell.strip()):
            raise InputError("is a moment, not a number of slots; give --deadlines absolute")
        if split_unit(cell)[1].casefold() in TIME_UNITS:
            raise InputError("has a unit, where those above it have none")
        if not 0 <= (value := self._numbers.parse(cell)) <= self._limit:
            raise InputError(f"must be from 0 to {self._limit:g}")
        if has_fraction(value):
            hint = (
                "give a slot length, like --slot 20ms"
                if self._is_moment
                else "name the column deadline_s"
            )
            raise InputError(f"is not a whole number of slots; if it is in seconds, {hint}")
        return int(value)

    def _time(self, cell: str) -> int:
        if self._has_dates_in_digits:
            cell = dates.from_digits(cell) or cell
        if self._is_moment and dates.is_timestamp(cell.strip()):
            time, kind = dates.parse_timestamp(cell, self._day_first)
        else:
            time, kind = self._number(cell), NUMBER
            if abs(time) > MAX_TIME or (time < 0 and not self._is_moment):
                raise InputError(
                    "is negative or too large; if it is not in seconds, name "
                    "its unit, as in time_ms"
                )
        if self.kind not in (None, kind):
            raise InputError(f"is {kind}, where others have {self.kind}")
        self.kind = kind
        return time

    def _number(self, cell: str) -> int:
        if (" day" in cell or "P" in cell) and (duration := dates.parse_duration(cell)) is not None:
            return duration
        if cell.strip() == "*REF*":
            raise InputError("is Wireshark's time reference; unset it, and export again")
        number, word = split_unit(cell)
        if word and word.casefold() not in TIME_UNITS:
            raise InputError("is not a number, or has no unit of time such as s, ms or us")
        value = self._numbers.parse(number)
        if self.has_units and value and not word and not self.column.names_unit:
            raise InputError("has no unit, where others have one")
        return _nanoseconds(value, TIME_UNITS[word.casefold()] if word else self.unit or SECOND)


def _nanoseconds(value: Decimal, unit: int) -> int:
    exact = value * unit
    # A date that went through a double is good to the microsecond, and no further.
    noisy = exact > EPOCH_SECONDS * SECOND and len(value.as_tuple().digits) == 17
    return round(exact / 1000) * 1000 if noisy else round(exact)
