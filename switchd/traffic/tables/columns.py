"""One column's values, gathered batch by batch. A clean batch is converted in one call."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Annotated, TypeVar

from msgspec import DecodeError, Meta
from msgspec.json import Decoder

from switchd.core.errors import InputError, quote
from switchd.core.packet import MAX_DEADLINE, MAX_LABEL_LENGTH, MAX_WEIGHT
from switchd.core.timetable import SECOND
from switchd.traffic.tables.cells import Numbers, is_timestamp, parse_timestamp
from switchd.traffic.tables.header import Column
from switchd.traffic.tables.rows import Batch
from switchd.traffic.trace import MAX_ARRIVAL, MAX_SIZE

T = TypeVar("T")

EPOCH_SECONDS = 10**8  # A time in seconds beyond this is a date.
MAX_TIME = 10**12 * SECOND

_WEIGHTS = Decoder(list[Annotated[float, Meta(gt=0, le=MAX_WEIGHT)]])
_SLOTS = Decoder(list[Annotated[int, Meta(ge=0, le=MAX_DEADLINE)]])
_SIZES = Decoder(list[Annotated[int, Meta(ge=1, le=MAX_SIZE)]])


def convert(batch: Batch, column: Column, read: Callable[[str], T]) -> list[T]:
    """Each different cell is read once. An error names the first line that has it."""
    cells = batch.columns[column.index]
    values = {}
    for cell in dict.fromkeys(cells):
        try:
            values[cell] = read(cell)
        except InputError as error:
            problem = f"{quote(cell.strip())} {error}" if cell.strip() else "is empty"
            line = batch.lines[cells.index(cell)]
            raise InputError(f"line {line}: {column.name} {problem}") from None
    return list(map(values.__getitem__, cells))


def _all_at_once(cells: Sequence[str], decoder: Decoder[list[T]]) -> list[T] | None:
    """Plain numbers are JSON, which parses several times as fast as float() on each."""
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

    has_points = (numbers.mark or numbers.presumed) == "."
    values = _all_at_once(batch.columns[column.index], _WEIGHTS) if has_points else None
    return convert(batch, column, read) if values is None else values


def sizes(batch: Batch, column: Column, numbers: Numbers) -> Sequence[int | None]:
    def read(cell: str) -> int | None:
        if not cell.strip():
            return None
        if not 1 <= (size := numbers.parse(cell)) <= MAX_SIZE or _has_fraction(size):
            raise InputError(f"must be a whole number of bytes from 1 to {MAX_SIZE:g}")
        return int(size)

    return _all_at_once(batch.columns[column.index], _SIZES) or convert(batch, column, read)


class Times:
    """Arrivals or deadlines: whole slots, or nanoseconds if `unit` is set.

    With `may_be_seconds`, a column whose name gives no unit turns to seconds at its first fraction.
    """

    def __init__(
        self, column: Column, numbers: Numbers, *, is_moment: bool, may_be_seconds: bool
    ) -> None:
        self.column, self.unit = column, column.unit
        self.values: list[int] = []
        self.kind: str | None = None  # Of its timestamps, or "a number".
        self._numbers, self._is_moment, self._may_be_seconds = numbers, is_moment, may_be_seconds
        self._limit = MAX_ARRIVAL if is_moment else MAX_DEADLINE

    def extend(self, batch: Batch) -> None:
        cells = batch.columns[self.column.index]
        if self.unit is None:
            if (values := _all_at_once(cells, _SLOTS)) is not None:
                self.values += values
                self.kind = "a number"
                return
            if self._is_moment and any(convert(batch, self.column, self._is_time)):
                self.unit = SECOND
                self.values = [value * SECOND for value in self.values]
        self.values += convert(batch, self.column, self._slots if self.unit is None else self._time)

    def _is_time(self, cell: str) -> bool:
        return is_timestamp(cell) or (
            self._may_be_seconds and _has_fraction(self._numbers.parse(cell))
        )

    def _slots(self, cell: str) -> int:
        if is_timestamp(cell):
            raise InputError("is a moment, not a number of slots; give --deadlines absolute")
        if not 0 <= (value := self._numbers.parse(cell)) <= self._limit:
            raise InputError(f"must be from 0 to {self._limit:g}")
        if _has_fraction(value):
            hint = (
                "give a slot length, like --slot 20ms"
                if self._is_moment
                else "name the column deadline_s"
            )
            raise InputError(f"is not a whole number of slots; if it is in seconds, {hint}")
        return int(value)

    def _time(self, cell: str) -> int:
        if self._is_moment and is_timestamp(cell):
            time, kind = parse_timestamp(cell)
        else:
            value, kind = self._numbers.parse(cell), "a number"
            if not 0 <= (exact := value * (self.unit or SECOND)) <= MAX_TIME:
                raise InputError(
                    "is negative or too large; if it is not in seconds, name "
                    "its unit, as in time_ms"
                )
            # A date that went through a double is good to the microsecond, and no further.
            noisy = exact > EPOCH_SECONDS * SECOND and len(value.as_tuple().digits) == 17
            time = round(exact / 1000) * 1000 if noisy else round(exact)
        if self.kind not in (None, kind):
            raise InputError(f"is {kind}, where others have {self.kind}")
        self.kind = kind
        return time


def _has_fraction(value: Decimal) -> bool:
    return value != value.to_integral_value()
