"""The recording format: JSON Lines, a header and then events. docs/recording.md describes it.

Recordings of every released version must keep opening. To change the format, raise VERSION, and
upgrade older events as they are read.
"""

import sys
from collections.abc import Iterator
from typing import Annotated

from msgspec import DecodeError, Meta, Struct
from msgspec.json import Decoder

from switchd.core.errors import InputError
from switchd.core.packet import MAX_DEADLINE, MAX_WEIGHT, DropReason
from switchd.core.port import Overflow
from switchd.traffic.source import Warn
from switchd.traffic.timing import Traffic
from switchd.traffic.trace import check_count

FORMAT = "switchd-recording"
VERSION = 1


class RunSettings(Struct):
    name: str
    scheduler: str
    seed: int
    rate: float
    clock: str
    capacity: Annotated[int, Meta(ge=1)]
    overflow: Overflow
    max_flows: int
    link: str | None = None


class Preamble(Struct):
    format: str
    version: int


class Header(Preamble):
    switchd: str
    started: str
    settings: RunSettings


class Event(Struct, tag_field="event", omit_defaults=True, gc=False):
    slot: Annotated[int, Meta(ge=0)]


class Arrival(Event, tag="arrival"):
    id: str | None
    weight: Annotated[float, Meta(gt=0, le=MAX_WEIGHT)]
    deadline: Annotated[int, Meta(ge=0, le=MAX_DEADLINE)]
    flow: str


class Transmitted(Event, tag="transmitted"):
    id: str | None


class Dropped(Event, tag="dropped"):
    id: str | None
    reason: DropReason


class Change(Event, tag="change"):
    scheduler: str | None = None
    rate: float | None = None
    paused: bool | None = None
    error: str | None = None  # Why the scheduler was replaced, if it failed.


class Reset(Event, tag="reset"):
    """A fresh run begins, so its slot is 0."""


class End(Event, tag="end"):
    pass


_EVENT = Decoder(Arrival | Transmitted | Dropped | Change | Reset | End)


def read_recording(lines: Iterator[str]) -> tuple[Header, Iterator[tuple[int, Event]]]:
    """The header, and each event with its line. A last line that was cut short is left out."""
    numbered = ((number, line) for number, line in enumerate(lines, 1) if not line.isspace())
    number, line = next(numbered, (1, ""))
    if FORMAT not in line:
        raise InputError("this is not a recording; `switchd serve --record FILE` makes one")
    try:
        if (version := Decoder(Preamble).decode(line).version) != VERSION:
            raise InputError(
                f"it is in recording format {version}; this switchd reads format {VERSION}"
            )
        return Decoder(Header).decode(line), _events(numbered)
    except (DecodeError, RecursionError) as error:
        raise InputError(f"line {number}: the header is cut off or damaged ({error})") from None


def _events(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, Event]]:
    for number, line in lines:
        try:
            yield number, _EVENT.decode(line)
        except (DecodeError, RecursionError) as error:
            if line.endswith("\n"):
                raise InputError(f"line {number} is damaged ({error})") from None


def arrivals_of(lines: Iterator[str], warn: Warn) -> Traffic:
    """What came in. Runs are laid end to end, far enough apart not to meet."""
    header, events = read_recording(lines)
    ids: list[str | None] = []
    traffic = Traffic(ids=ids)
    start = end = withdrawn = 0
    runs, event = 1, None
    for _, event in events:
        if isinstance(event, Arrival):
            traffic.arrivals.append(start + event.slot)
            traffic.weights.append(event.weight)
            traffic.deadlines.append(event.deadline)
            traffic.flows.append(sys.intern(event.flow))
            ids.append(event.id)
            check_count(len(ids))
            end = max(end, start + event.slot + event.deadline)
        elif isinstance(event, Reset):
            runs, start = runs + (end > start), end
        elif isinstance(event, Dropped):
            withdrawn += event.reason == "withdrawn"
    if runs > 1:
        warn(
            f"the port was reset, so the recording holds {runs} runs; they "
            "are taken one after another"
        )
    if withdrawn:
        warn(f"{withdrawn:,} packets were withdrawn; here they stay until their deadlines")
    if not isinstance(event, End):
        warn("the recording has no end line; it is read up to its last whole line")
    settings = header.settings
    traffic.facts = {"kind": "recording", "scheduler": settings.scheduler, "seed": settings.seed}
    traffic.facts |= {"capacity": settings.capacity, "overflow": settings.overflow}
    return traffic
