"""Turning the arguments of the Python functions into a trace and its link."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from os import PathLike
from typing import Any, TypedDict

from switchd.core.errors import InputError, unknown
from switchd.core.link.timetable import MILLISECOND
from switchd.core.text.units import time_text
from switchd.lab.conditions import Conditions, conditions_for
from switchd.lab.log_timing import fit_log
from switchd.traffic.files import Reading, trace_of_frame
from switchd.traffic.link_options import HELP, LinkOptions
from switchd.traffic.source import Warn
from switchd.traffic.timing import format_duration
from switchd.traffic.trace import Trace, as_trace

# A trace, rows of (arrival, weight, deadline[, flow[, id[, size]]]), or a DataFrame.
Packets = Trace | Iterable[Sequence[object]] | Any


class Options(TypedDict, total=False):
    """The options of `switchd compare`. The last five say how to read a DataFrame."""

    bandwidth: str | float | PathLike[str] | None
    bandwidth_columns: str | None
    bandwidth_step: str | timedelta | None
    mtu: int | None
    overhead: int | None
    size: int | None
    delay: str | timedelta | None
    jitter: str | timedelta | None
    loss: str | float | None
    loss_burst: str | float | None
    duplicate: str | float | None
    reorder: str | float | None
    corrupt: str | float | None
    deadline_at: str | None
    carried_by: str | None
    foresight: bool | None
    profile: str | None
    scenario: str | None
    slot: str | float | None
    speed: float
    classes: str | PathLike[str] | None
    columns: str | None
    deadlines: str | None
    deadline: str | timedelta | None


def prepare(packets: Packets, options: Options) -> tuple[Trace, Conditions]:
    """Return the trace and its link. Warnings point at the caller of the public function."""
    if not hasattr(packets, "columns"):
        packets = as_trace(packets)
        if not options and packets.sizes is None:  # Searches make thousands of such small calls.
            return packets, Conditions(slot=packets.slot)
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    if strays := [key for key in options if key not in Options.__annotations__]:
        raise InputError(unknown("option", strays[0], Options.__annotations__))
    link = LinkOptions.of(**{key: given.pop(key) for key in HELP if key in given})
    slot = str(given.pop("slot")) if "slot" in given else None
    if "deadline" in given:
        given["deadline"] = time_text(given["deadline"])
    reading = Reading(slot, **given, **link.for_reading())
    doubts: list[str] = []
    if not isinstance(packets, Trace):
        trace = trace_of_frame(packets, reading, doubts.append)
    elif given:
        raise InputError(
            f"{next(iter(given))} is for a DataFrame; for a file, give it to read_trace"
        )
    else:
        trace = _fitted(packets, reading, doubts.append)
    conditions = conditions_for(trace.slot, link, doubts.append)
    conditions = fit_log(conditions, trace, doubts.append)
    conditions.check_pieces(trace, doubts.append)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    return trace, conditions


def _fitted(trace: Trace, reading: Reading, warn: Warn) -> Trace:
    """Give a trace that is in slots already the slot length and sizes that the link needs."""
    slot = None if reading.slot is None else reading.slot_length()
    if slot and trace.slot and slot != trace.slot:
        raise InputError(
            f"this trace was laid out in slots of {format_duration(trace.slot)}; "
            "for another length, give slot to read_trace or generate"
        )
    if reading.bandwidth and not slot and trace.slot and trace.slot > MILLISECOND:
        warn(
            f"this trace was laid out in slots of {format_duration(trace.slot)}, so its times are "
            "that coarse; give the bandwidth to read_trace too, or confirm the length with slot="
        )
    sizes = trace.sizes
    missing = len(trace) if sizes is None else sizes.count(None)
    if not reading.bandwidth:
        if missing < len(trace):
            warn("the packets' sizes are ignored without a bandwidth, such as bandwidth='64kbit'")
    elif missing and reading.size is None:
        raise InputError(
            f"{missing:,} of {len(trace):,} packets have no size, which a bandwidth needs; "
            "give size=BYTES, or rows of (arrival, weight, deadline, flow, id, size)"
        )
    elif missing:
        sizes = [size or reading.size for size in sizes or [None] * len(trace)]
    elif reading.size is not None:
        warn("size changes nothing: every packet has a size of its own")
    if sizes is trace.sizes and slot in (None, trace.slot):
        return trace
    return replace(trace, sizes=sizes, slot=slot or trace.slot, checked=True)
