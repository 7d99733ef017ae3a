"""The recording format: JSON Lines, a header and then events. See docs/reference/recording.md.

Recordings of every released version must keep opening. Each only adds keys and events, and each
default here is what the earlier ones meant. To change the format, raise VERSION.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import Annotated, Any, Literal

from msgspec import DecodeError, Meta, Struct
from msgspec.json import Decoder
from msgspec.structs import replace

from switchd.core.errors import InputError
from switchd.core.link.bandwidth import (
    MAX_BANDWIDTH,
    MAX_DELAY,
    Bandwidth,
    SteadyBandwidth,
    bandwidth_from_json,
)
from switchd.core.link.effects import MAX_BURST, Crossing
from switchd.core.link.kinds import ByteLink, Carrier
from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.core.packet import MAX_DEADLINE, MAX_SIZE, MAX_WEIGHT, DropReason
from switchd.core.port.port import Overflow

FORMAT = "switchd-recording"
VERSION = 3
ROWS_PER_LINE = 10_000  # Of a varying link, so that no line is too long to read.

_Milliseconds = Annotated[float, Meta(ge=0, le=MAX_DELAY / MILLISECOND)]
_Share = Annotated[float, Meta(ge=0, le=1)]
_Burst = Annotated[float, Meta(ge=0, le=MAX_BURST)]
_Rate = Annotated[float, Meta(ge=1e-9, le=1e9)]


class RunSettings(Struct):
    name: str
    scheduler: str
    seed: int
    rate: _Rate
    clock: str
    capacity: Annotated[int, Meta(ge=1)]
    overflow: Overflow
    max_flows: int
    link: str | None = None
    bandwidth: dict[str, Any] | None = None
    mtu: int = 1500
    overhead: int = 0
    delay_ms: _Milliseconds | None = None
    jitter_ms: _Milliseconds | None = None
    loss: _Share | None = None
    loss_burst: _Burst | None = None
    duplicate: _Share | None = None
    reorder: _Share | None = None
    corrupt: _Share | None = None
    buffer_bytes: Annotated[int, Meta(ge=0)] | None = None
    foresight: bool = True
    deadline_at: Literal["departure", "arrival"] = "departure"
    carried_by: Carrier | None = None
    runs_ahead: bool = False

    def byte_link(self) -> ByteLink | None:
        if self.bandwidth is None:
            return None
        bandwidth = bandwidth_from_json(self.bandwidth)
        return ByteLink(
            bandwidth,
            slot_length(self.rate),
            self.mtu,
            self.overhead,
            self.foresight,
            self.carried_by,
            self.runs_ahead,
        )


class Preamble(Struct):
    format: str
    version: int


class Header(Preamble):
    switchd: str
    started: str
    settings: RunSettings
    link_lines: Annotated[int, Meta(ge=0)] = 0  # They follow the header.


class LinkRows(Struct, tag_field="event", tag="link"):
    """A stretch of each list that describes the bandwidth."""

    rows: dict[str, list[int | float]]


class Event(Struct, tag_field="event", omit_defaults=True, gc=False):
    slot: Annotated[int, Meta(ge=0)]


class Arrival(Event, tag="arrival"):
    id: str | None
    weight: Annotated[float, Meta(gt=0, le=MAX_WEIGHT)]
    deadline: Annotated[int, Meta(ge=0, le=MAX_DEADLINE)]
    flow: str
    size: Annotated[int, Meta(ge=1, le=MAX_SIZE)] | None = None  # Without the link's overhead.
    stream: int | None = None
    in_order: bool = False
    replaces: bool = False
    urgent: bool = False
    newest_first: bool = False
    every: tuple[int, Annotated[int, Meta(ge=1, le=MAX_DEADLINE)]] | None = None  # Key and slots.
    sequenced: bool = False  # The wire neither reorders nor duplicates it.
    ecn_capable: bool = False
    held: Annotated[int, Meta(ge=0)] = 0  # The bytes that count against `buffer_bytes`.
    margin: Annotated[int, Meta(ge=0, le=MAX_DEADLINE)] = 0  # Of the deadline, lost to the delay.


class Transmitted(Event, tag="transmitted"):
    id: str | None
    marked: bool = False


class Dropped(Event, tag="dropped"):
    id: str | None
    reason: DropReason


class Lost(Event, tag="lost"):
    """The wire has lost a packet. This comes straight after the packet's transmission."""

    id: str | None


class Altered(Event, tag="altered"):
    """The wire has corrupted, reordered or duplicated a packet, just after its transmission."""

    id: str | None
    corrupt: bool = False
    reorder: bool = False
    duplicate: bool = False

    @classmethod
    def of(cls, slot: int, id: str | None, crossing: Crossing) -> "Altered":
        return cls(slot, id, crossing.damage is not None, crossing.early, crossing.copies > 0)


class Change(Event, tag="change"):
    scheduler: str | None = None
    rate: _Rate | None = None
    paused: bool | None = None
    error: str | None = None  # Why the scheduler was replaced, if it failed.
    # 0 if the scheduler takes over in turns; then, for each turn, how many packets it is told of.
    handover: Annotated[int, Meta(ge=0)] | None = None
    bandwidth: Annotated[float, Meta(ge=0, le=MAX_BANDWIDTH)] | None = None
    varying: dict[str, Any] | None = None  # A bandwidth that is a trace or a log.
    link_lines: Annotated[int, Meta(ge=0)] = 0  # Of its rows, which follow.
    up: bool | None = None
    delay_ms: _Milliseconds | None = None
    jitter_ms: _Milliseconds | None = None
    loss: _Share | None = None
    loss_burst: _Burst | None = None
    duplicate: _Share | None = None
    reorder: _Share | None = None
    corrupt: _Share | None = None

    def new_bandwidth(self) -> Bandwidth | None:
        if self.varying is not None:
            return bandwidth_from_json(self.varying)
        return None if self.bandwidth is None else SteadyBandwidth(self.bandwidth)


class Reset(Event, tag="reset"):
    """A fresh run begins, so its slot is 0."""


class End(Event, tag="end"):
    pass


_EVENT = Decoder(Arrival | Transmitted | Dropped | Lost | Altered | Change | Reset | End)

Line = Header | LinkRows | Event


def slot_length(rate: float) -> Fraction:
    """Return a slot's exact length in nanoseconds. A rate of 0.1 means exactly a tenth."""
    return SECOND / Fraction(str(rate))


def opening_lines(settings: RunSettings, program_version: str, started: str) -> list[Line]:
    """Return the header, and the rows of a varying link."""
    bandwidth, rows = _in_rows(settings.bandwidth)
    settings = replace(settings, bandwidth=bandwidth)
    return [Header(FORMAT, VERSION, program_version, started, settings, len(rows)), *rows]


def described(bandwidth: Bandwidth) -> dict[str, Any]:
    """Return the key of a `Change` to this bandwidth."""
    return {"varying": bandwidth.as_json()} if bandwidth.varies else {"bandwidth": bandwidth.rate}


def change_lines(slot: int, change: dict[str, Any]) -> list[Line]:
    """Return a change, and the rows of its varying link."""
    varying, rows = _in_rows(change.get("varying"))
    return [replace(Change(slot, **change), varying=varying, link_lines=len(rows)), *rows]


def _in_rows(bandwidth: dict[str, Any] | None) -> tuple[dict[str, Any] | None, list[LinkRows]]:
    """Take the lists out of a bandwidth's description, and cut them into lines."""
    lists = {key: value for key, value in (bandwidth or {}).items() if isinstance(value, list)}
    rows = [
        LinkRows({key: value[start : start + ROWS_PER_LINE] for key, value in lists.items()})
        for start in range(0, max(map(len, lists.values()), default=0), ROWS_PER_LINE)
    ]
    return bandwidth and bandwidth | {key: [] for key in lists}, rows


def read_recording(lines: Iterator[str]) -> tuple[Header, Iterator[tuple[int, Event]]]:
    """Return the header, and each event with its line. A last line cut short is left out."""
    numbered = ((number, line) for number, line in enumerate(lines, 1) if not line.isspace())
    number, line = next(numbered, (1, ""))
    if FORMAT not in line:
        raise InputError("this is not a recording; `switchd serve --record FILE` makes one")
    try:
        if not 1 <= (version := Decoder(Preamble).decode(line).version) <= VERSION:
            raise InputError(
                f"it is in recording format {version}; this switchd reads formats 1 to {VERSION}"
            )
        header = Decoder(Header).decode(line)
        for _ in range(header.link_lines):
            number, line = next(numbered, (number + 1, ""))
            _add_rows(header.settings.bandwidth, line)
        return header, _events(numbered)
    except (DecodeError, RecursionError, KeyError, TypeError) as error:
        raise InputError(f"line {number}: the header is cut off or damaged ({error})") from None


def _add_rows(bandwidth: dict[str, Any] | None, line: str) -> None:
    for key, rows in Decoder(LinkRows).decode(line).rows.items():
        (bandwidth or {})[key] += rows


def _events(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, Event]]:
    for number, line in lines:
        try:
            event = _EVENT.decode(line)
            for _ in range(event.link_lines if isinstance(event, Change) else 0):
                number, line = next(lines, (number + 1, ""))
                _add_rows(event.varying, line)
        except (DecodeError, RecursionError, KeyError, TypeError) as error:
            if line.endswith("\n"):
                raise InputError(f"line {number} is damaged ({error})") from None
        else:
            yield number, event
