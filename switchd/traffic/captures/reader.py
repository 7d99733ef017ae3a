"""A capture's packets: one for each frame, whatever its size."""

from collections import Counter
from pathlib import Path

from switchd.core.errors import InputError
from switchd.core.timetable import MILLISECOND, SECOND
from switchd.traffic.captures.classes import ClassMap
from switchd.traffic.captures.container import CutOff, frames
from switchd.traffic.captures.marks import READERS, Marks, link_type_name
from switchd.traffic.source import Source, Warn
from switchd.traffic.timing import Traffic, telling_slot
from switchd.traffic.trace import check_count


def read_capture(source: Source, classes: Path | None, warn: Warn) -> Traffic:
    class_map = ClassMap(classes)
    times, marks, sizes = _read_frames(source, warn)
    services = {mark: class_map.service(mark) for mark in set(marks)}
    deadlines = {mark: round(s.deadline_ms * MILLISECOND) for mark, s in services.items()}
    if len({(s.weight, s.deadline_ms) for s in services.values()}) == 1:
        warn("all packets fall in one class, so schedulers will hardly differ; see --classes")
    first = min(times, default=0)
    traffic = Traffic(
        [time - first for time in times],
        [services[mark].weight for mark in marks],
        [deadlines[mark] for mark in marks],
        [services[mark].flow for mark in marks],
        sizes=sizes,
        timed_arrivals=True,
        timed_deadlines=True,
    )
    traffic.suggested_slot = telling_slot(traffic)
    counts = Counter("not IP" if dscp is None else str(dscp) for dscp, _ in marks)
    seconds = max(traffic.arrivals, default=0) / SECOND
    traffic.facts = {"kind": "capture", "seconds": seconds, "dscp": dict(counts.most_common())}
    return traffic


def _read_frames(source: Source, warn: Warn) -> tuple[list[int], list[Marks], list[int | None]]:
    sizes: list[int | None] = []
    times: list[int] = []
    marks: list[Marks] = []
    shared: dict[Marks, Marks] = {}  # Millions of equal tuples would each take memory.
    unknown: Counter[int] = Counter()
    try:
        for time, link_type, data, length in frames(source.start, source.read):
            if read := READERS.get(link_type):
                mark = read(data)
            else:
                mark = (None, None)
                unknown[link_type] += 1
            times.append(time)
            sizes.append(length or len(data) or 1)
            marks.append(shared.setdefault(mark, mark))
            check_count(len(times))
    except CutOff:
        if not times:
            raise InputError("the capture is cut off before its first whole packet") from None
        warn(f"the capture is cut off; its {len(times):,} whole packets are used")
    if unknown:
        problem = (
            f"link type {', '.join(map(link_type_name, unknown))} is not one that switchd reads"
        )
        if unknown.total() == len(times):
            raise InputError(problem)
        warn(f"{problem}; its {unknown.total():,} frames count as best effort")
    if not times:
        warn("the capture has no packets")
    return times, marks, sizes
