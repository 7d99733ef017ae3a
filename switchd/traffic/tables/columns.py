"""One column's values, batch by batch. A clean batch is converted in one call."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import zip_longest
from math import ceil
from typing import Annotated, TypeVar

from msgspec import DecodeError, Meta
from msgspec.json import Decoder

from switchd.core.errors import InputError, quote
from switchd.core.packet import MAX_LABEL_LENGTH, MAX_SIZE, MAX_WEIGHT
from switchd.traffic.tables.cells import Numbers, split_unit
from switchd.traffic.tables.header import Layout
from switchd.traffic.tables.names import SIZE_UNITS, Column
from switchd.traffic.tables.rows import Batch

T = TypeVar("T")

_WEIGHTS = Decoder(list[Annotated[float, Meta(gt=0, le=MAX_WEIGHT)]])
_SIZES = Decoder(list[Annotated[int, Meta(ge=0, le=MAX_SIZE)]])
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")


def convert(batch: Batch, column: Column, read: Callable[[str], T]) -> list[T]:
    """Convert a column, reading each distinct cell once. An error names its first line."""
    cells = batch.columns[column.index]
    values = {}
    is_constant = bool(cells) and cells[0] == cells[-1] and cells.count(cells[0]) == len(cells)
    for cell in cells[:1] if is_constant else dict.fromkeys(cells):
        try:
            values[cell] = read(cell)
        except InputError as error:
            problem = f"{quote(cell.strip())} {error}" if cell.strip() else "is empty"
            line = batch.lines[cells.index(cell)]
            raise InputError(f"line {line}: {column.name} {problem}") from None
    return [*values.values()] * len(cells) if is_constant else list(map(values.__getitem__, cells))


def all_at_once(cells: Sequence[str], decoder: Decoder[list[T]]) -> list[T] | None:
    """Parse plain numbers as one JSON list, which beats float() on each. None if any fails."""
    with suppress(DecodeError, UnicodeError):
        if len(values := decoder.decode(f"[{','.join(cells)}]")) == len(cells):
            return values
    return None


def label(cell: str) -> str | None:
    if len(text := cell.strip()) > MAX_LABEL_LENGTH:
        raise InputError(f"is over the limit of {MAX_LABEL_LENGTH} characters")
    try:
        text.encode()
    except UnicodeError:
        raise InputError("holds a lone surrogate, which is not text") from None
    return text or None


def weights(batch: Batch, column: Column, numbers: Numbers) -> list[float]:
    def read(cell: str) -> float:
        if not 0 < (weight := float(numbers.parse(cell))) <= MAX_WEIGHT:
            raise InputError(f"must be above 0 and at most {MAX_WEIGHT:g}")
        return weight

    values = all_at_once(batch.columns[column.index], _WEIGHTS) if numbers.has_points else None
    return convert(batch, column, read) if values is None else values


class Sizes:
    """Reads sizes in bytes. Unless they are needed, a bad cell only means a packet without one."""

    def __init__(self, layout: Layout, numbers: Numbers, *, are_needed: bool) -> None:
        self._column, self._numbers = layout.found.get("size"), numbers
        self._payloads = layout.found.get("payload") if are_needed else None
        self._are_needed = are_needed
        self.were_rounded = False

    def of(self, batch: Batch) -> Sequence[int | None]:
        """Return a batch's sizes, or nothing if the table has no column for them."""
        sizes: Sequence[int | None] = []
        if column := self._column:
            cells = batch.columns[column.index]
            plain = all_at_once(cells, _SIZES) if column.scale == 1 else None
            sizes = plain or convert(batch, column, lambda cell: self._read(cell, column.scale))
        if self._payloads and (not sizes or None in sizes):
            payloads = batch.columns[self._payloads.index]
            scale = self._payloads.scale
            lengths = (ceil(len(p.encode(errors="replace")) * scale) or None for p in payloads)
            sizes = [length if own is None else own for own, length in zip_longest(sizes, lengths)]
        return sizes

    def _read(self, cell: str, scale: float) -> int | None:
        try:
            return self._size(cell, scale) if cell.strip() else None
        except InputError:
            if self._are_needed:
                raise
            return None

    def _size(self, cell: str, scale: float) -> int:
        number, unit = split_unit(cell)
        if unit:
            if unit.casefold() not in SIZE_UNITS or unit in ("b", "kb", "Kb", "Mb", "Gb"):
                raise InputError("has no clear unit of size, such as B, kB or kbit")
            scale = SIZE_UNITS[unit.casefold()]
        if scale == 1 and _THOUSANDS.fullmatch(number.strip()):  # No byte has a fraction.
            number = number.replace(",", "")
        if not 0 <= (size := self._numbers.parse(number) * Decimal(scale)) <= MAX_SIZE:
            raise InputError(f"must be from 0 to {MAX_SIZE:g} bytes")
        self.were_rounded |= scale == 1 and has_fraction(size)
        return ceil(size)


def has_fraction(value: Decimal) -> bool:
    return value != value.to_integral_value()
