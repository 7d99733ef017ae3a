"""Numbers, as spreadsheets write them. A doubtful one is never guessed."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import chain

from switchd.core.errors import InputError, quote
from switchd.traffic.tables.dates import is_timestamp

MAX_NUMBER_LENGTH = 1000

_PLAIN = re.compile(r"[+-]?(\d+(?:\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(?!\d))")
_OTHER = {".": ",", ",": "."}
_WITH_UNIT = re.compile(r"(.{0,60}[0-9]\.?)\s*(%|[A-Za-zµμ][A-Za-z/_ ]{0,23})")


class Numbers:
    """Learns a file's decimal mark from the cells that can be read only one way."""

    def __init__(self, mark: str | None, delimiter: str) -> None:
        self.mark = mark
        self._relied_on_points = False
        # Where cells are parted by semicolons, 1.234 is often a thousand and more.
        self.presumed = None if delimiter == ";" else "."

    @property
    def has_points(self) -> bool:
        return (self.mark or self.presumed) == "."

    def learn_from(self, columns: Iterable[Sequence[str]]) -> None:
        if self.mark is None:
            self._learn(chain(*(cells for cells in columns if has_mark("".join(cells)))))

    def _learn(self, cells: Iterable[str]) -> None:
        relied_on_points = self._relied_on_points
        for cell in cells:
            if mark := self._mark_shown_by(_SPACED.sub("", split_unit(cell)[0].strip())):
                if mark == "," and relied_on_points:
                    raise InputError(
                        f"{quote(cell)} has a decimal comma, and numbers far above it have points; "
                        "give --decimal . or --decimal ,"
                    )
                self.mark = mark
                return
            self._relied_on_points |= "." in cell and not is_timestamp(cell)

    def _mark_shown_by(self, text: str) -> str | None:
        last = max(".,", key=text.rfind)
        if last not in text or ":" in text or ", " in text or "_" in text:  # The last is in a date.
            return None
        if _GROUPED[last].fullmatch(text):
            return _OTHER[last] if text.count(last) > 1 else None
        return last

    def simplified(self, cells: Sequence[str]) -> tuple[Sequence[str], str]:
        """Give the cells decimal points, and take off a unit that all of them have.

        Unless that leaves a plain number in each, the result is of no use.
        """
        unit = split_unit(cells[0])[1]
        if self.has_points and not unit:
            return cells, ""
        text = "\n".join(cells) + "\n"
        is_unclear = not self.has_points and ("." in text or ("," in text and not self.mark))
        if is_unclear or not text.count(f"{unit}\n") == text.count("\n") == len(cells):
            return [""], ""
        text = text if self.has_points else text.replace(",", ".")
        return text.split(f"{unit}\n")[:-1], unit

    def parse(self, cell: str) -> Decimal:
        if len(text := _SPACED.sub("", cell.strip())) > MAX_NUMBER_LENGTH:
            raise InputError(f"is over the limit of {MAX_NUMBER_LENGTH:,} characters for a number")
        mark = self.mark or (self.presumed if "," not in text else None)
        if mark is None and any(pattern.fullmatch(text) for pattern in _GROUPED.values()):
            raise InputError("could have decimals or thousands; give --decimal . or --decimal ,")
        mark = mark or "."
        whole, point, rest = text.partition(mark)
        if _GROUPED[_OTHER[mark]].fullmatch(whole):
            whole = whole.replace(_OTHER[mark], "")
        if _OTHER[mark] in whole + rest and _PLAIN.fullmatch(text.replace(",", ".")):
            raise InputError(f"has another decimal mark than the file's {mark!r}")
        if "." in whole + rest or not _PLAIN.fullmatch(
            text := f"{whole}.{rest}" if point else whole
        ):
            raise InputError("is not a number")
        return Decimal(text)


def has_decimals(cells: Sequence[str], count: int) -> bool:
    """Say whether any of these plain numbers may have at least `count` decimals."""
    text = " ".join(cells).lower()
    return "e" in text or bool(re.search(rf"\.\d{{{count}}}", text))


def has_mark(text: str) -> bool:
    return "." in text or "," in text


def split_unit(cell: str) -> tuple[str, str]:
    """Split a cell like `60 ms` into its number and its unit, which may be empty."""
    found = _WITH_UNIT.fullmatch(cell.strip())
    return (found[1], found[2]) if found else (cell, "")
