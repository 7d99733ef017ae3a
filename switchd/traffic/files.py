"""Reading a trace. What kind of file it is shows in its content, never in its name."""

import warnings
from dataclasses import dataclass
from itertools import chain
from os import PathLike
from pathlib import Path

from switchd.core.errors import InputError
from switchd.traffic.link import read_link
from switchd.traffic.source import Warn, lines_of, name_of, open_source
from switchd.traffic.timing import Traffic, in_slots, parse_duration
from switchd.traffic.trace import Trace

_CAPTURE_STARTS = tuple(
    magic.to_bytes(4, order)
    for magic in (0xA1B2C3D4, 0xA1B23C4D, 0xA1B2CD34, 0x0A0D0D0A)
    for order in ("big", "little")
)


@dataclass(frozen=True)
class Reading:
    """How to read a file, and how to turn its times into slots."""

    slot: str | None = None
    speed: float = 1
    link: Path | None = None
    classes: Path | None = None
    deadlines: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.deadlines not in (None, "absolute", "relative"):
            raise InputError("--deadlines must be absolute or relative")
        if self.decimal not in (None, ".", ","):
            raise InputError("--decimal must be . or ,")
        self.slot_length()

    def slot_length(self) -> int | None:
        return None if self.slot is None else parse_duration(self.slot)

    def traffic(self, path: Path, warn: Warn) -> Traffic:
        with open_source(path) as source:
            if _is_capture(source.start):
                from switchd.traffic.captures.reader import read_capture

                return read_capture(source, self.classes, warn)
            if self.classes is not None:
                warn("--classes changes nothing: it is for captures")
            from switchd.traffic import recording

            blocks = source.blocks(warn, self.encoding)
            first = next(filter(None, blocks), "")
            if f'"{recording.FORMAT}"' in first.lstrip().partition("\n")[0]:
                return recording.arrivals_of(lines_of(chain([first], blocks)), warn)
            from switchd.traffic.tables.reader import read_table

            in_seconds = self.slot is not None or self.link is not None
            return read_table(
                chain([first], blocks), self.deadlines, self.decimal, in_seconds, warn
            )

    def trace(self, traffic: Traffic, path: Path, warn: Warn) -> Trace:
        link = None if self.link is None else read_link(self.link)
        try:
            return in_slots(traffic, self.slot_length(), self.speed, link, warn)
        except InputError as error:
            raise InputError(f"{name_of(path)}: {error}") from None


def _is_capture(start: bytes) -> bool:
    # pcapng's first four bytes are line breaks, so text could begin with them too.
    return start.startswith(_CAPTURE_STARTS) and (
        start[0] != 0x0A or start[8:12] in (b"\x1a\x2b\x3c\x4d", b"\x4d\x3c\x2b\x1a")
    )


def read_trace(
    path: str | PathLike[str],
    *,
    slot: str | float | None = None,
    speed: float = 1,
    link: str | PathLike[str] | None = None,
    classes: str | PathLike[str] | None = None,
    deadlines: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Trace:
    """A table, a capture or a recording. The options are those of `switchd compare`."""
    files = [None if file is None else Path(file) for file in (link, classes)]
    length = None if slot is None else str(slot)
    reading = Reading(length, speed, files[0], files[1], deadlines, decimal, encoding)
    doubts: list[str] = []
    trace = reading.trace(reading.traffic(Path(path), doubts.append), Path(path), doubts.append)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return trace
