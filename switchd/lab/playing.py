"""Taking a port, or the reference that it is held against, through a whole trace."""

from collections import Counter
from collections.abc import Callable, Sequence
from heapq import merge
from math import inf
from operator import itemgetter
from typing import Any, Final, final

from switchd.core.optimum.reference import Reference, reference_for
from switchd.core.packet import Packet, size_on_link
from switchd.core.port.port import Port, kernel_of
from switchd.core.queue.buffer import chain_length
from switchd.lab.conditions import Conditions
from switchd.lab.far_end import margins_of
from switchd.schedulers.mix_r import last_with_a_chance
from switchd.traffic.source import Progress
from switchd.traffic.trace import COLUMNS, Trace

_BATCH: Final = 2048  # Packets or events between two reports of progress.

Watch = Callable[[Packet, int], object]


@final
class Chances:
    """Finds the N of Mix-R's theorem: the most packets that had a chance in one slot."""

    def __init__(self, port: Port) -> None:
        self.most, self._buffer = 1, port.buffer
        kernel_of(port).watchers.on_pick = self.note

    def note(self) -> None:
        buffer = self._buffer
        if len(buffer) > self.most and chain_length(buffer) > self.most:
            self.most = max(self.most, buffer.chain_rank(last_with_a_chance(buffer)))


@final
class Delays:
    """Counts transmitted packets by the slots that they waited, and passes each to `watch`."""

    def __init__(self, by_flow: bool = False, watch: Watch | None = None) -> None:
        self.flows: dict[str, dict[int, int]] = {}  # Empty unless `by_flow`.
        self._unsorted: dict[int, int] = {}
        self._by_flow, self._watch = by_flow, watch

    def note(self, packet: Packet, slot: int) -> None:
        counts = self.flows.get(packet.flow) if self._by_flow else self._unsorted
        if counts is None:
            counts = self.flows[packet.flow] = {}
        delay = slot - packet.arrival
        counts[delay] = counts.get(delay, 0) + 1
        if self._watch is not None:
            self._watch(packet, slot)

    def total(self) -> Counter[int]:
        """Return the counts of all flows together."""
        total = self._unsorted.copy()
        for counts in self.flows.values():
            for delay, count in counts.items():
                total[delay] = total.get(delay, 0) + count
        return Counter(total)


def _ignore(share: float) -> None:
    pass


def play(
    trace: Trace,
    port: Port,
    conditions: Conditions,
    margins: list[int],
    progress: Progress = _ignore,
) -> None:
    """Take a fresh port through the trace. `margins` are those of `margins_of`."""
    kernel, waiting = kernel_of(port), list(reversed(conditions.changes))
    arrivals: list[int] = _column(trace, "arrivals")
    weights, deadlines, flows, ids = [_column(trace, name) for name in COLUMNS[1:5]]
    sizes, streams, in_order, replaces = [_column(trace, name) for name in COLUMNS[5:9]]
    urgent, newest_first, every = [_column(trace, name) for name in COLUMNS[9:12]]
    has_extras = any([streams, in_order, replaces, urgent, newest_first, every])
    intake, now = kernel.intake, -1
    for row in range(len(arrivals)):
        if not row % _BATCH:
            progress((row - port.pending_packets) / len(arrivals))
        arrival = arrivals[row]
        if arrival != now:
            while waiting and waiting[-1].slot <= arrival:
                port.change(waiting.pop())
            kernel.run_until(now := arrival)
            if margins:
                kernel.transmitter.margin = margins[row]
        weight, deadline, flow = float(weights[row]), deadlines[row], flows[row]
        id, size = ids[row] if ids else None, sizes[row] if sizes else None
        if not has_extras:
            intake.admit(weight, deadline, flow, id, None, size, None, False, False)
            continue
        intake.admit(
            weight,
            deadline,
            flow,
            id,
            None,
            size,
            streams[row] if streams else None,
            bool(in_order[row]) if in_order else False,
            bool(replaces[row]) if replaces else False,
            0,
            bool(urgent[row]) if urgent else False,
            bool(newest_first[row]) if newest_first else False,
            every[row] if every else None,
        )
    for change in reversed(waiting):
        port.change(change)
    events = 0
    while (slot := kernel.next_event()) is not None:
        kernel.run_until(slot + 1)
        events += 1
        if not events % _BATCH:
            progress(1 - port.pending_packets / len(arrivals))


def _column(trace: Trace, name: str) -> list[Any]:
    """Return a column as a list, whatever sequence the trace has; empty if it has none."""
    values = getattr(trace, name)
    return values if isinstance(values, list) else [] if values is None else list(values)


def optimum_by(
    trace: Trace,
    slots: Sequence[float],
    conditions: Conditions | None = None,
    margins: list[int] | None = None,
    progress: Progress = _ignore,
) -> list[float]:
    """Return the most weight that could have been sent before each of these rising slots.

    On a byte link it is an upper bound on that.
    """
    conditions = conditions or Conditions()
    best, sizes = reference_for(conditions.model), _column(trace, "sizes")
    marks: list[Any] = [(slot, None) for slot in slots]
    changes = [(change.slot, change) for change in conditions.changes]
    stops = list(merge(marks, changes, key=itemgetter(0)))[::-1]
    values: list[float] = []
    arrivals: list[int] = _column(trace, "arrivals")
    deadlines: list[int] = _column(trace, "deadlines")
    weights = _column(trace, "weights")
    if margins is None:
        margins = margins_of(trace, conditions)
    overhead, mtu, header = best.link.overhead, best.link.mtu, best.link.header
    for row in range(len(arrivals)):
        if not row % _BATCH:
            progress(row / len(arrivals))
        arrival = arrivals[row]
        if not row or arrival != best.slot:
            values += _stop_until(arrival, stops, best)
            best.play_until(arrival)
        size = sizes[row] if sizes else None
        expires = arrival + deadlines[row] - (margins[row] if margins else 0)
        size = 0 if size is None else size_on_link(size, overhead, mtu, header)
        best.add(expires, float(weights[row]), size)
    return values + _stop_until(inf, stops, best)


def _stop_until(slot: float, stops: list[Any], best: Reference) -> list[float]:
    """Make the changes up to this slot. Returns the value at each mark on the way."""
    values = []
    while stops and stops[-1][0] <= slot:
        stop, change = stops.pop()
        best.run_until(stop)
        if change is None:
            values.append(best.weight)
            continue
        if change.bandwidth is not None:
            best.set_bandwidth(change.bandwidth)
        if change.up is not None:
            best.set_up(change.up)
    return values
