"""The packets to send, in the slots of the port that will get them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, Self

from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.traffic.files import Reading
from switchd.traffic.generation import sized_arrivals, usual_workload
from switchd.traffic.sized_workloads import SIZED_WORKLOADS
from switchd.traffic.source import Warn
from switchd.traffic.trace import Trace
from switchd.traffic.workloads import arrivals, has_sizes

USUAL_WORKLOAD, USUAL_SLOTS = "mix", 5000

Row = tuple[int, float, int, str, str | None, int | None]  # A trace's row, and the size.


@dataclass(frozen=True)
class PortLink:
    """What a port says of its link. A slot link has no bandwidth."""

    bandwidth: float | None = None
    slot: int = MILLISECOND
    overhead: int = 0
    size: int | None = None

    @classmethod
    def of(cls, status: Mapping[str, Any]) -> Self:
        if status.get("bandwidth") is None:
            return cls()
        slot = round(SECOND / status["rate"])
        return cls(status["bandwidth"], slot, status["overhead"], status["size"])

    def adapt(self, reading: Reading) -> Reading:
        if self.bandwidth is None:
            return reading
        slot = reading.slot or (None if self.slot == MILLISECOND else f"{self.slot}ns")
        return replace(
            reading,
            slot=slot,
            bandwidth=True,
            overhead=self.overhead,
            size=reading.size or self.size,
        )


def trace_rows(link: PortLink, trace: Trace) -> Iterable[Row]:
    if link.bandwidth is None:
        return ((*row, None) for row in trace)
    # On a byte link a slot is a time, so the trace's slots are turned into the port's.
    theirs, ours = trace.slot or link.slot, link.slot
    return (
        (arrival * theirs // ours, weight, deadline * theirs // ours, flow, id, size)
        for (arrival, weight, deadline, flow, id), size in zip(
            trace, trace.sizes or repeat(None), strict=False
        )
    )


def generated_rows(
    link: PortLink,
    workload: str | None,
    load: float,
    seed: int,
    slots: int | None,
    forever: bool,
    size: int | None,
    warn: Warn,
) -> Iterable[Row]:
    """Generate rows for a port. A `workload` or `slots` of None is chosen to suit its link."""
    has_own_size, size = size is not None, size or link.size
    if workload is None:
        workload = USUAL_WORKLOAD if link.bandwidth is None else usual_workload(link.bandwidth)
    model = SIZED_WORKLOADS.get(workload.partition(":")[0])
    usual_slots = model.seconds * SECOND // link.slot if model else USUAL_SLOTS
    slots = None if forever else slots or usual_slots
    if has_own_size and link.bandwidth is None:
        warn("--size changes nothing: the port has no --bandwidth")
    elif has_own_size and has_sizes(workload):
        warn(f"--size changes nothing: the packets of {workload} have sizes of their own")
    if link.bandwidth is None and not has_sizes(workload):
        return ((*arrival, None, None) for arrival in arrivals(workload, load, seed, slots))
    if link.bandwidth is None:
        warn(f"the sizes of {workload} are ignored, since the port has no --bandwidth")
    packets = sized_arrivals(
        workload,
        load,
        seed,
        slots,
        bandwidth=link.bandwidth,
        slot=link.slot,
        size=size,
        overhead=link.overhead,
    )
    return (
        (p.slot, p.weight, p.deadline, p.flow, None, p.size if link.bandwidth else None)
        for p in packets
    )
