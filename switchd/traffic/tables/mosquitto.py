"""What mosquitto_sub prints: JSON with `%j` and `%J`, or text such as `%U %t %p`."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain
from math import ceil
from typing import NamedTuple

from switchd.core.errors import InputError
from switchd.protocol.limits import MAX_MESSAGE_BYTES
from switchd.traffic.source import Warn, lines_of
from switchd.traffic.tables.header import Layout, Naming
from switchd.traffic.tables.names import meaning, role_of
from switchd.traffic.tables.rows import SPACES, Table, in_batches

TEXT_COLUMNS = ("tst", "topic", "payload")

_BEFORE_PAYLOAD = re.compile(
    r'(\{"tst":.*?,"payloadlen":\d+(?:,"mid":\d+)?(?:,"properties":\{.*?\})?),"payload":'
)
_COLOUR = r"(?: |\x1b\[[\d;]*m)*+"  # -F can write colour codes, and pad its fields.
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x1a\x80-\x9f]")
_CLOCK_DIGITS = 8  # A clock's reading has at least so many characters, and few numbers do.


class Form(NamedTuple):
    pattern: re.Pattern[str]  # With a group for each cell.
    delimiter: str
    time_group: int
    shortest_time: int


def has_lengths(text: str) -> bool:
    """Say whether the text begins with a JSON line that gives its payload's length."""
    return bool(_BEFORE_PAYLOAD.match(text.lstrip()))


def without_payloads(blocks: Iterator[str], first_line: int, warn: Warn) -> Iterator[str]:
    """Cut the payload off each JSON line, since it may be binary, cut short or no valid JSON."""
    others, first, number = first_line - 1, 1, first_line
    for block in blocks:
        lines = []
        for line in lines_of([block]):
            if found := _BEFORE_PAYLOAD.match(line):
                line = found[1] + "}\n"
            elif not line.lstrip().startswith("{") or not line.rstrip().endswith("}"):
                line, others, first = "\n", others + 1, first if others else number
            lines.append(line)
            number += 1
        yield "".join(lines)
    if others:
        warn(
            f"{others:,} lines hold no whole message, the first being line {first}. With -F %J, "
            "mosquitto_sub leaves an empty line for each payload that is not JSON; -F %j keeps all"
        )


def is_message(line: str) -> bool:
    """Say whether a line is a clock's time, a topic and a payload."""
    if not (form := form_of(line, TEXT_COLUMNS)) or not (found := form.pattern.match(line)):
        return False
    return len(found[1]) >= _CLOCK_DIGITS and "/" in found[2] and not found[2][0].isdigit()


def form_of(line: str, names: Sequence[str]) -> Form | None:
    """Find how to cut up a row that ends in a payload or a topic, if its cells are not quoted."""
    roles = list(map(role_of, names))
    if roles[-1] not in ("payload", "topic") or "arrival" not in roles or len(roles) > 100:
        return None
    for between in ("\t", " | ", " : ", " ; ", " - ", *" ;|,"):
        gap, delimiter, mark = re.escape(between), between[0], "" if between == "," else ","
        day = "" if "date" in roles else r"\d{4}-\d\d-\d\d[T ]"
        time = rf"\[?((?:{day})?\d[\d.:{mark}]*+(?<!,)Z?(?:[+-]\d\d:?\d\d)?)[\]\xa0]?"
        cells = (time if role == "arrival" else rf'([^"{delimiter}\n]*+)' for role in roles[:-1])
        pattern = re.compile(_COLOUR + f"{gap}{_COLOUR}".join(cells) + f"(?:{gap}|$)(.*)")
        if (found := pattern.match(line)) and line.endswith(between, 0, found.start(len(roles))):
            place = roles.index("arrival") + 1
            least = _CLOCK_DIGITS if len(found[place]) >= _CLOCK_DIGITS else 1
            return Form(pattern, delimiter, place, least)
    return None


def text_table(lines: Iterator[str], first_line: int, names: Sequence[str], warn: Warn) -> Table:
    """Read rows whose last cell is the rest of the line. A payload may span further lines."""
    form = form_of(first := next(lines), names)
    assert form
    pattern, delimiter, place, least = form
    last = meaning(names[-1])
    payload = last if last and last.role == "payload" else None

    binary: list[str] = []

    def finished(cells: list[str]) -> list[str]:
        text = cells[-1].removesuffix("\x1b[0m")
        if delimiter != SPACES:  # It may have been through a spreadsheet.
            text = text.rstrip(delimiter)
            if len(text) > 1 and text[0] == text[-1] == '"':
                text = text[1:-1].replace('""', '"')
        if payload:
            binary.extend(_CONTROL.findall(text)[:1])
            text = str(ceil(len(text.encode(errors="replace")) * payload.scale))
        return [*cells[:-1], text]

    def rows() -> Iterator[tuple[int, list[str]]]:
        begun, cells, joined = 0, list[str](), list[int]()
        for number, line in enumerate(chain([first], lines), first_line):
            if (found := pattern.match(line)) and len(found[place]) >= least:
                if cells:
                    yield begun, finished(cells)
                begun, cells = number, list(found.groups())
            elif line.strip() and not line.startswith("#"):
                if not (payload and cells) or len(cells[-1]) > MAX_MESSAGE_BYTES:
                    raise InputError(f"line {number} is not {', '.join(names)}")
                cells[-1] += "\n" + line.removesuffix("\n")
                joined.append(number)
        yield begun, finished(cells)
        if binary:
            warn(f"{len(binary):,} payloads are not text, so their sizes are rough; use -F %j")
        if joined:
            warn(
                f"{len(joined):,} lines have no time, the first being line "
                f"{joined[0]}, and count as more of the payload above them"
            )

    header = [*names[:-1], "payloadlen" if payload else names[-1]]
    return Table(Layout(header, Naming()), first_line, delimiter, in_batches(rows()))


def reading_doubt(lines: list[str]) -> str:
    """Say how lines that no `--columns` describes are read, and what else they may be."""
    rows = (form.pattern.match(line) for line in lines if (form := form_of(line, TEXT_COLUMNS)))
    ends = [row[3].strip() for row in rows if row]
    doubt = "its lines are read as a time, a topic and the payload's text, as from -F '%U %t %p'"
    if all(map(str.isdecimal, ends)):
        return f"{doubt}; if the numbers are lengths, give --columns time,topic,size"
    if all(re.fullmatch("([0-9a-fA-F]{2})*", end) for end in ends):
        return f"{doubt}; if that is in hexadecimal, give --columns time,topic,payload_hex"
    return f"{doubt}; for other fields, give --columns as in time,qos,topic,payload"
