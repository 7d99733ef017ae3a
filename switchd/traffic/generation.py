"""From a workload to packets in slots, for either kind of link."""

import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from fractions import Fraction
from itertools import chain, takewhile
from random import Random
from typing import Any, NamedTuple

from switchd.core.errors import InputError
from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.core.text.units import parse_time
from switchd.traffic.link_options import LinkOptions
from switchd.traffic.sized_workloads import SIZED_WORKLOADS, Message, SizedWorkload
from switchd.traffic.source import Warn
from switchd.traffic.timing import parse_duration
from switchd.traffic.trace import Trace, check_count
from switchd.traffic.workloads import (
    MAX_LOAD,
    MIN_LOAD,
    Arrival,
    arrivals,
    create_workload,
    has_sizes,
)

USUAL_LOAD = 1.5
USUAL_SLOTS = 1000
MAX_DURATION = 10**6 * SECOND


class SizedArrival(NamedTuple):
    slot: int
    weight: float
    deadline: int
    flow: str
    size: int  # Without the link's overhead.


def sized_arrivals(
    workload: str,
    load: float,
    seed: int,
    slots: int | None = None,
    *,
    bandwidth: float | None = None,
    slot: int | Fraction = MILLISECOND,
    size: int | None = None,
    overhead: int = 0,
) -> Iterator[SizedArrival]:
    """Generate packets for a byte link of this mean bit/s, with slots of `slot` nanoseconds.

    The first packet comes in slot 0, as that of a file with times does.
    """
    model, random = create_workload(workload, load), Random(f"workload/{seed}")
    if bandwidth == 0:
        raise InputError("a load is a share of the bandwidth, so that must be above 0")
    if isinstance(model, SizedWorkload):
        try:
            messages = model.messages(load * (bandwidth or model.bandwidth), overhead, random)
        except InputError as error:
            raise InputError(f"workload {workload}: {error}") from None
        stream = _in_slots(messages, slot)
    elif size is None or bandwidth is None:
        raise InputError(
            f"the workload {workload} has no sizes, which --bandwidth needs; give --size BYTES, "
            f"or use {' or '.join(SIZED_WORKLOADS)}"
        )
    else:
        packets_a_slot = load * bandwidth * float(slot) / (8 * SECOND * (size + overhead))
        if not MIN_LOAD <= packets_a_slot <= MAX_LOAD:
            raise InputError(
                f"load and bandwidth make {packets_a_slot:.3g} packets a slot; the limits are "
                f"{MIN_LOAD:g} and {MAX_LOAD:,}"
            )
        stream = _with_size(arrivals(workload, packets_a_slot, seed), size)
    return stream if slots is None else takewhile(lambda arrival: arrival.slot < slots, stream)


def _in_slots(messages: Iterator[Message], slot: int | Fraction) -> Iterator[SizedArrival]:
    first = next(messages)
    for seconds, weight, deadline_ms, flow, size in chain([first], messages):
        time = round((seconds - first.seconds) * 1e6) * 1000
        yield SizedArrival(time // slot, weight, deadline_ms * MILLISECOND // slot, flow, size)


def _with_size(packets: Iterator[Arrival], size: int) -> Iterator[SizedArrival]:
    first = next(packets)
    for slot, weight, deadline, flow in chain([first], packets):
        yield SizedArrival(slot - first.slot, weight, deadline, flow, size)


def usual_workload(bandwidth: float) -> str:
    """Name the workload with sizes that suits a link of this many bit/s."""
    return "gateway" if bandwidth < 300_000 else "call"


def demo_arrivals(bandwidth: float, slot: int | Fraction, seed: int) -> Iterator[SizedArrival]:
    """Generate endless traffic that overloads a byte link by 40%, at under 1,000 packets/s.

    Far from the bandwidth that a workload is made for, its sizes are scaled and not its rates.
    """
    name = usual_workload(bandwidth)
    usual = SIZED_WORKLOADS[name].bandwidth
    made_for = min(max(bandwidth, usual / 8), 2 * usual)
    scale = (bandwidth or made_for) / made_for
    for packet in sized_arrivals(name, 1.4, seed, bandwidth=made_for, slot=slot):
        yield packet._replace(size=max(1, round(packet.size * scale)))


@dataclass(frozen=True)
class Recipe:
    """All that a generated trace depends on."""

    workload: str
    load: float
    seed: int
    slots: int
    bandwidth: float | None = None  # What `load` is a share of, in bit/s.
    slot: int | None = None  # In nanoseconds; None for a slot link.
    size: int | None = None
    overhead: int = 0

    def arrivals(self) -> Iterator[Arrival] | Iterator[SizedArrival]:
        if self.slot is None:
            return arrivals(self.workload, self.load, self.seed, self.slots)
        return sized_arrivals(**asdict(self))

    def check_count(self) -> None:
        """Refuse a recipe that would make too many packets, before any is made."""
        packets = self.load * self.slots
        if self.slot is not None and self.bandwidth is not None:
            model: Any = create_workload(self.workload, self.load)
            size: Any = model.mean_size if has_sizes(self.workload) else self.size
            packets *= self.bandwidth * self.slot / (8 * SECOND * (size + self.overhead))
        check_count(packets)

    def trace(self) -> Trace:
        rows = self.arrivals()
        self.check_count()
        columns: list[list[Any]] = [[] for _ in (SizedArrival if self.slot else Arrival)._fields]
        for row in rows:
            for column, value in zip(columns, row, strict=True):
                column.append(value)
        slots, weights, deadlines, flows, *sizes = columns
        return Trace(slots, weights, deadlines, flows, None, *sizes, slot=self.slot, checked=True)


def recipe_for(
    workload: str,
    load: float,
    seed: int,
    link: LinkOptions,
    warn: Warn,
    *,
    slots: int | None = None,
    duration: str | None = None,
    slot: str | None = None,
    usual_slots: int = USUAL_SLOTS,
) -> Recipe:
    """Make a recipe from the options as a user gives them."""
    model, bandwidth = create_workload(workload, load), link.read_bandwidth(warn)
    if slots is not None and duration is not None:
        raise InputError("give --slots or --duration, not both")
    if not isinstance(model, SizedWorkload) and bandwidth is None:
        if duration is not None:
            raise InputError(f"{workload} counts in slots: give --slots, or also --bandwidth")
        unused = [] if slot is None else ["slot"]
        for name in [*unused, *filter(link.is_given, ("size", "overhead"))]:
            warn(f"--{name} changes nothing for {workload} without --bandwidth")
        return Recipe(workload, load, seed, usual_slots if slots is None else slots)
    length = MILLISECOND if slot is None else parse_duration(slot)
    size, rate = link.size, None if bandwidth is None else bandwidth.rate
    if isinstance(model, SizedWorkload):
        if size is not None:
            warn(f"--size changes nothing: the packets of {workload} have their own")
        size, usual_slots = None, -(-model.seconds * SECOND // length)
        rate = model.bandwidth if rate is None else rate
    if duration is not None:
        try:
            slots = -(-parse_time(duration, MAX_DURATION) // length)
        except InputError as error:
            raise InputError(f"--duration: {error}") from None
    slots = usual_slots if slots is None else slots
    return Recipe(workload, load, seed, slots, rate, length, size, link.overhead)


def generate(
    workload: str = "poisson",
    *,
    load: float = USUAL_LOAD,
    slots: int | None = None,
    seed: int = 0,
    duration: str | None = None,
    slot: str | float | None = None,
    **link: Any,
) -> Trace:
    """Generate a seeded synthetic trace. `switchd generate --help` lists the workloads.

    It takes all the options of a link, of which `bandwidth`, `size` and `overhead` shape traffic.
    """
    doubts: list[str] = []
    recipe = recipe_for(
        workload,
        load,
        seed,
        LinkOptions.of(**link),
        doubts.append,
        slots=slots,
        duration=None if duration is None else str(duration),
        slot=None if slot is None else str(slot),
    )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return recipe.trace()
