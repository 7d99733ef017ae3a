"""A capture's packets: one for each frame, with its length on the wire."""

from collections import Counter
from itertools import islice
from operator import sub
from typing import cast

from switchd.core.errors import InputError
from switchd.core.link.timetable import SECOND
from switchd.traffic.captures.container import IF_VARIANT, BadRecord, CutOff, frames
from switchd.traffic.captures.link_types import (
    READERS,
    WIFI_ENCRYPTED,
    WIFI_NO_PACKET,
    link_type_name,
)
from switchd.traffic.classes import Headers
from switchd.traffic.classes.sorter import Sorter
from switchd.traffic.load import format_gap
from switchd.traffic.source import Source, Warn
from switchd.traffic.tables.dates import ZONED
from switchd.traffic.timing import Traffic
from switchd.traffic.trace import MAX_PACKETS, check_count


def read_capture(source: Source, sorter: Sorter, warn: Warn) -> Traffic:
    stamps, sizes = _read_frames(source, sorter, warn)
    times = _with_every_time(stamps, warn)
    if (back := max(map(sub, times, islice(times, 1, None)), default=0)) > SECOND:
        warn(
            f"the clock jumps back by {format_gap(back)}, or captures were joined; "
            "frames are taken in the order of their times"
        )
    first = min(times, default=0)
    traffic = Traffic([time - first for time in times], sizes=sizes, timed_arrivals=True)
    traffic.start = (first, ZONED) if first else None
    traffic.facts = {"kind": "capture", "seconds": max(traffic.arrivals, default=0) / SECOND}
    sorter.fill(traffic, warn)
    if empty := sorter.count_labelled(WIFI_NO_PACKET):
        warn(
            f"{empty:,} Wi-Fi frames carry no packet, being beacons, acknowledgements and the "
            "like, and count as best effort; to leave them out: "
            "tshark -r FILE -Y 'wlan.fc.type_subtype in {0x20, 0x28}' -w data.pcapng"
        )
    if encrypted := sorter.count_labelled(WIFI_ENCRYPTED):
        traffic.notes.append(f"{encrypted:,} encrypted Wi-Fi frames go by their QoS priority")
    return traffic


def _read_frames(
    source: Source, sorter: Sorter, warn: Warn
) -> tuple[list[int | None], list[int | None]]:
    times: list[int | None] = []
    sizes: list[int | None] = []
    unknown: Counter[int] = Counter()
    add = sorter.add
    try:
        for time, link_type, data, length in islice(
            frames(source.start, source.read), MAX_PACKETS + 1
        ):
            if read := READERS.get(link_type):
                add(read(data))
            else:
                add(Headers())
                unknown[link_type] += 1
            times.append(time)
            sizes.append(length or len(data) or 1)
    except CutOff as end:
        if not times:
            raise InputError("the capture is cut off before its first whole packet") from None
        if isinstance(end, BadRecord):
            warn(
                f"the capture is damaged after packet {len(times):,}, and the rest is not used. "
                + IF_VARIANT
            )
        else:
            warn(f"the capture is cut off; its {len(times):,} whole packets are used")
    check_count(len(times))
    if unknown:
        problem = (
            f"link type {', '.join(map(link_type_name, unknown))} is not one that switchd reads"
        )
        if unknown.total() == len(times):
            raise InputError(
                f"{problem}; its times and sizes load from: tshark -r FILE -T fields -E header=y "
                "-e frame.time_epoch -e frame.len -e frame.protocols > frames.tsv"
            )
        warn(f"{problem}; its {unknown.total():,} frames count as best effort")
    if not times:
        warn("the capture has no packets")
    return times, sizes


def _with_every_time(stamps: list[int | None], warn: Warn) -> list[int]:
    """Give each frame without a time that of the last frame before it, or else the first."""
    if not (untimed := stamps.count(None)):
        return cast("list[int]", stamps)
    warn(f"{untimed:,} frames have no time of their own, and arrive with their neighbours")
    last = next((stamp for stamp in stamps if stamp is not None), 0)
    return [last := last if stamp is None else stamp for stamp in stamps]
