"""A link whose capacity varies, from a Mahimahi trace (Netravali et al.).

Each line is a whole millisecond at which one packet can be sent, so each line is a slot. Equal
lines are several slots in that millisecond. After the last line the trace starts again.
"""

import re
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator, MutableSequence, Sequence
from pathlib import Path
from tempfile import SpooledTemporaryFile

from switchd.core.errors import InputError, quote
from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.traffic.source import lines_of, open_source
from switchd.traffic.trace import MAX_PACKETS

_WHOLE = re.compile(r"([0-9]{1,12})(\.0{0,2})?")  # Not 1.000, which may mean a thousand.
_PLAIN_LINES = re.compile(r"(?:[0-9]{1,12}\n|\n)*+")
_TWO_CELLS = re.compile(r"[^\s,;]+[\s,;]+[^\s,;].*")


class Link:
    def __init__(self, milliseconds: Sequence[int]) -> None:
        self._times = milliseconds
        self._period = milliseconds[-1]
        self.rate = len(milliseconds) * SECOND / (self._period * MILLISECOND)

    def slots_by(self, time: int) -> int:
        loops, within = divmod(time // MILLISECOND, self._period)
        return loops * len(self._times) + bisect_right(self._times, within)

    def time_of(self, slot: int) -> int:
        loops, line = divmod(slot, len(self._times))
        return (loops * self._period + self._times[line]) * MILLISECOND

    def slots_within(self, span: int, time: int, slot: int) -> int:
        return max(0, self.slots_by(time + span) - slot) if span else 0


def within_line_limit(blocks: Iterable[str], mark: str = "\n") -> Iterator[str]:
    """Yield the blocks, after checking that they do not have too many lines.

    Counting first is far quicker than parsing up to the limit. Each line has `mark` once.
    """
    lines, sizes = 0, []
    with SpooledTemporaryFile(2**25) as copy:
        for block in blocks:
            if (lines := lines + block.count(mark)) > MAX_PACKETS:
                raise InputError(f"a link trace has at most {MAX_PACKETS:,} lines")
            sizes.append(copy.write(block.encode(errors="surrogatepass")))
        copy.seek(0)
        for size in sizes:
            yield copy.read(size).decode(errors="surrogatepass")


def milliseconds_in(
    blocks: Iterable[str], first_line: int = 1, log_hint: str = "", around: str = ""
) -> Sequence[int]:
    """Read the text of a Mahimahi trace. The characters of `around` may surround a time."""
    times = array("q")
    for block in blocks:
        plain = list(map(int, block.split())) if _PLAIN_LINES.fullmatch(block) else []
        if plain and plain == sorted(plain) and (not times or times[-1] <= plain[0]):
            times.fromlist(plain)
        else:
            lines = (line.strip().strip(around) for line in lines_of([block]))
            _add(times, enumerate(lines, first_line), log_hint)
        first_line += block.count("\n")
    return _lasting(times)


def milliseconds_of(lines: Iterable[tuple[int, str]]) -> Sequence[int]:
    """Read the times of a Mahimahi trace from numbered lines."""
    _add(times := array("q"), lines, "")
    return _lasting(times)


def _add(times: MutableSequence[int], lines: Iterable[tuple[int, str]], log_hint: str) -> None:
    for number, line in lines:
        if not (text := line.strip()) or text.startswith("#"):
            continue
        if not (whole := _WHOLE.fullmatch(text)):
            hint = f"; {log_hint}" if log_hint and _TWO_CELLS.fullmatch(text) else ""
            raise InputError(
                f"line {number}: {quote(text)} is not a whole number of milliseconds{hint}"
            )
        times.append(int(whole[1]))
        if len(times) > 1 and times[-1] < times[-2]:
            raise InputError(f"line {number}: time goes back from {times[-2]} to {times[-1]}")


def _lasting(times: Sequence[int]) -> Sequence[int]:
    if not times or not times[-1]:
        raise InputError("a link trace must last at least 1 ms")
    return times


def read_link(path: Path) -> Link:
    with open_source(path) as source:
        blocks = within_line_limit(source.blocks(warn=lambda message: None))
        return Link(milliseconds_in(blocks, log_hint="give a bandwidth log to --bandwidth"))
