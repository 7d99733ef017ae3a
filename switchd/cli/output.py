"""Results go to standard output as a table, JSON or CSV; all else goes to standard error."""

import csv
import json
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import StrEnum
from io import StringIO
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Annotated, Any, TextIO
from unicodedata import combining, east_asian_width

import typer

from switchd.core.text.escaping import csv_cell, printable

if TYPE_CHECKING:
    from switchd.lab.flow_table import FlowTable

WIDTH = 80
_NOT_TEXT = [".xlsx", ".xls", ".ods", ".parquet", ".pcap", ".pcapng", ".zip", ".zst", ".xz", ".bz2"]

Rows = Sequence[Mapping[str, object]]


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


FormatOption = Annotated[Format, typer.Option("--format", help="Print the result in this form.")]


def note(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def warn_if_misnamed(path: Path, kind: str, *also_wrong: str) -> None:
    """Warn if a file that is written as plain text has the name of another format."""
    if path.suffix.lower() in (*_NOT_TEXT, *also_wrong):
        warn(f"{path} is written as plain {kind}, although its name ends in {path.suffix}")


def warn(message: str) -> None:
    note(f"warning: {message}")


def print_result(format: Format, document: object, rows: Rows) -> None:
    """Print the whole `document` as JSON, or its `rows` as CSV or a table."""
    if format is Format.JSON:
        print(json.dumps(document, indent=2, allow_nan=False))
    elif format is Format.CSV:
        print_csv(rows)
    else:
        print_table(rows)


def totals_rows(status: Mapping[str, Any], prefix: str = "") -> list[dict[str, object]]:
    """Return a port's totals as rows, from a document shaped like `/v1/port`."""
    tallies = {key: status[key] for key in ("received", "transmitted", "pending")}
    tallies |= {f"dropped: {reason}": tally for reason, tally in status["dropped"].items()}
    if status.get("lost", {}).get("packets"):
        tallies["lost on the wire"] = status["lost"]
    return [{"totals": prefix + name, **tally} for name, tally in tallies.items()]


def print_csv(rows: Rows, file: TextIO | None = None) -> None:
    """Print rows as CSV. A cell that a row does not have is left empty."""
    if keys := list(dict.fromkeys(key for row in rows for key in row)):
        print(_csv_line(keys), file=file)
    for row in rows:
        print(_csv_line([row.get(key) for key in keys]), file=file)


def _csv_line(cells: Sequence[object]) -> str:
    # Some versions of Python quote only the line breaks that are in the writer's line ending.
    csv.writer(line := StringIO(), lineterminator="\r\n").writerow(map(csv_cell, cells))
    return line.getvalue().removesuffix("\r\n")


def print_prose(*paragraphs: str) -> None:
    for paragraph in paragraphs:
        # A number stays with its unit.
        text = re.sub(r"(?<=\d) (?=[kMGTmµn]?(?:bit/s|B|s)\b)", "\0", printable(paragraph))
        text = fill(
            text, WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
        print(text.replace("\0", " "))


def print_table(rows: Rows, fit: bool = False) -> None:
    """Print rows in aligned columns. No cell is cut or wrapped, so it survives a pipe.

    With `fit`, a table that is too wide becomes several, each with the first column.
    """
    if not rows:
        return
    columns = _columns(rows)
    for index, part in enumerate(_parts(columns) if fit else [columns]):
        if index:
            print()
        print("\n".join(_lines(part)))


def print_flows(table: "FlowTable") -> None:
    """Print the table of flows. Names that would make it too wide go above their rows."""
    if not table.rows:
        return
    lines = _lines(_columns([{"flow": row.flow} | row.cells for row in table.rows], left="flow"))
    if max(map(_width, lines)) > WIDTH:
        heading, *figures = _lines(_columns([row.cells for row in table.rows]))
        lines, last = [f"  {heading}"], None
        for row, line in zip(table.rows, figures, strict=True):
            if row.flow != last:
                lines.append(printable(last := row.flow))
            lines.append(f"  {line}")
    print("\n".join(lines))
    if table.remarks:
        print_prose("", *table.remarks)


def _lines(columns: list[list[str]]) -> list[str]:
    return ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]


def _columns(rows: Rows, left: str | None = None) -> list[list[str]]:
    """Pad the cells, under their headings. Numbers go to the right, but for the column `left`."""
    columns = []
    for key in rows[0]:
        # A heading that begins with a space is a user's own text.
        heading = printable(key[1:]) if key.startswith(" ") else printable(key).replace("_", " ")
        cells = [heading, *(_cell(row[key]) for row in rows)]
        numeric = key != left and all(cell[:1].isdigit() or cell == "-" for cell in cells[1:])
        width = max(map(_width, cells))
        pads = [" " * (width - _width(cell)) for cell in cells]
        columns.append([p + c if numeric else c + p for c, p in zip(cells, pads, strict=True)])
    return columns


def _parts(columns: list[list[str]]) -> list[list[list[str]]]:
    """Split columns into as few even tables as fit, or one if the first column is too wide."""
    first, rest = columns[:1], columns[1:]
    if sum(_width(column[0]) + 2 for column in first) <= WIDTH * 2 // 3:
        for count in range(1, len(rest) + 1):
            step = -(-len(rest) // count)
            parts = [first + rest[start : start + step] for start in range(0, len(rest), step)]
            if all(sum(_width(column[0]) + 2 for column in part) <= WIDTH + 2 for part in parts):
                return parts
    return [columns]


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        if value and not 0.01 <= abs(value) < 1e15:
            return f"{value:.4g}"
        return f"{value:,.4f}".rstrip("0").rstrip(".")
    return printable(str(value))


def _width(text: str) -> int:
    return sum(2 if east_asian_width(c) in "WF" else not combining(c) for c in text)


@contextmanager
def progress(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Show a progress bar if on a terminal. Yields a function that takes the count done."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def stages() -> Iterator[Callable[[str, float], None]]:
    """Show one bar for several stages. Yields a function that takes the stage and the share."""
    if not sys.stderr.isatty():
        yield lambda stage, share: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    label = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), label)
    with Progress(*columns, console=Console(stderr=True, soft_wrap=True), transient=True) as bar:
        task = bar.add_task("", total=1)
        yield lambda stage, share: bar.update(task, description=printable(stage), completed=share)
