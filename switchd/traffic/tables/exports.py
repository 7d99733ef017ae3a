"""The text that Wireshark and tshark write, which is not always proper CSV."""

import csv
import re
from collections.abc import Iterator
from typing import Any

from switchd.core.errors import InputError
from switchd.traffic.source import lines_of
from switchd.traffic.tables.header import Layout, Naming
from switchd.traffic.tables.rows import ISO_DATE, SPACES, Batch, Table, in_batches, with_whole_dates

# A line of `tshark -r FILE`: the number, the time, the two ends, the protocol, length and summary.
_SUMMARY = re.compile(
    r"\s*\d+\s+((?:[\d/-]{8,10} )?-?[\d:]+[.,]\d+)Z?\s+(?:(\S.{0,80}?)\s+)?(?:→|->)"
    r"\s+(\S+ \(RA\)|\S*)\s+(\S.{0,30}?)\s+(\d+)(?:\s+(.*))?$"
)

_SUMMARY_HEADER = ["time", "source", "destination", "protocol", "length", "info"]
_REMARKS = ("#", "Running as user", "Capturing on")
_BARE_COMMA = re.compile(",(?! )")
_FIELD_OF_A_LAYER = re.compile(r"(?!frame|_ws)\w+\.\w")
_COUNT = re.compile(r"\d+ packets? (captured|dropped).*")


def summary_cells(line: str) -> list[str] | None:
    """Split a line of tshark's summary into cells. Only its start is matched, for speed."""
    found = _SUMMARY.match(line[:400].rstrip())
    return [cell or "" for cell in found.groups()] if found else None


def summary_table(lines: Iterator[str], first_line: int) -> Table:
    def rows() -> Iterator[tuple[int, list[str]]]:
        for number, line in enumerate(lines, first_line):
            if cells := summary_cells(line):
                yield number, cells
            elif not _is_remark(line):
                raise InputError(f"line {number} is not a line of tshark's summary")

    return Table(Layout(_SUMMARY_HEADER, Naming()), first_line, SPACES, in_batches(rows()))


def _is_remark(line: str) -> bool:
    return not line.strip() or line.startswith(_REMARKS) or bool(_COUNT.match(line))


def batches(
    blocks: Iterator[str], header_line: int, header: list[str], delimiter: str, layout: Layout
) -> Iterator[Batch]:
    """Read an export, one packet to a line. Its summaries may hold bare commas and quotes."""
    width = max(index for index, name in enumerate(header) if name.strip()) + 1
    ends_in_summary = "info" in layout.found and layout.found["info"].index == width - 1
    # tshark parts the values of a field that a packet has twice with a comma, and no space.
    may_repeat = delimiter == "," and any(map(_FIELD_OF_A_LAYER.match, header))
    quoting = csv.QUOTE_NONE if delimiter == "\t" else csv.QUOTE_MINIMAL
    ways: list[dict[str, Any]] = [
        {"strict": True},
        {"strict": True, "escapechar": "\\"},
        {"strict": not ends_in_summary, "quoting": quoting},
    ]

    def cells(number: int, line: str) -> list[str]:
        form: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": True}
        form["quotechar"] = "'" if line.startswith("'") else '"'
        for way in ways:
            try:
                row = next(csv.reader([line], **form, **way))
            except csv.Error:
                continue
            if len(row) > len(header) and may_repeat and len(_BARE_COMMA.findall(line)) >= width:
                continue  # The extra cells need not be the summary's, so the others may be shifted.
            if ends_in_summary and len(row) > width:
                return [*row[: width - 1], f"{delimiter} ".join(row[width - 1 :])]
            if not "".join(row[width:]).strip():
                return (row + [""] * width)[: len(header)]
        raise InputError(
            f"line {number} does not have the header's {width} cells. A field may have several "
            "values, as in a tunnel; give tshark -E quote=d, so that they stay in one cell"
        )

    def rows() -> Iterator[tuple[int, list[str]]]:
        lines = lines_of(with_whole_dates(block, delimiter, ISO_DATE) for block in blocks)
        for number, line in enumerate(lines, header_line + 1):
            if not _is_remark(line):
                row = cells(number, line.rstrip("\n"))
                if row[:width] != header[:width] and "".join(row).strip():
                    yield number, row + [""] * (len(header) - len(row))

    return in_batches(rows())
