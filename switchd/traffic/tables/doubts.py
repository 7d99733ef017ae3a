"""Signs that a table does not mean what its names say."""

from bisect import bisect_left
from itertools import islice
from math import fsum, log
from operator import ge, gt, sub
from statistics import correlation, median_low

from switchd.core.errors import InputError, quote
from switchd.core.link.timetable import SECOND
from switchd.traffic.source import Warn
from switchd.traffic.tables.header import Layout
from switchd.traffic.tables.names import plain
from switchd.traffic.tables.rows import Batch
from switchd.traffic.tables.times import EPOCH_SECONDS, NUMBER, Times

_FEW_ROWS = 20
_TOTALS = ("total", "totals", "grandtotal", "sum", "average", "mean")


def refuse_day_numbers(arrivals: Times, first: int, last: int) -> None:
    """Refuse times that look like a spreadsheet's dates, saved as days since 1900."""
    name = arrivals.column.name
    names_unit = arrivals.column.names_unit or arrivals.has_units or name.startswith("frame.")
    in_doubt = arrivals.unit == SECOND and not names_unit and not plain(name).endswith("s")
    in_range = first > 40_000 * SECOND and last < min(55_000 * SECOND, first + 400 * SECOND)
    if in_doubt and in_range and arrivals.kind == NUMBER:
        raise InputError(
            f"the column {name} may hold a spreadsheet's day numbers; save them as dates like "
            "2026-12-20 09:30:00.250, or name the column time_s if they are seconds"
        )


def refuse_totals(batch: Batch, layout: Layout) -> None:
    """Refuse a last row that sums the others, and would pass for one large packet."""
    is_used = any(column.index == 0 for column in layout.found.values())
    if not is_used and plain(label := batch.columns[0][-1]) in _TOTALS:
        raise InputError(f"line {batch.lines[-1]}: the row {quote(label)} is no packet; remove it")


def warn_of_gaps(arrivals: Times, warn: Warn) -> None:
    """Warn if Wireshark's column Time seems to show the time since the packet before."""
    values = arrivals.values
    if (quarter := len(values) // 4) < 2:
        return
    often_goes_back = sum(map(gt, values, islice(values, 1, None))) > quarter
    # The gaps of steady traffic are all alike, so they need not go back.
    is_level = 0 < median_low(values[-quarter:]) <= median_low(values[1 : quarter + 1])
    if often_goes_back or (is_level and not values[0]):
        warn(
            f"{arrivals.column.name} {'often goes back' if often_goes_back else 'does not rise'}. "
            "That is harmless if the rows were sorted by another column; if it is the time since "
            "the packet before, export it again as seconds since the start"
        )


def warn_of_coarse_times(arrivals: Times, shortest_deadline: int, warn: Warn) -> None:
    """Warn of times in whole seconds or minutes, which turn steady traffic into bursts."""
    values = arrivals.values
    if len(values) < _FEW_ROWS or any(time % SECOND for time in values):
        return
    tick, unit = SECOND, "second"
    if not any(time % (60 * SECOND) for time in values):
        tick, unit = 60 * SECOND, "minute"
    if shortest_deadline <= 2 * tick and 2 * len(set(values)) <= len(values):
        warn(
            f"{arrivals.column.name} has only whole {unit}s, so the packets of each {unit} arrive "
            "at once. If they were really spread out, the link looks worse than it is; save the "
            "times with more digits"
        )


def may_be_finer_than_seconds(arrivals: Times) -> bool:
    """Say whether times are large whole numbers with no unit, as milliseconds would be."""
    if arrivals.column.names_unit or arrivals.has_units or arrivals.kind != NUMBER:
        return False
    is_large = 1000 * SECOND <= max(arrivals.values) < EPOCH_SECONDS * SECOND
    return is_large and not any(time % SECOND for time in arrivals.values)


def check_relative_deadlines(starts: Times, ends: Times, warn: Warn) -> None:
    """Refuse deadlines that are all but surely absolute, and warn if they may well be."""
    step = len(starts.values) // 2000 + 1
    arrivals, deadlines = starts.values[::step], ends.values[::step]
    if ends.unit is None and starts.unit is not None:
        deadlines = [value * starts.unit for value in deadlines]
    doubt = (
        f"the column {ends.column.name} looks absolute: it grows with the arrivals. "
        "A deadline counts from its packet's arrival. Say which is meant, with "
        "--deadlines absolute or --deadlines relative"
    )
    if _look_absolute(arrivals, deadlines):
        raise InputError(doubt)
    varied = min(len(set(arrivals)), len(set(deadlines))) > 3
    chance = min(max(2 / len(arrivals) ** 0.5, 0.3), 0.8)  # About two standard errors.
    if varied and all(map(gt, deadlines, arrivals)) and correlation(arrivals, deadlines) > chance:
        warn(f"{doubt}. It is read as relative")


def _look_absolute(arrivals: list[int], deadlines: list[int]) -> bool:
    """Say whether deadlines keep ahead of arrivals in a way that chance would hardly give."""
    count, ahead = len(arrivals), sum(map(ge, deadlines, arrivals))
    if count < 3 or max(arrivals) < 5 or ahead < 0.95 * count:
        return False
    gaps = sorted(map(sub, deadlines, arrivals))
    ordered = sorted(deadlines)
    edge = count // 20
    if 2 * (gaps[-1 - edge] - gaps[edge]) < ordered[-1 - edge] - ordered[edge]:
        return True
    if ahead < count:
        return False
    # The chance that every arrival would get a later deadline, were they dealt out at random.
    return fsum(log(1 - bisect_left(ordered, arrival) / count) for arrival in arrivals) < log(1e-3)
