"""Numbers and timestamps, as spreadsheets write them. A doubtful one is never guessed."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from switchd.core.errors import InputError, quote

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(?!\d))")
_OTHER = {".": ",", ",": "."}
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(.*)")
_DAY_FIRST = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{4})(.*)")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d:\d\d([.,]\d+)?")
_PARTED = re.compile(r"\d[:/]\d")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Numbers:
    """Learns a file's decimal mark from the cells that can be read only one way."""

    def __init__(self, mark: str | None, delimiter: str) -> None:
        self.mark = mark
        self._relied_on_points = False
        # Where cells are parted by semicolons, 1.234 is often a thousand and more.
        self.presumed = None if delimiter == ";" else "."

    def learn(self, cells: Iterable[str]) -> None:
        relied_on_points = self._relied_on_points
        for cell in cells:
            if mark := self._mark_shown_by(_SPACED.sub("", cell.strip())):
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
        if last not in text or ":" in text:
            return None
        if _GROUPED[last].fullmatch(text):
            return _OTHER[last] if text.count(last) > 1 else None
        return last

    def parse(self, cell: str) -> Decimal:
        text = _SPACED.sub("", cell.strip())
        mark = self.mark or (self.presumed if "," not in text else None)
        if mark is None and any(pattern.fullmatch(text) for pattern in _GROUPED.values()):
            raise InputError("could have decimals or thousands; give --decimal . or --decimal ,")
        mark = mark or "."
        whole, point, rest = text.partition(mark)
        if _GROUPED[_OTHER[mark]].fullmatch(whole):
            whole = whole.replace(_OTHER[mark], "")
        if _OTHER[mark] in whole + rest and _PLAIN.fullmatch(text.replace(",", ".")):
            raise InputError(f"has another decimal mark than the file's {mark!r}")
        if "." in whole + rest or not _PLAIN.fullmatch(text := whole + "." * len(point) + rest):
            raise InputError("is not a number")
        return Decimal(text)


def is_timestamp(cell: str) -> bool:
    return bool(_PARTED.search(cell) or _YEAR_FIRST.match(cell) or _DAY_FIRST.match(cell))


def parse_timestamp(cell: str) -> tuple[int, str]:
    """Nanoseconds, and the kind of timestamp: two kinds cannot be compared."""
    text, kind = cell.strip(), "a date"
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day, rest = found.groups()
    elif found := _DAY_FIRST.fullmatch(text):
        day, month, year, rest = found.groups()
    elif _TIME_OF_DAY.fullmatch(text):
        year, month, day, rest, kind = "1970", "1", "1", f" {text}", "a time of day"
    else:
        raise InputError("is not a timestamp like 2026-12-20 09:30:00.250")
    rest = re.sub(r"^[ T]+(\d):", r" 0\1:", rest).replace(" UTC", "Z")
    try:
        moment = datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{rest}")
    except ValueError:
        raise InputError("is not a timestamp like 2026-12-20 09:30:00.250") from None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    else:
        kind = "a date with a time zone"
    beyond = re.search(r":\d\d[.,]\d{6}(\d{1,3})", rest)  # datetime stops at microseconds.
    nanoseconds = int(beyond[1].ljust(3, "0")) if beyond else 0
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000 + nanoseconds, kind
