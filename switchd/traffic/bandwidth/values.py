"""A log's column of rates, delays or losses, gathered batch by batch."""

import re
from array import array
from collections.abc import Callable, Sequence
from decimal import Decimal
from itertools import compress, count
from math import isnan, nan
from typing import Annotated

from msgspec import Meta
from msgspec.json import Decoder

from switchd.core.errors import InputError
from switchd.core.link.bandwidth import MAX_BANDWIDTH, MAX_DELAY
from switchd.core.text.units import rate_doubt, rate_unit, time_unit
from switchd.traffic.bandwidth.names import RATES, SHARE_UNITS, is_rate_unit
from switchd.traffic.tables.cells import Numbers, has_decimals, split_unit
from switchd.traffic.tables.columns import all_at_once, convert
from switchd.traffic.tables.names import Column
from switchd.traffic.tables.rows import Batch

_PLAIN = Decoder(list[Annotated[float, Meta(ge=0)]])
_OOKLA_RATE = re.compile(r'\{"bandwidth":"?(\d+)')
_MISSING = ("", "-", "n/a", "na", "nan", "null")
# The largest value, what is said of a larger one, and a unit to suggest.
_LIMITS = {
    "delay": (MAX_DELAY, "is over the limit of one hour", "ms"),
    "loss": (1, "is over 100%", "%"),
} | dict.fromkeys(RATES, (MAX_BANDWIDTH, "is over 1 Tbit/s", "kbit"))


class Values:
    """Gathers one column, in bit/s, nanoseconds or shares.

    `usual` is the unit to assume if the column shows none.
    """

    def __init__(
        self,
        column: Column,
        numbers: Numbers,
        usual: str,
        may_lack: bool,
        note: Callable[[str], None],
    ) -> None:
        self.column, self._numbers, self._note = column, numbers, note
        self._usual, self._may_lack = usual, may_lack
        self.assumed = ""  # The usual unit, once a cell has needed it.
        self._scales: dict[str, Decimal] = {}
        self._values = array("d")

    def extend(self, batch: Batch, units: Column | None) -> None:
        cells = batch.columns[self.column.index]
        if units and self.column.role in RATES:
            pairs = zip(cells, batch.columns[units.index], strict=True)
            cells = [
                cell + unit.strip() if cell[-1:].isdigit() and is_rate_unit(unit.strip()) else cell
                for cell, unit in pairs
            ]
        digits, unit = self._numbers.simplified(cells)
        plain = all_at_once(digits, _PLAIN)
        if self._usual and (unit or (not plain and any(split_unit(c)[1] for c in set(cells)))):
            self._usual = ""
        if not plain or len(set(plain)) < len(plain) / 4:
            self._values.extend(self._read_all(batch, cells))
            return
        # If the largest is in range and has a unit, so have all.
        row = plain.index(max(plain))
        self._read_all(Batch([batch.lines[row]], []), [cells[row]])
        scale = self._scales.get(unit or self.column.unit_name or self.assumed, 0)
        if scale == 1 or (scale > 1 and not has_decimals(digits, len(str(scale)))):
            self._values.extend(map(float(scale).__mul__, plain))
        else:  # A product of floats could be rounded the other way.
            self._values.extend(float(Decimal(cell) * scale) for cell in digits)

    def finish(self) -> "tuple[array[float], int]":
        """Return the values, each missing one as in the row above, and how many were missing."""
        values, self._values = self._values, array("d")
        missing = array("q", compress(count(), map(isnan, values)))
        if len(missing) == len(values):
            return array("d"), len(missing)
        first = next(v for v in values if not isnan(v)) if self.column.role in RATES else 0
        for row in missing:
            values[row] = values[row - 1] if row else first
        return values, len(missing)

    def _read_all(self, batch: Batch, cells: Sequence[str]) -> list[float]:
        role = self.column.role
        if "" in cells and not self._may_lack:
            raise InputError(f"line {batch.lines[cells.index('')]} has no {role}")
        return convert(Batch(batch.lines, [cells]), Column(role, name=f"the {role}"), self._read)

    def _read(self, cell: str) -> float:
        role, name, text = self.column.role, self.column.name, cell.strip()
        if self._may_lack and text.lower() in _MISSING:
            return nan
        if role in RATES and text.lower() == "down":
            return 0.0
        digits, unit = split_unit(found[1] if (found := _OOKLA_RATE.match(text)) else text)
        if (number := self._numbers.parse(digits)) < 0:
            raise InputError("is below 0")
        if unit and self.assumed:
            raise InputError("has a unit, where those above it have none")
        if not number:
            return 0.0
        most, excess, example = _LIMITS[role]
        if not (unit := unit or self.column.unit_name):
            if not self._usual or (role == "loss" and number > 1):
                pick = f"{role}={name}:{example}"
                sign = "percent sign" if role == "loss" else "unit"
                raise InputError(
                    f"needs a {sign}, in its cell, its header or as in --columns {pick}"
                )
            unit = self.assumed = self._usual
        if unit not in self._scales:
            self._scales[unit] = self._scale(unit)
        if (value := number * self._scales[unit]) > most:
            raise InputError(f"{excess}, read in {unit}")
        return float(value)

    def _scale(self, unit: str) -> Decimal:
        role = self.column.role
        if role == "loss" and unit.lower() in SHARE_UNITS:
            return 1 / Decimal(SHARE_UNITS[unit.lower()])
        scale = time_unit(unit) if role == "delay" else None
        if role in RATES:
            if unit.endswith("BPS") and self.column.name.isupper():
                self._note(f"{unit} is read as bits a second; for bytes, write it like kB/s")
                unit = unit.lower()
            if doubt := rate_doubt(unit):
                self._note(doubt)
            try:
                scale = rate_unit(unit)
            except InputError as error:
                raise InputError(f"is unclear: {error}") from None
        if scale is None:
            raise InputError(f"has no unit of {role}, such as {_LIMITS[role][2]}")
        return Decimal(scale)
