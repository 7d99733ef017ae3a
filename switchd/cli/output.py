"""Results go to standard output as a table, JSON or CSV; all else goes to standard error."""

import csv
import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import StrEnum
from typing import Annotated, Any, TextIO
from unicodedata import combining, east_asian_width

import typer

from switchd.core.text import csv_cell, printable

Rows = Sequence[Mapping[str, object]]


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


FormatOption = Annotated[Format, typer.Option("--format", help="How to print the result.")]


def note(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    note(f"warning: {message}")


def print_result(format: Format, document: object, rows: Rows) -> None:
    """The whole `document` as JSON, or its `rows` as CSV or a table."""
    if format is Format.JSON:
        print(json.dumps(document, indent=2, allow_nan=False))
    elif format is Format.CSV:
        print_csv(rows)
    else:
        print_table(rows)


def totals_rows(status: Mapping[str, Any], prefix: str = "") -> list[dict[str, object]]:
    """A port's books, from a document shaped like `/v1/port`."""
    tallies = {key: status[key] for key in ("received", "transmitted", "pending")}
    tallies |= {f"dropped: {reason}": tally for reason, tally in status["dropped"].items()}
    return [{"totals": prefix + name, **tally} for name, tally in tallies.items()]


def print_csv(rows: Rows, file: TextIO | None = None) -> None:
    writer = csv.writer(file or sys.stdout, lineterminator="\n")
    if rows:
        writer.writerow(rows[0])
    writer.writerows(map(csv_cell, row.values()) for row in rows)


def print_table(rows: Rows) -> None:
    """Plain aligned columns: nothing is cut or wrapped, so the output survives a pipe."""
    if not rows:
        return
    columns = []
    for key in rows[0]:
        cells = [key.replace("_", " "), *(_cell(row[key]) for row in rows)]
        numeric = all(cell[:1].isdigit() or cell == "-" for cell in cells[1:])
        width = max(map(_width, cells))
        pads = [" " * (width - _width(cell)) for cell in cells]
        columns.append([p + c if numeric else c + p for c, p in zip(cells, pads, strict=True)])
    for line in zip(*columns, strict=True):
        print("  ".join(line).rstrip())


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
    """A bar on a terminal, and nothing elsewhere. Yields a function that takes the count done."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)
