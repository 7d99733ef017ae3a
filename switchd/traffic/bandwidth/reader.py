"""Reading a bandwidth file. Its kind shows in its content, and all that is inferred is said."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from switchd.core.errors import InputError, quote
from switchd.core.link.bandwidth import MAHIMAHI_BYTES, Bandwidth, MahimahiBandwidth
from switchd.core.text.units import format_rate, format_time
from switchd.traffic.bandwidth.iperf import is_iperf, read_iperf
from switchd.traffic.bandwidth.names import Pick, parse_picks
from switchd.traffic.bandwidth.rates import Rates
from switchd.traffic.bandwidth.table import Log, tidied
from switchd.traffic.mahimahi import milliseconds_in, milliseconds_of, within_line_limit
from switchd.traffic.source import Warn, lines_of, name_of, open_source
from switchd.traffic.tables.cells import split_unit
from switchd.traffic.tables.split import Top

_MM_LINK = re.compile(r"\A# mahimahi mm-link|^\d+ # 1504$", re.MULTILINE)
_OPPORTUNITY = re.compile(r"(\d{1,15}) # (\d{1,9})\s*")
_BASE = re.compile(r"^# base timestamp: (\d{1,15})$", re.MULTILINE)
_AS_RATES = "--columns rate:kbit --bandwidth-step 1s"


class _Reading(NamedTuple):
    bandwidth: Bandwidth
    taken: list[str]  # What was inferred.
    other_way: str = ""  # How to choose another reading.


def read_bandwidth_file(
    path: Path,
    warn: Warn,
    decimal: str | None = None,
    encoding: str | None = None,
    columns: str | None = None,
    step: int | None = None,
) -> Bandwidth:
    """Read a Mahimahi trace, the output of iperf3 or mm-link, or a table of rates.

    `columns` is `--bandwidth-columns`, and `step` is `--bandwidth-step` in nanoseconds.
    """
    picks, notes = parse_picks(columns), list[str]()
    with open_source(path) as source:
        blocks = source.blocks(
            lambda message: None if "UTF-8" in message else notes.append(message), encoding, _is_log
        )
        try:
            bandwidth, taken, other_way = _read(blocks, picks, step, decimal, notes.append)
        except InputError as error:
            raise InputError(_for_links(str(error))) from None
    if taken:
        means = f"{format_rate(bandwidth.rate)} on average"
        if bandwidth.download:
            means += f" out and {format_rate(bandwidth.download.rate)} back"
        summary = f"{'; '.join(taken)}: {means}, over {format_time(bandwidth.period)}"
        notes.insert(0, f"{summary}; {other_way}" if other_way else summary)
    for note in dict.fromkeys(notes):
        warn(f"{name_of(path)}: {_for_links(note)}")
    return bandwidth


def _for_links(message: str) -> str:
    """Make the table reader's advice name `--bandwidth-columns`, and not `--columns`."""
    return message.replace("--columns", "--bandwidth-columns")


def _is_log(text: str) -> bool:
    try:
        return Log(Top(iter([text])), {}).has_header
    except InputError:
        return False


def _read(
    blocks: Iterator[str], picks: dict[str, Pick], step: int | None, decimal: str | None, note: Warn
) -> _Reading:
    first = "".join(islice(blocks, 2))
    blocks = within_line_limit(chain([first], blocks), " # " if _MM_LINK.search(first) else "\n")
    if is_iperf(first) or _MM_LINK.search(first):
        wanted = picks.pop("rate").column.lower() if is_iperf(first) and "rate" in picks else ""
        for option, is_given in (("--columns", picks), ("--bandwidth-step", step)):
            if is_given:
                note(f"{option} changes nothing: it is for tables")
        if is_iperf(first):
            return _from_iperf(first, blocks, wanted, note)
        return _Reading(_from_mm_link(first, blocks), ["it is read as a log of mm-link"])
    top = Top(tidied(blocks, note))
    log = Log(top, picks)
    line = log.table.header_line
    is_bare = not log.has_header and len(log.table.layout.header) == 1
    if (
        is_bare
        and not picks
        and not step
        and not any(_has_unit(t) for n, t in top.lines if n > line)
    ):
        return _from_mahimahi(top.after(line), line, bool(log.unit_in_title))
    rates = Rates(log, step, decimal, note)
    return _Reading(rates.read(), rates.taken, rates.other_way)


def _has_unit(text: str) -> bool:
    return not text.startswith("#") and bool(split_unit(text.strip().strip('",;'))[1])


def _from_iperf(top: str, blocks: Iterator[str], wanted: str, note: Warn) -> _Reading:
    links = read_iperf(top, blocks, note)
    if wanted and wanted not in links:
        raise InputError(f"--columns: iperf3 measured {' and '.join(links)}, not {quote(wanted)}")
    direction = wanted or max(links)
    link, taken = links[direction], f"the log is iperf3's, and its {direction} is the link"
    if len(links) > 1 and direction == "upload":
        link.download = links["download"]
        taken = "the log is iperf3's; its upload is the way out and its download the way back"
    other_way = "--columns rate=download sends on that" if link.download else ""
    return _Reading(link, [taken], other_way)


def _from_mm_link(top: str, blocks: Iterator[str]) -> Bandwidth:
    def opportunities() -> Iterator[tuple[int, str]]:
        base = int(found[1]) if (found := _BASE.search(top)) else None
        for number, line in enumerate(lines_of(blocks), 1):
            if (found := _OPPORTUNITY.fullmatch(line)) and line.endswith("\n"):
                if not 1500 <= int(found[2]) <= MAHIMAHI_BYTES:
                    raise InputError(f"line {number}: mm-link offers 1,504 bytes, not {found[2]}")
                base = int(found[1]) if base is None else base
                yield number, str(int(found[1]) - base)

    return MahimahiBandwidth(milliseconds_of(opportunities()))


def _from_mahimahi(blocks: Iterator[str], line: int, names_unit: bool) -> _Reading:
    """Read a column of bare numbers as a Mahimahi trace, and say so if they may be rates."""
    try:
        times = milliseconds_in(blocks, line + 1, around='",;')
    except InputError as error:
        if not str(error).startswith("line"):
            raise
        raise InputError(
            f"{error}, so it is no Mahimahi trace and looks like rates; to read it so, give their "
            f"unit and the length of a row, as in {_AS_RATES}"
        ) from None
    is_short = 1 < len(times) < 100 and times[0] > 0
    is_slow = times[-1] >= 100 * len(times)
    is_level = len(times) > 1 and times[0] == times[-1]
    return _Reading(
        MahimahiBandwidth(times),
        ["it is read as a Mahimahi trace"] if is_short or is_slow or is_level or names_unit else [],
        f"if these are rates, give their unit and the length of a row, as in {_AS_RATES}, for a "
        f"mean of {format_rate(1000 * fmean(times))}",
    )
