"""Delimited text to batches of rows. Every cell comes out as text."""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from switchd.core.errors import InputError
from switchd.traffic.source import MAX_LINE_LENGTH, lines_of
from switchd.traffic.tables.header import PACKETS, Layout, Naming

BATCH_ROWS = 2000
SPACES = " "  # As a delimiter, any run of spaces and tabs.

_COMMA_HINT = "; a decimal comma needs quotes, or semicolons between cells"
_SPREADSHEET_ERROR = re.compile(r"#(#+|N/A|NV|[A-Z/0]+[!?])")
_RULED_LINE = re.compile(r"[\s:+|]*[-=]{3}[-=\s:+|]*")
_COMMA_IN_DATE = re.compile(r"\b([A-Z][a-z]{2} +\d\d?),(?= \d{4} +\d\d:)")
# The space between a date and its time.
ISO_DATE = re.compile(r" (?<=\d\d-\d\d-\d\d )(?=\d\d:\d\d)")
ANY_DATE = re.compile(r" (?:(?<=\d[-/.]\d\d )|(?<=\d[-/.]\d{4} ))(?=\d\d?:\d\d)")


class Batch(NamedTuple):
    lines: Sequence[int]
    columns: Sequence[Sequence[str]]  # One for each name in the header.


class Table(NamedTuple):
    layout: Layout
    header_line: int
    delimiter: str
    batches: Iterator[Batch]


def layout_at(line: int, header: list[str], naming: Naming) -> Layout:
    try:
        return Layout(header, naming)
    except InputError as error:
        raise InputError(f"line {line}: {error}" if line else str(error)) from None


def with_whole_dates(text: str, delimiter: str, gap: re.Pattern[str] | None) -> str:
    """Rewrite `Mar 14, 2026 …` or `2026-03-14 09:30` so that the delimiter does not cut it."""
    if delimiter == SPACES:
        return gap.sub("T", text) if gap else text
    return _COMMA_IN_DATE.sub(r"\1", text) if delimiter == "," else text


def _evenly_spaced(block: str, gap: re.Pattern[str] | None) -> str:
    lines = with_whole_dates(block, SPACES, gap).split("\n")
    return "\n".join(map(" ".join, map(str.split, lines)))


def delimited(
    blocks: Iterator[str], line: int, header: list[str], delimiter: str, layout: Layout
) -> Iterator[Batch]:
    """Yield batches of rows. A regular block is split at once, and any other row by row."""
    if delimiter == SPACES:
        gap = None if "date" in layout.found else ISO_DATE if layout.words is PACKETS else ANY_DATE
        blocks = (_evenly_spaced(block, gap) for block in blocks)
    width = len(header)
    for block in blocks:
        count = block.count("\n")
        has_quotes = '"' in block
        columns = (_quoted_columns if has_quotes else _columns)(block, count, width, delimiter)
        if columns and _all_are_data(columns, header):
            yield Batch(range(line + 1, line + count + 1), columns)
        elif has_quotes and not columns:  # A quoted cell may run on into the next block.
            rest = lines_of(chain([block], blocks))
            yield from _row_by_row(rest, line, header, delimiter, layout)
            return
        elif not block.isspace():
            yield from _row_by_row(lines_of([block]), line, header, delimiter, layout)
        line += count


def _columns(block: str, count: int, width: int, delimiter: str) -> Sequence[Sequence[str]]:
    """Split a block into columns, or return none unless all `count` lines have this width."""
    cells = block.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
    regular = count and len(cells) == count * (width + 1) + 1 and not cells.pop()
    regular = regular and cells[width :: width + 1].count("\n") == count
    return [cells[i :: width + 1] for i in range(width)] if regular else []


def _quoted_columns(block: str, count: int, width: int, delimiter: str) -> Sequence[Sequence[str]]:
    reader = csv.reader(lines_of([block]), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        columns = list(zip(*reader, strict=True))
    except (csv.Error, ValueError):
        return []
    return columns if len(columns) == width and len(columns[0]) == count else []


def _all_are_data(columns: Sequence[Sequence[str]], header: list[str]) -> bool:
    """Say whether there is surely no empty row, comment, second header or unnamed cell."""
    first = "\n" + "\n".join(columns[0]) + "\n"
    unnamed = not header[-1].strip() and any(columns[-1])
    starts = ("\n", " ", "#", "---", "===", header[0])
    # Looking for one character is much quicker, and mostly settles it.
    return not unnamed and not any(s[:1] in first and f"\n{s}" in first for s in starts)


def _row_by_row(
    lines: Iterator[str], line: int, header: list[str], delimiter: str, layout: Layout
) -> Iterator[Batch]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    width = len(header)
    named = max(i for i, name in enumerate(header) if name.strip()) + 1
    main = [column.index for role, column in layout.found.items() if role in layout.words.main]
    needed = max(main, default=0) + 1

    def is_comment(row: list[str]) -> bool:
        if len(row) < needed:
            return True
        starts_with_value = 0 in main or layout.words is not PACKETS
        return starts_with_value and not _SPREADSHEET_ERROR.fullmatch(row[0])

    def rows() -> Iterator[tuple[int, list[str]]]:
        end = line
        try:
            for row in reader:
                start, end = end + 1, line + reader.line_num
                if not (text := "".join(row).strip()) or row == header:
                    continue
                if text[0] in "-=:+" and _RULED_LINE.fullmatch(text):
                    continue
                if row[0].startswith("#") and is_comment(row):
                    continue
                if "".join(row[named:]).strip():
                    hint = _COMMA_HINT if delimiter == "," else ""
                    raise InputError(f"line {start} has more cells than the header's {named}{hint}")
                # A link's timeline may leave out a delay or loss that stays as it is.
                if delimiter == SPACES and len(row) < width and layout.words is PACKETS:
                    raise InputError(
                        f"line {start} has {len(row)} of {width} cells, and spaces do not show "
                        "which are missing"
                    )
                yield start, (row + [""] * width)[:width] if len(row) != width else row
        except csv.Error as error:
            raise InputError(
                f"line {end + 1}: a quote is out of place or not closed ({error})"
            ) from None

    return in_batches(rows())


def in_batches(rows: Iterator[tuple[int, list[str]]]) -> Iterator[Batch]:
    while batch := list(islice(rows, BATCH_ROWS)):
        lines, cells = zip(*batch, strict=True)
        yield Batch(array("q", lines), list(zip(*cells, strict=True)))
