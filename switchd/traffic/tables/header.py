"""Which column is which, whatever the letter case, spacing or punctuation of its name."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from switchd.core.errors import InputError, quote, unknown
from switchd.traffic.timing import UNITS

REQUIRED = ("arrival", "weight", "deadline")


class Column(NamedTuple):
    role: str
    unit: int | None = None  # Nanoseconds; None for slots.
    absolute: bool | None = None  # Of a deadline. None if its name leaves that open.
    name: str = ""
    index: int = 0  # type: ignore[assignment]


def _known_names() -> dict[str, Column]:
    spellings = {
        "s": "s sec secs second seconds",
        "ms": "ms msec milliseconds",
        "us": "us μs",
        "ns": "ns",
    }
    suffixes: dict[str, int | None] = {"": None, "slot": None, "slots": None}
    suffixes |= {word: UNITS[unit] for unit, words in spellings.items() for word in words.split()}
    names = {role: Column(role) for role in ("weight", "flow", "id")}
    names |= dict.fromkeys(("size", "bytes", "length", "sizebytes"), Column("size"))
    names["seconds"] = Column("arrival", UNITS["s"])
    for suffix, unit in suffixes.items():
        for stem in ("arrival", "release"):
            names[stem + suffix] = Column("arrival", unit)
        for stem in ("time", "timestamp", "arrivaltime", "releasetime", "datetime"):
            names[stem + suffix] = Column("arrival", unit if suffix else UNITS["s"])
        for stem, absolute in (
            *(("deadline", None), ("relativedeadline", False), ("lifespan", False)),
            *(("expires", True), ("absolutedeadline", True)),
        ):
            names[stem + suffix] = Column("deadline", unit, absolute)
    return names


_KNOWN = _known_names()


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def meaning(name: str) -> Column | None:
    return _KNOWN.get(plain(name))


def role_of(name: str) -> str | None:
    column = meaning(name)
    return None if column is None else column.role


def find_columns(names: Sequence[str]) -> dict[str, Column]:
    found: dict[str, list[Column]] = {}
    for index, name in enumerate(names):
        if column := meaning(name):
            found.setdefault(column.role, []).append(
                column._replace(name=name.strip(), index=index)
            )
    # Beside a column named arrival, a timestamp is only an extra.
    if named := [c for c in found.get("arrival", []) if plain(c.name) in ("arrival", "release")]:
        found["arrival"] = named
    for role, (first, *others) in found.items():
        if others and role != "size":
            both = f"{quote(first.name)} and {quote(others[0].name)}"
            raise InputError(f"the columns {both} both give the {role}; keep one")
    if missing := [role for role in REQUIRED if role not in found]:
        strays = [name.strip() for name in names if name.strip() and not role_of(name)]
        hint = next(filter(None, (misspelling(name, missing) for name in strays[:100])), None)
        raise InputError(f"no column {' or '.join(missing)}" + (f" ({hint})" if hint else ""))
    return {role: columns[0] for role, columns in found.items()}


def misspelling(name: str, roles: Sequence[str]) -> str | None:
    from difflib import get_close_matches

    close = get_close_matches(plain(name)[:100], roles, n=1, cutoff=0.72)
    return unknown("column", name, close) if close else None
