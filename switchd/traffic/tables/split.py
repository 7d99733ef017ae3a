"""What form a table has, and where its header is, below whatever title there is."""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from switchd.core.errors import InputError
from switchd.traffic.source import Warn, lines_of
from switchd.traffic.tables import exports
from switchd.traffic.tables.dates import is_timestamp
from switchd.traffic.tables.header import MAX_COLUMNS, UNUSED, Layout, Naming
from switchd.traffic.tables.json_rows import json_table
from switchd.traffic.tables.names import MAIN, meaning, role_of
from switchd.traffic.tables.rows import SPACES, Table, delimited, layout_at, with_whole_dates

MOST_TITLE_LINES = 100
DELIMITERS = ",;\t|"

_JSON_START = re.compile(r'\s*+\[?\s*+\{\s*+("|$)')
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)? ?[a-zµ]{0,4}")


class _Line(NamedTuple):
    number: int
    text: str


def split_table(blocks: Iterator[str], naming: Naming, warn: Warn) -> Table:
    top: list[_Line] = []
    rest, number = "", 0
    for block in blocks:
        if block.isspace():
            number += block.count("\n")
            continue
        offset = 0
        for line in lines_of([block]):
            number += 1
            if _JSON_START.match(line) or (line.strip() == "[" and not top):
                return json_table(chain([block[offset:]], blocks), number, naming)
            offset += len(line)
            if not line.strip():
                continue
            if not any(naming) and (usual := _as_usual_header(line)):
                return _table(chain([block[offset:]], blocks), number, *usual, naming)
            top.append(_Line(number, line))
            if len(top) > MOST_TITLE_LINES:
                rest = block[offset:]
                break
        if len(top) > MOST_TITLE_LINES:
            break
    if not top:
        raise InputError("it is empty")

    def after(number: int) -> Iterator[str]:
        """The text below that line. Empty lines are put back, so that the numbering holds."""
        for line in top:
            if line.number > number:
                yield "\n" * (line.number - number - 1) + line.text
                number = line.number
        yield from chain([rest], blocks)

    if naming.in_order:
        number, header, delimiter = _first_row(top, naming.in_order, warn)
        return _table(after(number - 1), number - 1, header, delimiter, naming)
    if not naming.by_name and (first := next(filter(_is_summary, top[:3]), None)):
        return exports.summary_table(lines_of(after(first.number - 1)), first.number)
    number, header, delimiter = _likeliest_header(top, naming)
    return _table(after(number), number, header, delimiter, naming)


def has_table(text: str, naming: Naming) -> bool:
    """Whether this is the top of a table of packets."""
    try:
        found = split_table(iter([text]), naming, lambda message: None).layout.found
    except InputError:
        return False
    return "arrival" in found and (len(found) > 1 or any(naming))


def _is_summary(line: _Line) -> bool:
    return bool(exports.summary_cells(line.text))


def _table(
    blocks: Iterator[str], line: int, header: list[str], delimiter: str, naming: Naming
) -> Table:
    layout = layout_at(line, header, naming)
    if layout.missing and _is_export(layout):
        batches = exports.batches(blocks, line, header, delimiter, layout)
    else:
        batches = delimited(blocks, line, header, delimiter, layout)
    return Table(layout, line, delimiter, batches)


def _is_export(layout: Layout) -> bool:
    names = [column.name for columns in layout.every.values() for column in columns]
    return any(name.startswith(("frame.", "_ws.")) for name in names) or (
        "info" in layout.found and ("protocol" in layout.found or "No." in layout.unknown_names)
    )


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:  # A unit in brackets belongs to the word before it.
        line = re.sub(r" (?=[(\[])", "\u00a0", " ".join(line.lstrip("#% \t").split()))
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _as_usual_header(line: str) -> tuple[list[str], str] | None:
    for delimiter in DELIMITERS:
        names = _cells(line, delimiter)
        columns = filter(None, map(meaning, names[:MAX_COLUMNS]))
        if {column.role for column in columns if not column.rank} >= set(MAIN):
            return names, delimiter
    return None


def _likeliest_header(top: list[_Line], naming: Naming) -> tuple[int, list[str], str]:
    """The line with the most names that we know, and then with the fewest that we do not."""
    best: tuple[tuple[int, ...], int, list[str], str] = ((), 0, [], ",")
    for number, text in top:
        for delimiter in DELIMITERS + SPACES:
            names = _cells(text, delimiter)[:MAX_COLUMNS]
            roles = {column.role for column in map(naming.meaning_of, names) if column}
            given = len(naming.by_name) - len(naming.lacking_in(names))
            if roles or given:
                score = given, len(roles), "arrival" in roles, -len(names)
                best = max(best, (score, number, names, delimiter), key=lambda each: each[0])
    if best[0]:
        return best[1:]
    first = max((_cells(top[0].text, each) for each in DELIMITERS), key=len)
    if naming.by_name:
        return top[0].number, first, ","
    if any(map(_is_time, first)) or _is_time(top[0].text.split()[0]):
        raise InputError("no header found; name the columns in order, as in --columns time,size")
    raise InputError(
        "no header found with a column time or arrival; say which column is which, as in "
        "--columns time=Stamp,size=Len"
    )


def _is_time(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip())) or is_timestamp(cell.strip())


def _first_row(top: list[_Line], names: tuple[str, ...], warn: Warn) -> tuple[int, list[str], str]:
    """Of a table whose columns are named in order: its line, a header for it, and its delimiter."""
    place = list(map(role_of, names)).index("arrival")
    for skipped, (number, text) in enumerate(top):
        if text.lstrip().startswith("#"):
            continue
        for delimiter in "\t;|," + SPACES:  # A comma may be a decimal mark.
            line = with_whole_dates(text, delimiter, "date" not in names)
            cells = _cells(line, delimiter)
            is_parted = len(cells) > 1 or delimiter == SPACES
            if is_parted and len(cells) >= len(names) and _is_time(cells[place]):
                if above := [each for each in top[:skipped] if each.text.lstrip()[0] != "#"]:
                    warn(
                        f"the table is taken to begin on line {number}, since line "
                        f"{above[-1].number} has no time in column {place + 1} of {len(names)}"
                    )
                while not cells[-1].strip() and len(cells) > len(names):
                    cells.pop()
                if len(cells) > len(names):
                    warn(
                        f"--columns names {len(names)} of {len(cells)} columns; the rest is ignored"
                    )
                return number, [*names, *[UNUSED] * (len(cells) - len(names))], delimiter
    raise InputError(
        f"--columns names {len(names)} columns, but no row has so many with a time in column "
        f"{place + 1}"
    )
