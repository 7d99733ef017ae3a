"""One scheduler on one trace, and the optimum to hold it against."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import accumulate
from math import inf

from switchd.core.books import FlowBooks
from switchd.core.optimum import Optimum
from switchd.core.packet import DropReason, Packet, bare_packet
from switchd.core.port import Overflow, Port
from switchd.core.scheduler import Scheduler
from switchd.schedulers.registry import DEFAULT_SCHEDULER, as_scheduler_class, create_scheduler
from switchd.traffic.trace import Trace, as_trace

SchedulerLike = str | Scheduler | type
Packets = Trace | Iterable[Sequence[object]]


@dataclass(frozen=True)
class Result:
    """`delays` counts sent packets by the slots that they waited."""

    gain: float
    transmitted: int
    dropped: dict[DropReason, int]
    delays: Counter[int] = field(repr=False)
    flows: dict[str, FlowBooks] = field(repr=False)
    schedule: list[tuple[int, Packet]] | None = field(repr=False)


def fresh_scheduler(scheduler: SchedulerLike) -> Scheduler:
    """An instance is copied, so that one run cannot leave its memory to the next."""
    if isinstance(scheduler, str):
        return create_scheduler(scheduler)
    if isinstance(scheduler, type):
        return as_scheduler_class(scheduler, scheduler.__name__)()
    return deepcopy(scheduler)


def simulate(
    packets: Packets,
    scheduler: SchedulerLike = DEFAULT_SCHEDULER,
    *,
    seed: int = 0,
    capacity: int | None = None,
    overflow: Overflow = "drop-lightest",
    schedule: bool = False,
) -> Result:
    """Run a trace, or rows of (arrival, weight, deadline[, flow[, id]]), until nothing is pending.

    With `schedule`, the result lists each (slot, packet) that was sent.
    """
    port = Port(fresh_scheduler(scheduler), capacity=capacity, overflow=overflow, seed=seed)
    sent: list[tuple[int, Packet]] = []
    watch = (lambda packet, slot: sent.append((slot, packet))) if schedule else None
    delays = play(as_trace(packets), port, watch)
    total = port.transmitted
    dropped = {reason: tally.packets for reason, tally in port.dropped.items()}
    return Result(
        total.weight, total.packets, dropped, delays, dict(port.flows), sent if schedule else None
    )


def play(
    trace: Trace, port: Port, watch: Callable[[Packet, int], object] | None = None
) -> Counter[int]:
    """Take a fresh port through the whole trace. Returns the delays of what it sent."""
    delays: list[int] = []

    def transmitted(packet: Packet, slot: int) -> None:
        delays.append(slot - packet.arrival)
        if watch is not None:
            watch(packet, slot)

    port.on_transmit = transmitted
    admit, now = port.admit, 0
    for arrival, weight, deadline, flow, id in trace:
        if arrival != now:
            port.run_until(now := arrival)
        admit(weight, deadline, flow, id)
    port.drain()
    return Counter(delays)


def optimum(packets: Packets) -> float:
    """The most weight that any schedule could send, knowing all arrivals, with no buffer limit."""
    return optimum_by(as_trace(packets), [inf])[0]


def optimum_by(trace: Trace, slots: Sequence[float]) -> list[float]:
    """The most weight that could have been sent before each of these rising slots."""
    best, values = Optimum(), []
    marks = iter(slots)
    mark = next(marks, inf)
    for number, (arrival, weight, deadline, _, _) in enumerate(trace):
        if arrival != best.slot:
            while mark <= arrival:
                best.run_until(mark)
                values.append(best.weight)
                mark = next(marks, inf)
            best.run_until(arrival)
        best.admit(bare_packet(number, arrival, weight, arrival + deadline))
    for mark in slots[len(values) :]:
        best.run_until(mark)
        values.append(best.weight)
    return values


def percentiles(counts: Counter[int], shares: Sequence[float]) -> list[int | None]:
    """For each share, the least value that at least so many of the counted ones do not exceed."""
    values = sorted(counts)
    reached = list(accumulate(counts[value] for value in values))
    return [values[bisect_left(reached, s * reached[-1])] if values else None for s in shares]
