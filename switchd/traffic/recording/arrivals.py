"""What came in during a recording, and what its link did, for other schedulers to run on."""

import sys
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

from switchd.core.link.effects import effects_in
from switchd.core.link.kinds import LinkChange
from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.traffic.recording.format import (
    Arrival,
    Change,
    Dropped,
    End,
    Reset,
    RunSettings,
    Transmitted,
    read_recording,
)
from switchd.traffic.source import Warn
from switchd.traffic.timing import Traffic, WireChange
from switchd.traffic.trace import check_count

_HANDLING = ("in_order", "replaces", "urgent", "newest_first", "every")


def arrivals_of(lines: Iterator[str], warn: Warn) -> Traffic:
    """Read a recording as traffic. Its runs follow each other, too far apart to overlap."""
    header, events = read_recording(lines)
    settings = header.settings
    ids: list[str | None] = []
    sizes: list[int | None] = []
    streams: list[Hashable] = []
    handling: dict[str, list[Any]] = {name: [] for name in _HANDLING}
    traffic = Traffic(ids=ids, link=settings.byte_link(), wire=wire_of(settings, 0))
    traffic.deadline_at = settings.deadline_at
    if traffic.link is not None and (header.version < 3 or not traffic.link.bandwidth.varies):
        traffic.link = replace(traffic.link, foresight=False)  # It was not the user's choice.
    bandwidth, up = None if traffic.link is None else traffic.link.bandwidth, True
    start = end = 0
    runs, event, rates, schedulers = 1, None, {settings.rate}, {settings.scheduler}
    dropped: Counter[str] = Counter()
    sent = no_room = 0
    for _, event in events:
        if isinstance(event, Arrival):
            traffic.arrivals.append(start + event.slot)
            traffic.weights.append(event.weight)
            traffic.deadlines.append(event.deadline)
            traffic.flows.append(sys.intern(event.flow))
            ids.append(event.id)
            sizes.append(event.size)
            streams.append(event.stream)
            for name, column in handling.items():
                column.append(getattr(event, name))
            traffic.sequenced += event.sequenced
            check_count(len(ids))
            end = max(end, start + event.slot + event.deadline)
        elif isinstance(event, Reset):
            runs, start = runs + (end > start), end
            while traffic.link_changes and traffic.link_changes[-1].slot > start:
                traffic.link_changes.pop()  # They came after the last deadline of their run.
            if bandwidth is not None or traffic.link_changes or not up:
                traffic.link_changes.append(LinkChange(start, bandwidth, up))
            traffic.wire_changes = [
                change._replace(slot=min(change.slot, start)) for change in traffic.wire_changes
            ]
        elif isinstance(event, Transmitted):
            sent += 1
        elif isinstance(event, Dropped):
            if event.reason == "overflow":  # With a place free, it was for want of bytes.
                no_room += len(ids) - sent - dropped.total() <= settings.capacity
            dropped[event.reason] += 1
        elif isinstance(event, Change):
            rates.add(event.rate or settings.rate)
            schedulers.add(event.scheduler or settings.scheduler)
            if (wire := wire_of(event, start + event.slot)) != WireChange(wire.slot):
                traffic.wire_changes.append(wire)
            if (changed := event.new_bandwidth()) is not None:
                bandwidth = changed
                traffic.link_changes.append(LinkChange(start + event.slot, bandwidth))
            if event.up is not None:
                traffic.link_changes.append(LinkChange(start + event.slot, up=(up := event.up)))
    if runs > 1:
        warn(
            f"the port was reset, so the recording holds {runs} runs; "
            "they are taken one after another"
        )
    if withdrawn := dropped["withdrawn"]:
        warn(f"{withdrawn:,} packets were withdrawn; here they stay pending")
    if no_room and settings.buffer_bytes is not None:
        warn(
            f"{no_room:,} packets were dropped for want of room in --buffer-bytes "
            f"{settings.buffer_bytes}; here they arrive in a buffer with no limit on bytes"
        )
    if not isinstance(event, End):
        warn("the recording has no end line; it is read up to its last whole line")
    if cut_off := dropped["shutdown"]:
        traffic.notes.append(
            f"{cut_off:,} packets were pending when the port stopped; here they may still be sent"
        )
    if len(schedulers) > 1:
        traffic.notes.append("its scheduler was changed in the run; here each runs from the start")
    traffic.sizes = sizes if any(sizes) else None
    traffic.streams = streams if streams.count(None) < len(streams) else None
    for name, column in handling.items():
        setattr(traffic, name, column if any(column) else None)
    if len(rates) == 1 and settings.link is None:
        traffic.slot = round(SECOND / settings.rate)
    else:
        traffic.notes.append("its slots were not all of one length, so they do not stand for times")
    traffic.facts = {"kind": "recording", "scheduler": settings.scheduler, "seed": settings.seed}
    traffic.facts |= {"capacity": settings.capacity, "overflow": settings.overflow}
    return traffic


def wire_of(line: RunSettings | Change, slot: int) -> WireChange:
    delay, jitter = (
        None if time is None else round(time * MILLISECOND)
        for time in (line.delay_ms, line.jitter_ms)
    )
    return WireChange(slot, delay, jitter, line.loss, **effects_in(line))
