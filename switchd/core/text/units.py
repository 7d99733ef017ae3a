"""Rates, times, shares and sizes, as people write them and as we show them.

Bits and bytes differ by a factor of eight, so a unit that could be either is refused.
"""

import re
from collections.abc import Mapping
from datetime import timedelta
from decimal import Decimal
from typing import Any

from switchd.core.errors import InputError, quote
from switchd.core.link.bandwidth import MAX_BANDWIDTH, MAX_DELAY
from switchd.core.link.effects import EFFECTS
from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.core.packet import MAX_DEADLINE_MS

_QUANTITY = re.compile(
    r"\+?((?:[0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})(?:[eE][+-]?[0-9]{1,2})?)\s*(.*)"
)
_RATE_UNIT = re.compile(
    r"(?P<prefix>kilo|mega|giga|[kmgt]i?)?[ _]?(?P<base>bits?|bytes?|b)"
    r"(?P<per>[ _]?(?:/|per|p)[ _]?s(?:ec(?:ond)?)?|_s(?:ec)?)?",
    re.IGNORECASE | re.ASCII,
)
TIME_UNITS = {
    word: length
    for length, words in {
        1: "ns nsec nanos nanosecond nanoseconds",
        1000: "us μs usec micros microsecond microseconds",
        MILLISECOND: "ms msec msecs millis millisecond milliseconds",
        SECOND: "s sec secs second seconds",
        60 * SECOND: "min mins minute minutes",
        3600 * SECOND: "h hr hour hours",
    }.items()
    for word in words.split()
}


def _split(text: str) -> tuple[Decimal, str] | None:
    found = _QUANTITY.fullmatch(text.strip())
    return (Decimal(found[1]), found[2]) if found else None


def rate_unit(unit: str) -> int | None:
    """Return the bit/s in one of this unit; None if it is no unit of rate."""
    if not (found := _RATE_UNIT.fullmatch(unit)):
        return None
    prefix, base, per = found["prefix"] or "", found["base"], found["per"] or ""
    is_binary = prefix[1:].lower() == "i"
    if base in "bB" and not is_binary:
        # Only the letter's case tells, and KBPS or mb/s show that case was not kept.
        careless = per.isupper() or (prefix in ("m", "g", "t") and per != "ps")
        if careless or not per:
            letter = prefix[:1].upper().replace("K", "k")
            raise InputError(
                f"{quote(unit)} could be bits or bytes; write {letter}bit/s or {letter}B/s"
            )
    power = "kmgt".index(prefix[0].lower()) + 1 if prefix else 0
    in_bytes = base == "B" or base.lower().startswith("byte")
    return int((1024 if is_binary else 1000) ** power) * (8 if in_bytes else 1)


def rate_doubt(text: str) -> str | None:
    """Return a warning if a rate's unit has a second, less common meaning."""
    if re.search(r"(?<![A-Za-z])KB(?![A-Za-z]{3})", text):
        return "KB is read as 1,000 bytes; write KiB/s for 1,024, or kbit/s for bits"
    return None


def looks_like_rate(text: str) -> bool:
    """Say whether text was meant as a rate, rightly written or not, and not as a file's name."""
    found = re.fullmatch(r"[+-]?[0-9.,][0-9.,_ ]*(?:[eE][+-]?[0-9]+)?\s*(.*)", text.strip())
    return bool(found and (re.fullmatch("[A-Za-z]*", found[1]) or _RATE_UNIT.fullmatch(found[1])))


def parse_rate(text: str) -> float:
    """Parse a rate such as 64kbit into bit/s."""
    number, unit = _split(text) or (None, "")
    if number is not None and not unit:
        raise InputError(
            f"the bandwidth {quote(text)} needs a unit, as in 64kbit, 2Mbps or 100kB/s"
        )
    if number is None or (scale := rate_unit(unit)) is None:
        raise InputError(f"a bandwidth is like 64kbit, 1.5Mbps or 100kB/s, and not {quote(text)}")
    if number * scale > MAX_BANDWIDTH:
        raise InputError(f"a bandwidth is at most 1 Tbit/s, and not {quote(text)}")
    return float(number * scale)


def time_unit(unit: str) -> int | None:
    """Return the nanoseconds in one of this unit; None if it is no unit of time."""
    return TIME_UNITS.get(unit.casefold())


def parse_time(text: str, most: int = MAX_DELAY) -> int:
    """Parse a time such as 300ms into nanoseconds. Only 0 needs no unit."""
    number, unit = _split(text) or (None, "")
    scale = time_unit(unit) if unit or number else 1
    if number is None or scale is None:
        raise InputError(f"a time has a unit, like 300ms or 1.5s, and is not {quote(text)}")
    if number * scale > most:
        raise InputError(f"{quote(text)} is over the limit of {most // SECOND:,} s")
    return round(number * scale)


def time_text(value: str | float | timedelta) -> str:
    """Write a time that a caller in Python gave as it would be on the command line."""
    return f"{value.total_seconds():f}s" if isinstance(value, timedelta) else str(value)


def parse_deadline(text: str) -> float:
    """Parse the value of `--deadline` into milliseconds."""
    try:
        time = parse_time(text, round(MAX_DEADLINE_MS) * MILLISECOND)
    except InputError as error:
        raise InputError(f"--deadline: {error}") from None
    if not time:
        raise InputError("--deadline must be above 0, or no packet could be sent")
    return time / MILLISECOND


def parse_share(text: str) -> float:
    """Parse `1%` or `0.01` into a share. A bare 1 could be either 1% or all, and is refused."""
    number, unit = _split(text) or (None, "")
    if number is None or unit not in ("", "%") or number > 100:
        raise InputError(f"a share is from 0% to 100%, like 1% or 0.01, and not {quote(text)}")
    if not unit and number >= 1:
        hint = "1% or 100%" if number == 1 else f"{number}%"
        raise InputError(f"the share {quote(text)} needs a percent sign: write {hint}")
    return float(number / 100 if unit else number)


def _scaled(value: float, units: tuple[str, ...], digits: int) -> str:
    value = float(f"{value:.{digits}g}")
    power = sum(value >= 1000**power for power in range(1, len(units)))
    return f"{value / 1000**power:.10g} {units[power]}"


def format_rate(bits_per_second: float) -> str:
    return _scaled(bits_per_second, ("bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"), 4)


def format_bytes(count: float) -> str:
    return _scaled(count, ("B", "kB", "MB", "GB", "TB"), 4)


def format_time(nanoseconds: float) -> str:
    return _scaled(nanoseconds, ("ns", "µs", "ms", "s"), 4)


def format_share(share: float) -> str:
    return f"{share * 100:.6g}%"


def describe_effects(values: Mapping[str, Any]) -> list[str]:
    """Put each of the `EFFECTS` that is on into words."""
    return [
        f"losses in runs of {value:g}" if name == "loss_burst" else f"{name} {format_share(value)}"
        for name in EFFECTS
        if (value := values.get(name))
    ]
