"""What came in during a recording, and what its link did, for other schedulers to run on."""

import sys
from collections.abc import Hashable, Iterator

from switchd.core.bandwidth import SteadyBandwidth
from switchd.core.link import LinkChange
from switchd.core.timetable import SECOND
from switchd.traffic.recording.format import (
    Arrival,
    Change,
    Dropped,
    End,
    Reset,
    RunSettings,
    read_recording,
)
from switchd.traffic.source import Warn
from switchd.traffic.timing import Traffic
from switchd.traffic.trace import check_count


def arrivals_of(lines: Iterator[str], warn: Warn) -> Traffic:
    """Runs are laid end to end, far enough apart not to meet."""
    header, events = read_recording(lines)
    settings = header.settings
    ids: list[str | None] = []
    sizes: list[int | None] = []
    streams: list[Hashable] = []
    traffic = Traffic(ids=ids, link=settings.byte_link())
    bandwidth, up = None if traffic.link is None else traffic.link.bandwidth, True
    start = end = withdrawn = 0
    runs, event, rates, has_wire = 1, None, {settings.rate}, _has_wire(settings)
    for _, event in events:
        if isinstance(event, Arrival):
            traffic.arrivals.append(start + event.slot)
            traffic.weights.append(event.weight)
            traffic.deadlines.append(event.deadline)
            traffic.flows.append(sys.intern(event.flow))
            ids.append(event.id)
            sizes.append(event.size)
            streams.append(event.stream)
            check_count(len(ids))
            end = max(end, start + event.slot + event.deadline)
        elif isinstance(event, Reset):
            runs, start = runs + (end > start), end
            while traffic.link_changes and traffic.link_changes[-1].slot > start:
                traffic.link_changes.pop()  # They came after the last deadline of their run.
            if bandwidth is not None or traffic.link_changes or not up:
                traffic.link_changes.append(LinkChange(start, bandwidth, up))
        elif isinstance(event, Dropped):
            withdrawn += event.reason in ("withdrawn", "superseded")
        elif isinstance(event, Change):
            rates.add(event.rate or settings.rate)
            has_wire |= _has_wire(event)
            if event.bandwidth is not None:
                bandwidth = SteadyBandwidth(event.bandwidth)
                traffic.link_changes.append(LinkChange(start + event.slot, bandwidth))
            if event.up is not None:
                traffic.link_changes.append(LinkChange(start + event.slot, up=(up := event.up)))
    if runs > 1:
        warn(
            f"the port was reset, so the recording holds {runs} runs; "
            "they are taken one after another"
        )
    if withdrawn:
        warn(f"{withdrawn:,} packets were withdrawn or superseded; here they stay pending")
    if not isinstance(event, End):
        warn("the recording has no end line; it is read up to its last whole line")
    if has_wire:
        traffic.notes.append("its delay, jitter and loss are left out, unless given as options")
    traffic.sizes = sizes if any(sizes) else None
    traffic.streams = streams if streams.count(None) < len(streams) else None
    if len(rates) == 1 and settings.link is None:
        traffic.slot = round(SECOND / settings.rate)
    else:
        traffic.notes.append("its slots were not all of one length, so they do not stand for times")
    traffic.facts = {"kind": "recording", "scheduler": settings.scheduler, "seed": settings.seed}
    traffic.facts |= {"capacity": settings.capacity, "overflow": settings.overflow}
    return traffic


def _has_wire(settings: RunSettings | Change) -> bool:
    return bool(settings.delay_ms or settings.jitter_ms or settings.loss)
