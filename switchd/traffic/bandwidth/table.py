"""Finding the table in a link's log, and the columns to read in it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from switchd.core.errors import InputError, quote
from switchd.core.text.units import rate_unit, time_unit
from switchd.traffic.bandwidth.names import (
    LINKS,
    NONE,
    RATES,
    SHARE_UNITS,
    Pick,
    is_rate_unit,
    is_unit,
    with_unit,
)
from switchd.traffic.source import Warn
from switchd.traffic.tables.cells import split_unit
from switchd.traffic.tables.dates import is_timestamp
from switchd.traffic.tables.header import GIVEN, Layout, Naming
from switchd.traffic.tables.names import Column, plain
from switchd.traffic.tables.rows import ANY_DATE, SPACES, Table
from switchd.traffic.tables.split import (
    Line,
    Top,
    cells_of,
    is_comment,
    likeliest_header,
    possible_rows,
)


class Tool(NamedTuple):
    name: str
    columns: str  # Plain names that together tell its logs from others.
    unit: str


TOOLS = (
    Tool("speedtest-cli's", "sponsor distance download upload", "bit/s"),
    Tool("speedtest-cli's", "bytessent bytesreceived ping download upload", "bit/s"),
    Tool("Ookla Speedtest's", "type ping isp download upload", "B/s"),
    Tool("Ookla Speedtest's", "servername download upload downloadbytes uploadbytes", "B/s"),
    Tool("Lumos5G's", "seqnum nrstatus throughput", "Mbit/s"),
    Tool("LibreSpeed's", "servername address ping jitter download upload", "Mbit/s"),
    Tool("G-NetTrack's", "dlbitrate", "kbit/s"),
    Tool("G-NetTrack's", "ulbitrate", "kbit/s"),
)
_SPEEDTEST = "Server ID,Sponsor,Server Name,Timestamp,Distance,Ping,Download,Upload,Share,IP"

_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,'’]*([eE][+-]?\d+)?")
_WORD_AFTER_NUMBER = re.compile(r" (?<=\d ) *([%A-Za-zµμ][A-Za-z/]*)(?!\w)")
_TRAILING_COMMENT = re.compile(r'^([^#\d\n]*+\d[^#\n]*) # [^"\n]*$', re.MULTILINE)
_FAILED_TEST = re.compile(r"^(Cannot retrieve speedtest|ERROR: ).*", re.MULTILINE)
_UNIT_IN_TITLE = re.compile(r"(?<![\w/])[A-Za-z]+(?:/s(?:ec)?|ps)\b")

Row = tuple[int, list[str], str]  # Its line, its cells and their delimiter.


def tidied(blocks: Iterator[str], note: Warn) -> Iterator[str]:
    """Join each unit to its number, and drop speedtest-cli's errors and comments after rows."""
    for block in blocks:
        if "ERROR: " in block and (error := _FAILED_TEST.search(block)):
            note(f"a failed test is left out, and is not taken as an outage: {quote(error[0])}")
            block = _FAILED_TEST.sub("", block)
        text = _TRAILING_COMMENT.sub(r"\1", block) if " # " in block else block
        for word in filter(is_unit, set(_WORD_AFTER_NUMBER.findall(text))):
            text = re.sub(rf" (?<=\d ) *{word}(?![\w/])", word, text)
        yield text


class Log:
    """A log's table. `columns` has those to read: arrival, rate, download, delay and so on."""

    def __init__(self, top: Top, picks: dict[str, Pick]) -> None:
        self._picks = picks
        self._units: list[str] = []  # From a row below the header.
        self._titles: list[Line] = []
        self.has_header = True
        self.table = top.json_table(self._naming()) if top.is_json else self._find(top)
        layout = self.table.layout
        names = set(map(plain, layout.header))
        self.tool = next((tool for tool in TOOLS if names >= set(tool.columns.split())), None)
        self.columns = self._choose(layout, names)
        last = self.table.header_line - self.has_header
        titles = " ".join(text[:1000] for number, text in self._titles if number <= last)
        units = set(filter(is_rate_unit, _UNIT_IN_TITLE.findall(titles)))
        self.unit_in_title = units.pop() if len(units) == 1 else ""

    def _naming(self, header: list[str] | None = None) -> Naming:
        """Name the picked columns. Those picked by number have a name once there is a header."""
        pairs = []
        for role, (name, _) in self._picks.items():
            if name.isdecimal() and header and name not in header:
                if len(name) > 5 or not 0 < int(name) <= len(header):
                    raise InputError(f"--columns: there is no column {name}, of {len(header)}")
                pairs.append((role, header[int(name) - 1].strip()))
            elif name not in ("", NONE) and (header or not name.isdecimal()):
                pairs.append((role, name))
        return Naming(by_name=tuple(pairs), words=LINKS)

    def _find(self, top: Top) -> Table:
        row = next(filter(self._is_row, possible_rows(top.lines, ANY_DATE)), None)
        self._titles = [line for line in top.lines if row is None or line.number < row[0]]
        lines = [line for line in top.lines if line in self._titles or not is_comment(line.text)]
        found = likeliest_header(lines, self._naming(), self._is_header)
        if found and not (row and _is_remark(found, row, is_comment(dict(lines)[found[0]]))):
            number, header, delimiter = found
            below = next((line for line in top.lines if line.number > number), Line(0, ""))
            units = [cell.strip("()[] -") for cell in cells_of(below.text, delimiter)]
            is_units = any(map(is_unit, units)) or (below.number and not any(units))
            if is_units and not any(map(str.isdigit, below.text)):
                number, self._units = below.number, units
            return top.table(number, header, delimiter, self._naming(header))
        if row is None:
            raise InputError(
                "it is neither a Mahimahi trace, with a millisecond on each line, nor a log with a "
                "time and a rate on each; if it is, name them with --columns time=NAME,rate=NAME"
            )
        number, cells, delimiter = row
        while not cells[-1].strip() and len(cells) > (1 if self._picks else 2):
            cells.pop()
        if self._titles and not is_comment((above := self._titles[-1]).text):
            header = cells_of(above.text.strip().rstrip(",;|"), delimiter)
            if len(header) == len(cells) > 1 and any(map(_is_value, header[1:])):
                raise InputError(f"line {above.number}: {quote(header[0])} is not a time")
            if len(header) == len(cells) > 1 and all(is_rate_unit(c[1]) for c in (header, cells)):
                raise InputError(f"line {above.number}: {quote(header[0])} is not a rate")
            if len(cells) == 1:
                header, delimiter = [above.text.strip().strip('",;')], "\t"
            is_named = len(cells) > 1 or any(
                (column := self._naming().meaning_of(name)) and column.role in RATES
                for name in header
            )
            if len(header) == len(cells) and is_named:
                return top.table(above.number, header, delimiter, self._naming(header))
        header, self.has_header = _names_for(cells), False
        if is_rate_unit(unit := self._picks.get("rate", Pick("", "")).column):
            self._picks = self._picks | {"rate": Pick("", unit)}  # With no names, it is a unit.
        return top.table(number - 1, header, row[2], self._naming(header))

    def _is_row(self, row: Row) -> bool:
        _, cells, delimiter = row
        places = [int(n) - 1 for n, _ in self._picks.values() if n.isdecimal() and len(n) < 6]
        if len(places) > 1 and max(places) < len(cells):
            return sum(_is_value(cells[place]) for place in places) > 1
        first, second = (cell.strip() for cell in [*cells, "", ""][:2])
        is_alone = not "".join(cells[1:]).strip()
        follows = _is_value(second) or is_rate_unit(second) or second == "down"
        if delimiter not in ", " and re.search(r"\d", second):  # A slip, to be named later.
            follows = True
        return _is_speedtest(cells) or (_is_value(first) and (is_alone or follows))

    def _is_header(self, names: list[str], delimiter: str) -> bool:
        columns = list(map(self._naming().meaning_of, names[:200]))
        roles = {column.role for column in columns if column}
        if delimiter == SPACES and None in columns[:2] and len(roles) < 3:  # It may be a sentence.
            return False
        is_whole = roles & {*RATES} and (
            roles & {"arrival", "date"} or roles >= {"upload", "download"}
        )
        return bool(is_whole) and not any(map(_is_value, names))

    def _choose(self, layout: Layout, names: set[str]) -> dict[str, Column]:
        picks = {
            role.partition("_")[0].replace("time", "arrival"): x for role, x in self._picks.items()
        }
        found = {}
        for role, column in layout.found.items():
            name, unit = picks.get(role, Pick("", ""))
            is_extra = role in ("delay", "loss") and self.tool and role not in picks
            if name != NONE and role != "ignored" and not is_extra:
                found[role] = with_unit(column, unit or self._unit_of(column))
        plain_rate, upload, download = (found.pop(role, None) for role in RATES)
        rivals = [column for column in (plain_rate, upload) if column]
        if download and download.rank == GIVEN:
            rivals = rivals or [download]
        elif download and (not upload or upload.rank > download.rank):
            rivals.append(download)
        rivals.sort(key=lambda column: column.rank)
        is_moving = names & {"lat", "latitude"}
        if not rivals or (is_moving and plain(rivals[0].name) == "speed" and rivals[0].rank > 0):
            raise InputError(
                f"its header names no rate, but {', '.join(map(quote, layout.header[:12]))}; "
                "choose one with --columns time=NAME,rate=NAME:kbit"
            )
        found["rate"] = out = rivals[0]
        if len(rivals) > 1 and out.rank == rivals[1].rank:
            raise InputError(
                f"the columns {quote(out.name)} and {quote(rivals[1].name)} both give the rate; "
                "choose with --columns rate=NAME"
            )
        if not picks.get("rate", Pick("-", "")).column:  # A unit alone is for any direction.
            found["rate"] = out = with_unit(out, picks["rate"].unit)
        is_pair = download and (out.role == "upload" or GIVEN in (out.rank, download.rank))
        if download and is_pair and download.index != out.index:
            found["download"] = with_unit(download, download.unit_name or out.unit_name)
        for column in found.values():
            layout.refuse_duplicates(column.role)
        is_named = self.has_header or self.tool or any(name for name, _ in picks.values())
        if layout.unknown_names and not is_named:
            raise InputError(
                f"line {self.table.header_line + 1} has {len(layout.header)} cells and no header "
                "to say what they are; name them in order, as in "
                "--columns time,rate:kbit,loss:%,delay:ms, where a - passes over a column"
            )
        return found

    def _unit_of(self, column: Column) -> str:
        own, below = column.unit_name, "".join(self._units[column.index : column.index + 1])
        scales = {
            time_unit(u) or SHARE_UNITS.get(u.lower()) or rate_unit(u)
            for u in (own, below)
            if below and u
        }
        if len(scales) > 1:
            raise InputError(f"the column {quote(column.name)} has {quote(below)} below its name")
        return own or below


def _is_value(cell: str) -> bool:
    number, unit = split_unit(cell := cell.strip())
    if _NUMBER.fullmatch(number):
        return not unit or is_unit(unit)
    is_one = len(cell.split()) <= 3 and not re.search(r":\d\d\s+\d", cell)
    return cell[:1].isdigit() and is_timestamp(cell) and is_one


def _is_remark(header: Row, row: Row, is_commented: bool) -> bool:
    """Say whether a line only mentions a time and a rate, and is not the header of `row`."""
    beyond = filter(None, map(LINKS.meaning, header[1][len(row[1]) :]))
    is_too_wide = header[2] == SPACES and any(column.role in RATES for column in beyond)
    return header[0] < row[0] and (is_too_wide or (is_commented and header[2] != row[2]))


def _is_speedtest(cells: list[str]) -> bool:
    has_shape = 8 <= len(cells) <= 10 and is_timestamp(cells[3]) and not _is_value(cells[2])
    return has_shape and all(map(_is_value, [cells[0], *cells[4:8]]))


def _names_for(cells: list[str]) -> list[str]:
    """Name the cells of a row: a time and a rate, and then what their units tell."""
    if _is_speedtest(cells):
        return _SPEEDTEST.split(",")
    has_time = len(cells) > 1 and not is_rate_unit(cells[1].strip())
    names = ["time", "rate"] if has_time else ["rate"]
    for cell in cells[len(names) :]:
        unit = split_unit(cell)[1]
        name = "loss" if unit == "%" else "delay" if time_unit(unit) else ""
        name = "unit" if is_rate_unit(cell.strip()) else name
        names.append(name if name and name not in names else f"column {len(names) + 1}")
    return names
