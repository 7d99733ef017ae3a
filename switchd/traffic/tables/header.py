"""Which column is which: by the header's names, or by what `--columns` says."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from switchd.core.errors import InputError, quote, unknown
from switchd.traffic.tables.names import (
    FOR_CLASSES,
    LABELS,
    MAIN,
    Column,
    meaning,
    plain,
    role_of,
    with_unit_of,
)

UNUSED = "unused"
MAX_COLUMNS = 10_000

GIVEN = -1  # The rank of a column that the user named.
_SUGGESTED = ("time", "time_ms", "arrival", "size", "weight", "deadline", "deadline_ms", "expires")
_FOR_MESSAGES = ("topic", "payload", "qos")


class Vocabulary(NamedTuple):
    """The names of one kind of table: of packets, or of a link's rates."""

    meaning: Callable[[str], Column | None]
    with_unit_of: Callable[[Column, str], Column]
    main: tuple[str, ...]  # The roles that each row must fill.


PACKETS = Vocabulary(meaning, with_unit_of, MAIN)


class Naming(NamedTuple):
    """What `--columns` says: a name for each column in order, or our names for a header's."""

    in_order: tuple[str, ...] = ()
    by_name: tuple[tuple[str, str], ...] = ()
    words: Vocabulary = PACKETS

    @property
    def is_given(self) -> bool:
        return bool(self.in_order or self.by_name)

    def meaning_of(self, name: str) -> Column | None:
        for ours, theirs in self.by_name:
            if _is_same(name, theirs) and (column := self.words.meaning(ours)):
                return self.words.with_unit_of(column, name)._replace(rank=GIVEN)
        return self.words.meaning(name)

    def lacking_in(self, header: Sequence[str]) -> list[str]:
        return [
            theirs
            for _, theirs in self.by_name
            if not any(_is_same(name, theirs) for name in header[:MAX_COLUMNS])
        ]


def _is_same(name: str, wanted: str) -> bool:
    return name.strip() == wanted or plain(name) == plain(wanted) != ""


def parse_naming(text: str | None) -> Naming:
    if text is None:
        return Naming()
    parts = [tuple(map(str.strip, part.partition("="))) for part in text.split(",")]
    if len({sign for _, sign, _ in parts}) > 1 or len(parts) > MAX_COLUMNS:
        raise InputError(f"--columns is like time,size or time=Stamp,size=Len; got {quote(text)}")
    names = [UNUSED if ours in ("", "-", "_") and not sign else ours for ours, sign, _ in parts]
    for name in names:
        if name != UNUSED and not meaning(name):
            problem = unknown("name", name, [*_SUGGESTED, *LABELS, *_FOR_MESSAGES, *FOR_CLASSES])
            raise InputError(f"--columns: {problem.rstrip('?')}; a - passes over a column")
    if not parts[0][1]:
        if "arrival" not in map(role_of, names):
            raise InputError("--columns must say which column is the time, as in time,size")
        return Naming(in_order=tuple(names))
    if len({plain(theirs) or theirs for *_, theirs in parts}) < len(parts):
        raise InputError("--columns gives one column two meanings")
    return Naming(by_name=tuple((ours, theirs) for ours, _, theirs in parts))


class Layout:
    """The roles of a header's columns.

    `found` has the one column to use for each role, and `every` all that are as good.
    """

    def __init__(self, header: Sequence[str], naming: Naming) -> None:
        if lacking := naming.lacking_in(header):
            names = [name.strip() for name in header[:30]]
            raise InputError(f"--columns: {unknown('column', lacking[0], map(quote, names))}")
        self.header, self.words = header, naming.words
        self.every: dict[str, list[Column]] = {}
        self.unknown_names: list[str] = []
        for index, name in enumerate(header):
            if column := naming.meaning_of(name):
                column = column._replace(name=name.strip(), index=index)
                self.every.setdefault(column.role, []).append(column)
            elif name.strip() and name != UNUSED:
                self.unknown_names.append(name.strip())
        if "arrival" not in self.every and "date" in self.every:
            date = self.every.pop("date")[0]
            self.every["arrival"] = [date._replace(role="arrival")]
        for role, columns in self.every.items():
            best = min(map(_order, columns))
            self.every[role] = [column for column in columns if _order(column) == best]
        self.found = {role: columns[0] for role, columns in self.every.items()}
        for role in (*MAIN, *LABELS):
            self.refuse_duplicates(role)
        self.missing = [role for role in self.words.main if role not in self.found]

    def refuse_duplicates(self, role: str) -> None:
        first, *others = self.every.get(role) or [Column(role)]
        if others:
            ours = "time" if role == "arrival" and first.unit else role
            raise InputError(
                f"the columns {quote(first.name)} and {quote(others[0].name)} both give the "
                f"{ours}; keep one, or choose with --columns {ours}=NAME"
            )

    def misspelling(self, roles: Sequence[str]) -> str | None:
        """Return a hint if an unknown column's name is close to one of these roles."""
        from difflib import get_close_matches

        for name in self.unknown_names[:100]:
            if close := get_close_matches(plain(name)[:100], roles, n=1, cutoff=0.72):
                return unknown("column", name, close)
        return None


def _order(column: Column) -> tuple[int, bool]:
    """Rank the columns of one role. One named arrival or release wins over a timestamp."""
    return column.rank, plain(column.name) not in ("arrival", "release")
