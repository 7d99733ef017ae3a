"""Timestamps, as people, logs, spreadsheets and Wireshark write them, to the nanosecond."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

from switchd.core.errors import InputError
from switchd.core.link.timetable import SECOND

TIME_OF_DAY = "a time of day"
DATE = "a date"
ZONED = "a date with a time zone"  # A Unix time is one too.
DAY = 86_400 * SECOND

_NOT_ONE = "is not a timestamp like 2026-12-20 09:30:00.250"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_LONGEST = 100

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(.*)")
_DAY_FIRST = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{4})(.*)")
_EITHER_FIRST = re.compile(r"\s*(\d\d?)([/-])(\d\d?)\2(\d{4}|(?<=/)\d\d)(?!\d)")
# G-NetTrack's 2026.03.14_09.30.59, and the Z that mosquitto_sub 2.0 puts before an offset.
_DOTTED = re.compile(r"\d{4}\.\d\d\.\d\d_\d\d\.\d\d\.")
_STRAY_Z = re.compile(r"Z(?=[+-]\d\d)")
_ISO_LINES = re.compile(
    r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?(?:Z|[+-][\d:]{4,5})?\n)++", re.ASCII
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(T\d{6}.*)")
_LOOKS_LIKE_ONE = re.compile(
    rf"\d[:/]\d|^\d{{4}}[-/.]\d\d?[-/.]\d|^\d\d?([.-])\d\d?\1\d{{4}}|^\d{{8}}T\d|\b{_MONTH}\W+\d",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?<!\d)([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:[.,](\d+))?)?(?![\d:.])(?:\s*([ap])\.?m\b\.?)?",
    re.IGNORECASE,
)
_OFFSET = re.compile(r"(?:z|utc|gmt|ut)?\s*(?:([+-])(\d\d?):?(\d\d)?)?(?:\s+\(.*\)|\s+[a-z]+)?")
_DURATION = re.compile(r"(-?\d{1,9}) days?,? \+?(\d\d?):(\d\d):(\d\d)(?:\.(\d+))?")
_ISO_DURATION = re.compile(
    r"P(?:(\d{1,9})D)?T(?=\d)(?:(\d{1,9})H)?(?:(\d{1,9})M)?(?:(\d{1,9})(?:\.(\d+))?S)?"
)
# As a Unix time, it would be before 1977 in milliseconds and after 2600 in any other unit.
_ALL_DIGITS = re.compile(
    r"(20\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))((?:[01]\d|2[0-3])[0-5]\d(?:[0-5]\d(?:\.\d+)?)?)"
)


def is_timestamp(cell: str) -> bool:
    return bool(_LOOKS_LIKE_ONE.search(cell)) and " day" not in cell


def parse_duration(cell: str) -> int | None:
    """Parse a span as pandas writes it, like `0 days 00:00:00.060` or `PT0.06S`, into ns."""
    if not (found := _DURATION.fullmatch(cell.strip()) or _ISO_DURATION.fullmatch(cell.strip())):
        return None
    days, hours, minutes, seconds = map(int, found.groups("0")[:4])
    return days * DAY + (hours * 3600 + minutes * 60 + seconds) * SECOND + _fraction(found[5])


def from_digits(cell: str) -> str | None:
    """Rewrite the like of `20260314093059` as an ISO timestamp. None if it cannot be one."""
    found = _ALL_DIGITS.fullmatch(cell.strip())
    return found and f"{found[1]}T{found[2]:0<6}"


def _fraction(digits: str | None) -> int:
    return int((digits or "")[:9].ljust(9, "0"))


def needs_order(cell: str) -> bool:
    return bool(_EITHER_FIRST.match(cell))


def order_shown_by(cells: Iterable[str]) -> bool | None:
    """Say whether the day comes before the month. None if every date reads both ways."""
    for cell in cells:
        if (found := _EITHER_FIRST.match(cell)) and max(int(found[1]), int(found[3])) > 12:
            return int(found[1]) > 12
    return None


def parse_timestamp(cell: str, day_first: bool | None = None) -> tuple[int, str]:
    """Return a timestamp's nanoseconds, and its kind. Different kinds cannot be compared."""
    text = cell.strip()
    if len(text) > _LONGEST:
        raise InputError(_NOT_ONE)
    text = _standardised([text])
    return _as_iso(text) or _by_parts(text, day_first)


def parse_all(cells: Sequence[str]) -> tuple[list[int], str] | None:
    """Parse ISO timestamps of one kind, all at once. None if any cell is something else."""
    if not _ISO_LINES.fullmatch(text := _standardised(cells) + "\n"):
        return None
    try:
        moments = list(map(datetime.fromisoformat, text.splitlines()))
        epoch = _EPOCH if moments[0].tzinfo else _EPOCH.replace(tzinfo=None)
        times = [(moment - epoch) // _MICROSECOND * 1000 for moment in moments]
    except (ValueError, TypeError):
        return None
    return (times, ZONED if epoch.tzinfo else DATE) if len(times) == len(cells) else None


def _standardised(cells: Sequence[str]) -> str:
    """Join timestamps by line breaks, with two tools' own spellings made standard."""
    if _DOTTED.match(cells[0]):
        cells = [cell.replace(".", "-", 2).replace(".", ":", 2).replace("_", "T") for cell in cells]
    return _STRAY_Z.sub("", "\n".join(cells))


def _as_iso(text: str) -> tuple[int, str] | None:
    if found := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        year, month, day, rest = found.groups()
    elif found := _DAY_FIRST.fullmatch(text):
        day, month, year, rest = found.groups()
    else:
        return None
    rest = re.sub(r"^[ T]+(\d):", r" 0\1:", rest).replace(" UTC", "Z")
    try:
        moment = datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{rest}")
    except ValueError:
        return None
    kind = DATE if moment.tzinfo is None else ZONED
    moment = moment.replace(tzinfo=moment.tzinfo or UTC)
    beyond = re.search(r":\d\d[.,]\d{6}(\d{1,3})", rest)  # datetime stops at microseconds.
    nanoseconds = int(beyond[1].ljust(3, "0")) if beyond else 0
    return (moment - _EPOCH) // _MICROSECOND * 1000 + nanoseconds, kind


def _by_parts(text: str, day_first: bool | None) -> tuple[int, str]:
    if not (clock := _CLOCK.search(text)):
        return _date(text, day_first)
    hours = int(clock[1])
    if clock[5]:
        if not 1 <= hours <= 12:
            raise InputError(_NOT_ONE)
        hours = hours % 12 + 12 * (clock[5] in "pP")
    time = (hours * 3600 + int(clock[2]) * 60 + int(clock[3] or 0)) * SECOND + _fraction(clock[4])
    before, zone = text[: clock.start()].rstrip(" ,:T@_"), text[clock.end() :].strip()
    if not before:
        is_clear = clock[3] or clock[5]  # 12:30 could be minutes and seconds.
        if zone not in ("", "Z", "UTC") or not is_clear:
            raise InputError(_NOT_ONE)
        return time, TIME_OF_DAY
    if year := re.search(r"(?:^| )(\d{4})$", zone):  # Last, as `date` writes it.
        before, zone = f"{before} {year[1]}", zone[: year.start()]
    midnight, kind = _date(before.removesuffix(" at"), day_first)
    if not zone:
        return midnight + time, kind
    if offset := _OFFSET.fullmatch(zone.lower()):
        ahead = (int(offset[2] or 0) * 3600 + int(offset[3] or 0) * 60) * SECOND
        return midnight + time + (ahead if offset[1] == "-" else -ahead), ZONED
    if re.search(r"\d", zone):
        raise InputError(_NOT_ONE)
    return midnight + time, f"a date in {zone}"  # A name does not tell its offset.


@lru_cache(1024)
def _date(text: str, day_first: bool | None) -> tuple[int, str]:
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", "", text.lower())
    year: str | None
    later = 0
    if found := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text):
        year, month, day = found.groups()
    elif found := re.fullmatch(r"(\d\d?)\. ?(\d\d?)\. ?(\d{4}|\d\d)", text):
        day, month, year = found.groups()
    elif found := _EITHER_FIRST.fullmatch(text):
        day, _, month, year = found.groups()
        day_first = order_shown_by([text]) if day_first is None else day_first
        if day_first is None and int(day) != int(month):
            raise InputError(
                "is not a timestamp that reads only one way; name the column time_dmy if the day "
                "comes first, or time_mdy if the month does, as in --columns time_dmy=NAME"
            )
        day, month = (day, month) if day_first else (month, day)
    elif found := re.fullmatch(rf"(\d\d?)(?:st|nd|rd|th|\.)?[ /-]*{_MONTH}[ /,-]*(\d\d+)?", text):
        day, month, year = found.groups()
    elif found := re.fullmatch(
        rf"{_MONTH}[ /-]+(\d\d?)(?:st|nd|rd|th)?(?:[ /,-]+(\d{{4}}))?", text
    ):
        month, day, year = found.groups()
    elif found := re.fullmatch(rf"(\d{{4}})[ /-]{_MONTH}[ /-](\d\d?)", text):
        year, month, day = found.groups()
    elif found := re.fullmatch(r"(\d{4})/([0-3]\d\d)", text):  # Wireshark's day of the year.
        year, month, day, later = found[1], "1", "1", int(found[2]) - 1
    else:
        raise InputError(_NOT_ONE)
    try:
        number = _MONTHS.index(month) + 1 if month in _MONTHS else int(month)
        whole_year = 2001 if year is None else int(year) + 2000 * (len(year) == 2)
        days = (date(whole_year, number, int(day)) - _EPOCH.date()).days + later
    except (ValueError, OverflowError):
        raise InputError(_NOT_ONE) from None
    return days * DAY, DATE if year else "a date without a year"
