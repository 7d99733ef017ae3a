"""The packets that no schedule can send in time, and whether an outage is the cause."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from itertools import repeat
from math import inf
from typing import Any

from switchd.core.link.kinds import ByteLink
from switchd.lab.conditions import Conditions
from switchd.traffic.trace import Trace


def unsendable_packets(
    trace: Trace, conditions: Conditions, margins: list[int]
) -> tuple[Counter[str], Counter[str]]:
    """Count by flow the packets too large for their deadlines, and those within an outage."""
    in_outage = set(_rows_in_outages(trace, conditions))
    too_slow = (row for row in _rows_too_large(trace, conditions, margins) if row not in in_outage)
    flows = trace.flows
    return Counter(flows[row] for row in too_slow), Counter(flows[row] for row in sorted(in_outage))


def _rows_in_outages(trace: Trace, conditions: Conditions) -> list[int]:
    link = conditions.link
    if link is None or not (link.bandwidth.varies or conditions.changes):
        return []
    starts, ends = _recorded_outages(conditions, link)
    replaced = min((c.slot for c in conditions.changes if c.bandwidth), default=inf)
    before, rows = link.supply().before, []
    for row, (arrival, deadline) in enumerate(zip(trace.arrivals, trace.deadlines, strict=True)):
        end, latest = arrival + deadline, bisect_right(starts, arrival)
        is_recorded = latest > 0 and end <= ends[latest - 1]
        # A slow link also has gaps between its bytes, so the rate must be 0 too.
        if deadline and (
            is_recorded
            or (
                end <= replaced
                and not link.bandwidth.rate_at(conditions.start_of(end) - 1)
                and before(end) == before(arrival)
            )
        ):
            rows.append(row)
    return rows


def _recorded_outages(conditions: Conditions, link: ByteLink) -> tuple[list[int], list[float]]:
    """Return the first slot of each outage, and the slot after its last."""
    starts: list[int] = []
    ends: list[float] = []
    up, rate = True, link.bandwidth.rate
    for change in conditions.changes:
        up = up if change.up is None else change.up
        rate = rate if change.bandwidth is None else change.bandwidth.rate
        if up and rate and len(ends) < len(starts):
            ends.append(change.slot)
        elif not (up and rate) and len(ends) == len(starts):
            starts.append(change.slot)
    return starts, [*ends, inf]


def _rows_too_large(trace: Trace, conditions: Conditions, margins: list[int]) -> Iterator[int]:
    """Find the packets that would expire even with the byte link to themselves."""
    if conditions.link is None or any(change.bandwidth for change in conditions.changes):
        return
    before, size_of = conditions.link.supply().before, conditions.link.size_of
    sizes: Any = trace.sizes or ()
    rows = zip(trace.arrivals, trace.deadlines, margins or repeat(0), sizes, strict=False)
    for row, (arrival, deadline, margin, size) in enumerate(rows):
        end = arrival + max(0, deadline - margin)
        if deadline and size_of(size) > before(end) - before(arrival):
            yield row
