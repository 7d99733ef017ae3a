"""Text to batches of rows, for delimited text and for JSON Lines. Every cell comes out as text."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice
from typing import Any, NamedTuple

from switchd.core.errors import InputError, quote
from switchd.traffic.source import MAX_LINE_LENGTH, lines_of
from switchd.traffic.tables.header import REQUIRED, meaning, role_of

BATCH_ROWS = 10_000
MOST_TITLE_LINES = 100
DELIMITERS = ",;\t|"

_JSON_START = re.compile(r'\s*\[?\s*\{\s*("|$)')
_SPREADSHEET_ERROR = re.compile(r"#(#+|N/A|NV|[A-Z/0]+[!?])")


class Batch(NamedTuple):
    lines: Sequence[int]
    columns: Sequence[Sequence[str]]  # One for each name in the header.


class Table(NamedTuple):
    header: list[str]
    header_line: int
    delimiter: str
    batches: Iterator[Batch]


def split_table(blocks: Iterator[str]) -> Table:
    """Find the header, below whatever title there is."""
    closest = Table([], 0, ",", iter(()))
    number, titles = 0, 0
    for block in blocks:
        if block.isspace():
            number += block.count("\n")
            continue
        offset = 0
        for line in lines_of([block]):
            number += 1
            if _JSON_START.match(line) or (line.strip() == "[" and not titles):
                return _json_lines(chain([block[offset:]], blocks), number)
            offset += len(line)
            if not line.strip():
                continue
            header, delimiter = max(
                ((_cells(line, d), d) for d in DELIMITERS), key=lambda x: _roles(x[0])
            )
            if _roles(header) == len(REQUIRED):
                batches = _delimited(chain([block[offset:]], blocks), number, header, delimiter)
                return Table(header, number, delimiter, batches)
            if _roles(header) > _roles(closest.header):
                closest = Table(header, number, delimiter, iter(()))
            if (titles := titles + 1) > MOST_TITLE_LINES:
                return _or_refuse(closest)
    if not titles:
        raise InputError("it is empty")
    return _or_refuse(closest)


def _or_refuse(closest: Table) -> Table:
    if not closest.header:
        raise InputError(
            "no header found: a table needs the columns arrival, weight and deadline, "
            "parted by commas, semicolons or tabs"
        )
    return closest


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _roles(names: list[str]) -> int:
    return len(set(map(role_of, names[:10_000])).intersection(REQUIRED))


def _delimited(
    blocks: Iterator[str], line: int, header: list[str], delimiter: str
) -> Iterator[Batch]:
    """A block without quotes or irregular rows is cut up at once; any other goes row by row."""
    width = len(header)
    for block in blocks:
        count = block.count("\n")
        if '"' in block:  # A quoted cell may run on into the next block.
            yield from _row_by_row(lines_of(chain([block], blocks)), line, header, delimiter)
            return
        if not block.isspace():
            cells = block.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
            regular = len(cells) == count * (width + 1) + 1 and not cells.pop()
            regular = regular and cells[width :: width + 1].count("\n") == count
            columns = [cells[i :: width + 1] for i in range(width)] if regular else []
            if columns and _all_are_data(columns, header):
                yield Batch(range(line + 1, line + count + 1), columns)
            else:
                yield from _row_by_row(lines_of([block]), line, header, delimiter)
        line += count


def _all_are_data(columns: list[list[str]], header: list[str]) -> bool:
    """False if there may be an empty row, a comment, the header again, or cells without a name."""
    first = "\n" + "\n".join(columns[0]) + "\n"
    unnamed = not header[-1].strip() and any(columns[-1])
    return not unnamed and not any(f"\n{start}" in first for start in ("\n", " ", "#", header[0]))


def _row_by_row(
    lines: Iterator[str], line: int, header: list[str], delimiter: str
) -> Iterator[Batch]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    width = len(header)
    named = max(i for i, name in enumerate(header) if name.strip()) + 1
    needed = max(i for i, name in enumerate(header) if role_of(name) in REQUIRED) + 1

    def is_comment(row: list[str]) -> bool:
        if len(row) < needed:
            return True
        return role_of(header[0]) in REQUIRED and not _SPREADSHEET_ERROR.fullmatch(row[0])

    def rows() -> Iterator[tuple[int, list[str]]]:
        end = line
        try:
            for row in reader:
                start, end = end + 1, line + reader.line_num
                if not "".join(row).strip() or row == header:
                    continue
                if row[0].startswith("#") and is_comment(row):
                    continue
                if "".join(row[named:]).strip():
                    hint = "; a decimal comma needs quotes, or semicolons between cells" * (
                        delimiter == ","
                    )
                    raise InputError(f"line {start} has more cells than the header's {named}{hint}")
                yield start, (row + [""] * width)[:width] if len(row) != width else row
        except csv.Error as error:
            raise InputError(
                f"line {end + 1}: a quote is out of place or not closed ({error})"
            ) from None

    return _in_batches(rows())


def _in_batches(rows: Iterator[tuple[int, list[str]]]) -> Iterator[Batch]:
    while batch := list(islice(rows, BATCH_ROWS)):
        lines, cells = zip(*batch, strict=True)
        yield Batch(lines, list(zip(*cells, strict=True)))


class _Pairs(list[tuple[str, Any]]):
    """A JSON object, with any key that it repeats."""


_JSON = json.JSONDecoder(
    parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_Pairs
)


def _json_lines(blocks: Iterator[str], first_line: int) -> Table:
    objects = _objects(lines_of(blocks), first_line)
    first = next(objects)
    header = [key for key, _ in first[1]]
    header += [role for role in ("flow", "id") if role not in map(role_of, header)]
    places = {meaning(name): index for index, name in enumerate(header) if role_of(name)}

    @lru_cache(1024)
    def place_of(key: str) -> int | None:
        if role_of(key) == "deadline" and meaning(key) not in places:
            raise InputError(f"it has {quote(key)}, and the first line gives deadlines another way")
        return places.get(meaning(key))

    def rows() -> Iterator[tuple[int, list[str]]]:
        for number, pairs in chain([first], objects):
            row = [""] * len(header)
            try:
                for key, value in pairs:
                    if (index := place_of(key)) is not None and value is not None:
                        if role_of(key) == "size":
                            value = str(value)
                        elif row[index] or not isinstance(value, str):
                            raise InputError(f"{quote(key)} must be one number or text")
                        row[index] = value
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
            yield number, row

    return Table(header, first_line, ",", _in_batches(rows()))


def _objects(lines: Iterator[str], first_line: int) -> Iterator[tuple[int, _Pairs]]:
    for number, line in enumerate(lines, first_line):
        if text := line.strip():
            if text[0] == "[":
                raise InputError(f"line {number} begins a JSON array; give one object to a line")
            try:
                pairs = _JSON.decode(text)
            except (ValueError, RecursionError) as error:
                pairs = getattr(error, "msg", "nested too deep")
            if not isinstance(pairs, _Pairs):
                detail = f" ({pairs})" if isinstance(pairs, str) and text[0] == "{" else ""
                raise InputError(
                    f"line {number} is not one JSON object{detail}, as JSON Lines needs"
                )
            yield number, pairs
