"""What happened in each step of time of a run, in memory that does not grow with the trace.

Steps lie between rising slots called `edges`. A packet's delay or miss counts in the step in which
it came to the port, so that what an outage did stands where the outage was.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate, count, pairwise
from typing import Any

from switchd.core.link.timetable import SECOND
from switchd.core.packet import DropReason, Packet
from switchd.lab.conditions import Conditions
from switchd.lab.link_history import LinkHistory
from switchd.traffic.trace import Trace

MOST_STEPS = 150  # From the first arrival to the last.
MOST_CHANGES = 500  # Of a link with more changes, only the outages that cross an edge are found.


def edges_for(trace: Trace) -> list[int]:
    """Lay steps of a round length over the arrivals, and ever longer ones to the last deadline."""
    lengths = (digit * 10**power for power in count() for digit in (1, 2, 5))
    length = next(length for length in lengths if length * MOST_STEPS >= trace.span)
    first, last = (trace.arrivals[0], trace.arrivals[-1]) if len(trace) else (0, 0)
    edges, end = [first - first % length], trace.end
    while edges[-1] <= end:
        after_arrivals = max(0, edges[-1] - last)
        edges.append(edges[-1] + length * (1 + 2 * after_arrivals // (length * MOST_STEPS)))
    return edges


class _Level:
    """An amount that rises and falls, such as the packets that are pending."""

    def __init__(self, steps: int) -> None:
        self._change, self._area = [0] * steps, [0] * steps

    def add(self, step: int, amount: int, slots_left: int) -> None:
        self._change[step] += amount
        self._area[step] += amount * slots_left

    def means(self, edges: Sequence[int], runs: int) -> list[float]:
        levels = accumulate(self._change, initial=0)
        return [
            (level + area / (end - start)) / runs
            for (start, end), level, area in zip(pairwise(edges), levels, self._area, strict=False)
        ]


class _Flow:
    def __init__(self, steps: int) -> None:
        self.packets, self.delivered, self.in_time = [0] * steps, [0] * steps, [0] * steps
        self.delay = [0.0] * steps  # The sum over those delivered.


class Timeline:
    """Watches the runs of one scheduler. Only the given flows are followed one by one."""

    def __init__(self, trace: Trace, edges: list[int], flows: Iterable[str]) -> None:
        self._edges, steps = edges, len(edges) - 1
        self._offered, self._gain = [0] * steps, [0.0] * steps
        self._packets, self._bytes = _Level(steps), _Level(steps)
        arrival_steps = bisect_right(edges, trace.arrivals[-1]) if len(trace) else 0
        self._flows = {flow: _Flow(arrival_steps) for flow in flows}
        self._last_busy = max(0, arrival_steps - 1)  # The last step with an arrival or a send.
        self._last_drop = 0

    def admitted(self, packet: Packet) -> None:
        step = self._count(packet, 1, packet.arrival, 0)
        self._offered[step] += packet.remaining
        if (flow := self._flows.get(packet.flow)) is not None:
            flow.packets[step] += 1

    def transmitted(self, packet: Packet, slot: int) -> None:
        step = self._count(packet, -1, slot, 1)
        self._gain[step] += packet.weight
        self._last_busy = max(self._last_busy, step)

    def dropped(self, packet: Packet, reason: DropReason, slot: int) -> None:
        step = self._count(packet, -1, slot, reason in ("expired", "aqm"))
        self._last_drop = max(self._last_drop, step)

    def delivered(self, packet: Packet, delay: float, in_time: bool) -> None:
        if (flow := self._flows.get(packet.flow)) is not None:
            step = bisect_right(self._edges, packet.arrival) - 1
            flow.delivered[step] += 1
            flow.in_time[step] += in_time
            flow.delay[step] += delay

    def _count(self, packet: Packet, sign: int, slot: int, at_its_end: int) -> int:
        """Add a packet to the backlog or take it out, in this slot. Returns the slot's step."""
        step = bisect_right(self._edges, slot) - 1
        slots_left = self._edges[step + 1] - slot - at_its_end
        self._packets.add(step, sign, slots_left)
        self._bytes.add(step, sign * packet.remaining, slots_left)
        return step

    def _steps_used(self) -> int:
        """Count the steps worth showing. Waiting for a far deadline adds at most a quarter."""
        edges, busy = self._edges, self._last_busy
        limit = edges[busy + 1] + (edges[busy + 1] - edges[0]) // 4
        return 1 + max(busy, min(self._last_drop, bisect_right(edges, limit) - 1))

    def gain(self, runs: int) -> list[float]:
        """Return the weight that a mean run had sent before each edge."""
        return [gain / runs for gain in accumulate(self._gain, initial=0.0)]

    def result(self, runs: int) -> dict[str, Any]:
        """Return a mean run's figures for each step. A flow's steps end with the arrivals."""
        return {
            "steps_used": self._steps_used(),
            "offered": [amount / runs for amount in self._offered],
            "backlog_packets": self._packets.means(self._edges, runs),
            "backlog_bytes": self._bytes.means(self._edges, runs),
            "flows": {name: _flow_result(flow, runs) for name, flow in self._flows.items()},
        }


def _flow_result(flow: _Flow, runs: int) -> dict[str, Any]:
    return {
        "packets": [packets / runs for packets in flow.packets],
        "missed": [(a - b) / runs for a, b in zip(flow.packets, flow.in_time, strict=True)],
        "delay": [a / b if b else None for a, b in zip(flow.delay, flow.delivered, strict=True)],
    }


def cut_to_use(results: list[dict[str, Any]], edges: list[int]) -> list[int]:
    """Cut all results' timelines to the steps that any of them used. Returns those steps' edges."""
    steps = max(result["over_time"].pop("steps_used") for result in results)
    for result in results:
        del result["curve"][steps + 1 :]
        for key in ("offered", "backlog_packets", "backlog_bytes"):
            del result["over_time"][key][steps:]
    return edges[: steps + 1]


def link_timeline(conditions: Conditions, edges: list[int]) -> dict[str, Any]:
    """Return what the link could carry in each step, and its outages.

    Times are in seconds if the length of a slot is known, and otherwise in slots.
    """
    history, changes = LinkHistory(conditions.model, conditions.changes), conditions.changes
    probes = edges + ([change.slot for change in changes] if len(changes) <= MOST_CHANGES else [])
    outages = history.outages(probes, edges[0], edges[-1])
    is_slot_given = conditions.link or conditions.slot or conditions.timetable

    def time(slot: int) -> float:
        return conditions.start_of(slot) / SECOND if conditions.has_slot_length else slot

    return {
        "has_seconds": conditions.has_slot_length,
        "is_slot_assumed": conditions.is_timed and not is_slot_given,
        "edges": [time(edge) for edge in edges],
        "capacity": [history.offered(start, end) for start, end in pairwise(edges)],
        "outages": [(time(start), time(end)) for start, end in outages],
    }
