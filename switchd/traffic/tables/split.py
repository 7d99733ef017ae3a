"""What form a table has, and where its header is, below whatever title there is."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from switchd.core.errors import InputError
from switchd.traffic.source import Warn, lines_of
from switchd.traffic.tables import exports, mosquitto
from switchd.traffic.tables.dates import is_timestamp
from switchd.traffic.tables.header import MAX_COLUMNS, UNUSED, Layout, Naming
from switchd.traffic.tables.json_rows import json_table
from switchd.traffic.tables.names import MAIN, meaning, role_of
from switchd.traffic.tables.rows import (
    ISO_DATE,
    SPACES,
    Table,
    delimited,
    layout_at,
    with_whole_dates,
)

MOST_TITLE_LINES = 100
MOST_COMMENTS = 1000
DELIMITERS = ",;\t|"

_JSON_START = re.compile(r'\s*+\[?\s*+\{\s*+("|$)')
_ERROR_CELL = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])(\W|$)|##+[,;\t]")  # A spreadsheet's.
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)? ?[a-zµ]{0,4}")


class Line(NamedTuple):
    number: int
    text: str


class Top:
    """The first lines of a text, up to the start of JSON or a line at which `stops` is true."""

    def __init__(self, blocks: Iterator[str], stops: Callable[[str], object] | None = None) -> None:
        self.lines: list[Line] = []  # Without the empty ones.
        self.is_json = False
        self._blocks, self._rest = blocks, ""
        number = count = 0
        for block in blocks:
            if block.isspace():
                number += block.count("\n")
                continue
            offset = 0
            for text in lines_of([block]):
                number, offset = number + 1, offset + len(text)
                if not text.strip():
                    continue
                opens_array = text.strip() == "[" and not self.lines
                self.is_json = opens_array or bool(_JSON_START.match(text))
                self.lines.append(Line(number, text))
                count += not text.startswith("#")
                is_full = count > MOST_TITLE_LINES or len(self.lines) > MOST_COMMENTS
                if self.is_json or is_full or (stops and stops(text)):
                    self._rest = block[offset:]
                    return
        if not self.lines:
            raise InputError("it is empty")

    def after(self, number: int) -> Iterator[str]:
        """Return the text below that line. Empty lines are put back, so the numbering holds."""
        held = []
        for line in self.lines:
            if line.number > number:
                held.append("\n" * (line.number - number - 1) + line.text)
                number = line.number
        return chain(["".join([*held, self._rest])], self._blocks)

    def json_table(self, naming: Naming) -> Table:
        number = self.lines[-1].number
        return json_table(self.after(number - 1), number, naming)

    def table(self, line: int, header: list[str], delimiter: str, naming: Naming) -> Table:
        """Return the table whose rows are below that line."""
        layout = layout_at(line, header, naming)
        read = exports.batches if layout.missing and _is_export(layout) else delimited
        batches = read(self.after(line), line, header, delimiter, layout)
        return Table(layout, line, delimiter, batches)


def split_table(blocks: Iterator[str], naming: Naming, warn: Warn) -> Table:
    """Find a table of packets."""
    top = Top(blocks, None if naming.is_given else _as_usual_header)
    if table := _with_free_text(top, naming, warn):
        return table
    if top.is_json:
        number, text = top.lines[-1]
        if not mosquitto.has_lengths(text):
            return top.json_table(naming)
        messages = mosquitto.without_payloads(top.after(number - 1), number, warn)
        return json_table(messages, number, naming)
    if not naming.is_given and (usual := _as_usual_header(top.lines[-1].text)):
        return top.table(top.lines[-1].number, *usual, naming)
    if naming.in_order:
        number, header, delimiter = _first_row(top.lines, naming.in_order, warn)
        return top.table(number - 1, header, delimiter, naming)
    summaries = (line for line in top.lines[:3] if exports.summary_cells(line.text))
    if not naming.by_name and (first := next(summaries, None)):
        return exports.summary_table(lines_of(top.after(first.number - 1)), first.number)
    if found := likeliest_header(top.lines, naming):
        return top.table(*found, naming)
    number, text = top.lines[0]
    cells = max((cells_of(text, each) for each in DELIMITERS), key=len)
    if naming.by_name:
        return top.table(number, cells, ",", naming)
    if "/" in text.split()[0].strip("0123456789/"):
        raise InputError("its lines have no time; record messages with mosquitto_sub -F %j")
    if any(map(_is_time, [*cells, text.split()[0]])):
        raise InputError(
            "no header found; name the columns in order, as in --columns time,size or, for MQTT "
            "messages, time,size,topic"
        )
    raise InputError(
        "no header found with a column time or arrival; say which column is which, as in "
        "--columns time=Stamp,size=Len"
    )


def _with_free_text(top: Top, naming: Naming, warn: Warn) -> Table | None:
    """Find a table whose rows end in a payload or a topic that is not quoted."""
    names: Sequence[str] = naming.in_order or mosquitto.TEXT_COLUMNS
    lines = top.lines[:-1] if top.is_json else top.lines
    rows = [line for line in lines if mosquitto.form_of(line.text, names)]
    if not rows or naming.by_name:
        return None
    first = rows[0].number
    above = [line for line in top.lines if line.number < first]
    header = likeliest_header(above, naming, lambda row, _: "arrival" in map(role_of, row))
    if header and not naming.in_order:
        _, names, delimiter = header
        if delimiter != SPACES or not mosquitto.form_of(rows[0].text, names):
            return None
        above = []
    elif not naming.in_order:
        if not any(mosquitto.is_message(text) for _, text in rows):
            return None
        warn(mosquitto.reading_doubt([text for _, text in rows]))
    if titles := [number for number, text in above if not is_comment(text)]:
        warn(f"the table is taken to begin on line {first}, since line {titles[-1]} has no time")
    return mosquitto.text_table(lines_of(top.after(first - 1)), first, names, warn)


def has_table(text: str, naming: Naming) -> bool:
    """Say whether this text is the top of a table of packets."""
    try:
        found = split_table(iter([text]), naming, lambda message: None).layout.found
    except InputError:
        return False
    return "arrival" in found and (len(found) > 1 or naming.is_given)


def _is_export(layout: Layout) -> bool:
    names = [column.name for columns in layout.every.values() for column in columns]
    return any(name.startswith(("frame.", "_ws.")) for name in names) or (
        "info" in layout.found and ("protocol" in layout.found or "No." in layout.unknown_names)
    )


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:  # A unit in brackets belongs to the word before it.
        line = re.sub(r" (?=[(\[])", "\u00a0", " ".join(line.lstrip("#% \t").split()))
    elif line.startswith('# "'):
        line = line[2:]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _as_usual_header(line: str) -> tuple[list[str], str] | None:
    for delimiter in DELIMITERS:
        names = cells_of(line, delimiter)
        columns = filter(None, map(meaning, names[:MAX_COLUMNS]))
        if {column.role for column in columns if not column.rank} >= set(MAIN):
            return names, delimiter
    return None


def likeliest_header(
    lines: Iterable[Line], naming: Naming, suits: Callable[[list[str], str], bool] | None = None
) -> tuple[int, list[str], str] | None:
    """Find the line with the most names that we know, and then the fewest that we do not."""
    best: tuple[tuple[int, ...], int, list[str], str] = ((), 0, [], ",")
    for number, text in lines:
        for delimiter in DELIMITERS + SPACES:
            names = cells_of(text, delimiter)[:MAX_COLUMNS]
            if suits and not suits(names, delimiter):
                continue
            roles = {column.role for column in map(naming.meaning_of, names) if column}
            given = len(naming.by_name) - len(naming.lacking_in(names))
            if roles or given:
                # Spaces cut a name such as `UL rate` in two, and so would seem to give more.
                is_parted = delimiter != SPACES and len(roles) > 1 and suits is not None
                score = given, is_parted, len(roles), "arrival" in roles, -len(names)
                best = max(best, (score, number, names, delimiter), key=lambda each: each[0])
    return best[1:] if best[0] else None


def possible_rows(
    lines: Iterable[Line], gap: re.Pattern[str] | None
) -> Iterator[tuple[int, list[str], str]]:
    """Yield each way to split each line that is no comment: its number, cells and delimiter."""
    for number, text in lines:
        for delimiter in "" if is_comment(text) else "\t;|," + SPACES:  # A comma may be decimal.
            cells = cells_of(with_whole_dates(text, delimiter, gap), delimiter)
            if len(cells) > 1 or delimiter == SPACES:
                yield number, cells, delimiter


def is_comment(text: str) -> bool:
    return text.lstrip().startswith("#") and not _ERROR_CELL.match(text)


def _is_time(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip())) or is_timestamp(cell.strip())


def _first_row(top: list[Line], names: tuple[str, ...], warn: Warn) -> tuple[int, list[str], str]:
    """Find the first row of a table without a header. Returns its line, names and delimiter."""
    place = list(map(role_of, names)).index("arrival")
    for number, cells, delimiter in possible_rows(top, None if "date" in names else ISO_DATE):
        if len(cells) >= len(names) and _is_time(cells[place]):
            if above := [n for n, text in top if n < number and not is_comment(text)]:
                warn(
                    f"the table is taken to begin on line {number}, since line "
                    f"{above[-1]} has no time in column {place + 1} of {len(names)}"
                )
            while not cells[-1].strip() and len(cells) > len(names):
                cells.pop()
            if len(cells) > len(names):
                warn(f"--columns names {len(names)} of {len(cells)} columns; the rest is ignored")
            return number, [*names, *[UNUSED] * (len(cells) - len(names))], delimiter
    raise InputError(
        f"--columns names {len(names)} columns, but no row has so many with a time in column "
        f"{place + 1}"
    )
