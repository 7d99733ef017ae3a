"""Measuring a trace's load over its busy time. A mean over all of it hides long silences."""

from itertools import islice
from operator import sub

from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.traffic.scans import busy_time
from switchd.traffic.source import Warn
from switchd.traffic.timing import Traffic
from switchd.traffic.trace import Trace

CHOSEN_LOAD = 1.5

_DAY = 86_400 * SECOND
_LEAST_JUMP = 10 * SECOND


def busy_slots(trace: Trace) -> int:
    """Count the slots in which some packet is within its deadline, up to the trace's span."""
    return min(busy_time(trace.arrivals, trace.deadlines), trace.span)


def overloading_slot(traffic: Traffic) -> int:
    """Return a slot length that overloads the link by half while packets are waiting.

    Idle gaps are left out, so that a jump in the clock does not thin the load. It is no longer
    than the shortest deadline, or that class could never be sent.
    """
    packets = sorted(zip(traffic.arrivals, traffic.deadlines, strict=True))
    busy = busy_time((packet[0] for packet in packets), (packet[1] for packet in packets))
    shortest = min(filter(None, traffic.deadlines), default=MILLISECOND)
    length = min(round(CHOSEN_LOAD * busy / (len(traffic.arrivals) or 1)) or shortest, shortest)
    return int(length - length % 10 ** max(0, len(str(length)) - 2))


def warn_of_jump(arrivals: list[int], warn: Warn) -> None:
    """Warn of a gap that dwarfs the usual ones, and that lasts a day or most of the trace."""
    times = sorted(arrivals)
    gaps = list(map(sub, islice(times, 1, None), times))
    longest = max(gaps, default=0)
    if longest < _LEAST_JUMP or (longest < _DAY and 2 * longest < times[-1] - times[0]):
        return
    usual = sorted(filter(None, gaps))
    if longest > 100 * usual[(len(usual) - 1) // 2]:
        warn(
            f"the clock jumps by {format_gap(longest)} after packet {gaps.index(longest) + 1:,}, "
            "or the link is silent for that long; the mean load counts that gap"
        )


def format_gap(length: int) -> str:
    for unit, size in (("years", 365.25 * _DAY), ("days", _DAY), ("hours", 3600 * SECOND)):
        if length >= 2 * size:
            return f"{length / size:,.1f} {unit}"
    return f"{length / SECOND:,.1f} s"
