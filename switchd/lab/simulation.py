"""One scheduler on one trace, and the optimum to hold it against."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import Any, Unpack

from switchd.core.link.timetable import MILLISECOND
from switchd.core.packet import DropReason, Packet
from switchd.core.port.books import FlowBooks
from switchd.core.port.port import Overflow
from switchd.core.scheduler import Scheduler
from switchd.lab.far_end import FarEnd, margins_of
from switchd.lab.inputs import Options, Packets, prepare
from switchd.lab.playing import Delays, play
from switchd.lab.playing import optimum_by as optimum_by
from switchd.schedulers.registry import DEFAULT_SCHEDULER, as_scheduler_class, create_scheduler

SchedulerLike = str | Scheduler | type


@dataclass(frozen=True)
class Result:
    """The totals of one run. `delays` counts sent packets by the slots that they waited.

    Packets that are `lost` after the port count as transmitted too.
    """

    gain: float
    transmitted: int
    dropped: dict[DropReason, int]
    delays: Counter[int] = field(repr=False)
    flows: dict[str, FlowBooks] = field(repr=False)
    schedule: list[tuple[int, Packet]] | None = field(repr=False)
    lost: int = field(default=0, repr=False)
    wasted_bytes: int = field(default=0, repr=False)
    outcomes: list[dict[str, Any]] | None = field(default=None, repr=False)


def fresh_scheduler(scheduler: SchedulerLike) -> Scheduler:
    """Make a scheduler for one run. An instance is copied, so that runs share no state."""
    if isinstance(scheduler, str):
        return create_scheduler(scheduler)
    if isinstance(scheduler, type):
        return as_scheduler_class(scheduler, scheduler.__name__)()
    return deepcopy(scheduler)


def warn_of_marks(schedulers: Iterable[SchedulerLike], warn: Callable[[str], object]) -> None:
    if any(
        fresh_scheduler(each).marks
        for each in schedulers
        if isinstance(each, str) and "ecn" in each
    ):
        warn(
            "ecn=true changes nothing offline: no sender could answer a mark, so packets are "
            "dropped as without it, even if the live port marked them"
        )


def simulate(
    packets: Packets,
    scheduler: SchedulerLike = DEFAULT_SCHEDULER,
    *,
    seed: int = 0,
    capacity: int | None = None,
    overflow: Overflow = "drop-lightest",
    schedule: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Run a trace, a DataFrame, or rows of (arrival, weight, deadline[, flow[, id[, size]]]).

    With `schedule`, the result lists each (slot, packet) that was sent, and each packet's outcome.
    The other options describe the link, as in `bandwidth="64kbit", delay="300ms"`.
    """
    trace, conditions = prepare(packets, options)
    warn_of_marks([scheduler], partial(warnings.warn, stacklevel=3))
    port = conditions.port(fresh_scheduler(scheduler), seed, capacity, overflow)
    far_end = FarEnd(conditions, seed, port) if conditions.is_timed else None
    sent: list[tuple[int, Packet]] = []
    outcomes: dict[int, dict[str, Any]] = {}
    lost = 0

    def transmitted(packet: Packet, slot: int) -> None:
        nonlocal lost
        latency = far_end.latency(packet, slot) if far_end else None
        is_lost = far_end is not None and latency is None
        lost += is_lost
        if schedule:
            sent.append((slot, packet))
            outcomes[packet.number] = _outcome(packet, "transmitted", slot, is_lost, latency)

    def dropped(packet: Packet, reason: DropReason, slot: int) -> None:
        outcomes[packet.number] = _outcome(packet, reason, slot, False, None)

    port.on_drop = dropped if schedule else None
    delays = Delays(watch=transmitted if schedule or conditions.has_wire else None)
    port.on_transmit = delays.note
    play(trace, port, conditions, margins_of(trace, conditions))
    return Result(
        port.transmitted.weight,
        port.transmitted.packets,
        {reason: tally.packets for reason, tally in port.dropped.items()},
        delays.total(),
        dict(port.flows),
        sent if schedule else None,
        lost,
        port.wasted_bytes,
        [outcomes[number] for number in sorted(outcomes)] if schedule else None,
    )


def _outcome(
    packet: Packet, outcome: str, slot: int, lost: bool, latency: int | None
) -> dict[str, Any]:
    is_sent = outcome == "transmitted"
    return {
        "id": packet.id,
        "flow": packet.flow,
        "arrival": packet.arrival,
        "weight": packet.weight,
        "deadline": packet.expires + packet.margin - packet.arrival,
        "size": packet.size,
        "outcome": outcome,
        "slot": slot,
        "delay": slot - packet.arrival if is_sent else None,
        "lost": lost,
        "delivered": is_sent and not lost,
        "latency_ms": None if latency is None else latency / MILLISECOND,
    }


def optimum(packets: Packets, **options: Unpack[Options]) -> float:
    """Return the most weight that a schedule could send, knowing all, with no buffer limit.

    With a `bandwidth` it is an upper bound on that, which even the best schedule may not reach.
    """
    trace, conditions = prepare(packets, options)
    return optimum_by(trace, [inf], conditions)[0]
