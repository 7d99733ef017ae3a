"""Reading a trace. What kind of file it is shows in its content, never in its name."""

import io
import re
import warnings
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from switchd.core.errors import InputError
from switchd.core.link.timetable import MILLISECOND
from switchd.core.packet import MAX_SIZE
from switchd.core.text.units import parse_deadline, time_text
from switchd.traffic.link_options import LinkOptions
from switchd.traffic.load import overloading_slot, warn_of_jump
from switchd.traffic.mahimahi import read_link
from switchd.traffic.source import Progress, Source, Warn, lines_of, name_of, open_source, source_of
from switchd.traffic.tables.header import parse_naming
from switchd.traffic.timing import Traffic, format_duration, in_slots, parse_duration
from switchd.traffic.trace import Trace

if TYPE_CHECKING:
    from switchd.traffic.classes.gateway import Gateway
    from switchd.traffic.classes.sorter import Sorter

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
    classes: str | Path | None = None  # A file, or "auto".
    deadlines: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    bandwidth: bool = False  # Whether the link counts bytes.
    size: int | None = None  # For packets that have none.
    overhead: int = 0  # Counts towards a weight that is given per kilobyte.
    columns: str | None = None
    inner: bool = False
    deadline: str | None = None  # For packets that no class matches.

    def __post_init__(self) -> None:
        if self.deadlines not in (None, "absolute", "relative"):
            raise InputError("--deadlines must be absolute or relative")
        if self.decimal not in (None, ".", ","):
            raise InputError("--decimal must be . or ,")
        if self.bandwidth and self.link is not None:
            raise InputError("give --bandwidth or --link, not both")
        if self.size is not None and not (type(self.size) is int and 0 < self.size <= MAX_SIZE):
            raise InputError(f"--size must be a whole number of bytes from 1 to {MAX_SIZE:g}")
        if not (type(self.overhead) is int and 0 <= self.overhead <= MAX_SIZE):
            raise InputError(f"--overhead must be a whole number of bytes from 0 to {MAX_SIZE:g}")
        if not isinstance(self.columns, str | None):
            raise InputError("columns is text, like 'time,size' or 'time=Stamp,size=Len'")
        if self.deadline is not None:
            parse_deadline(self.deadline)
        parse_naming(self.columns)
        self.slot_length()

    def slot_length(self, traffic: Traffic | None = None) -> int | None:
        """Return a slot's nanoseconds: as given, or on a byte link as recorded or else 1 ms."""
        if self.slot is not None:
            return parse_duration(self.slot)
        return ((traffic and traffic.slot) or MILLISECOND) if self.bandwidth else None

    def traffic(self, path: Path, warn: Warn, progress: Progress | None = None) -> Traffic:
        with open_source(path, progress) as source:
            return self.traffic_in(source, warn)

    def traffic_in(self, source: Source, warn: Warn) -> Traffic:
        traffic = self._read(source, warn)
        self._fill_in_sizes(traffic, warn)
        self._explain_slots(traffic, warn)
        self._warn_of_unused_options(traffic, warn)
        if traffic.timed_arrivals:
            warn_of_jump(traffic.arrivals, warn)
            needs_slot = self.slot_length() is None
            if needs_slot and "classes" in traffic.facts and traffic.timed_deadlines:
                traffic.suggested_slot = overloading_slot(traffic)
        return traffic

    def trace(self, traffic: Traffic, path: Path, warn: Warn) -> Trace:
        link = None if self.link is None else read_link(self.link)
        try:
            return in_slots(traffic, self.slot_length(traffic), self.speed, link, warn)
        except InputError as error:
            raise InputError(f"{name_of(path)}: {error}") from None

    def _read(self, source: Source, warn: Warn) -> Traffic:
        if _is_capture(source.start):
            from switchd.traffic.captures.reader import read_capture

            return read_capture(source, self._sorter(), warn)
        from switchd.traffic import recording
        from switchd.traffic.tables.options import TableOptions
        from switchd.traffic.tables.reader import read_table
        from switchd.traffic.tables.split import has_table

        naming = parse_naming(self.columns)
        blocks = source.blocks(warn, self.encoding, lambda top: has_table(top, naming))
        first = next(filter(None, blocks), "")
        if f'"{recording.FORMAT}"' in first.lstrip().partition("\n")[0]:
            return recording.arrivals_of(lines_of(chain([first], blocks)), warn)
        options = TableOptions(
            naming,
            self.deadlines,
            self.decimal,
            has_slot_length=self.slot_length() is not None or self.link is not None,
            needs_sizes=self.bandwidth,
            has_classes=self.classes is not None,
            make_sorter=self._sorter,
            gateway=self._gateway(),
        )
        return read_table(chain([first], blocks), options, warn)

    def _warn_of_unused_options(self, traffic: Traffic, warn: Warn) -> None:
        if "payload_bytes" in traffic.facts and (self.inner or self.deadline):
            warn("--inner and --deadline change nothing: a gateway's rules decide")
        if "classes" not in traffic.facts:
            for name in ("classes", "inner", "deadline"):
                if getattr(self, name):
                    warn(f"--{name} changes nothing: the file has weights and deadlines of its own")
        if (kind := traffic.facts.get("kind")) in ("capture", "recording"):
            for name in ("columns", "deadlines", "decimal", "encoding"):
                if getattr(self, name):
                    warn(f"--{name} changes nothing: it is for tables, and this is a {kind}")

    def _is_for_gateway(self) -> bool:
        if self.classes is None or self.classes == "auto":
            return False
        from switchd.files.config import read_toml

        return "mqtt_rules" in read_toml(Path(self.classes))

    def _gateway(self) -> "Gateway | None":
        if not self._is_for_gateway():
            return None
        from switchd.traffic.classes.gateway import Gateway

        return Gateway(Path(str(self.classes)), self.bandwidth, self.size, self.overhead)

    def _sorter(self, has_flows: bool = False) -> "Sorter":
        if self._is_for_gateway():
            raise InputError("a gateway's rules are for a log of MQTT messages, not for a capture")
        from switchd.traffic.classes import Classifier
        from switchd.traffic.classes.sorter import Sorter

        classifier = Classifier(self.classes, self.bandwidth, self.inner, has_flows, self.deadline)
        if not self.bandwidth:
            return Sorter(classifier, self.size, overhead=0)
        return Sorter(classifier, self.size or 1, self.overhead)  # No size at all is refused later.

    def _fill_in_sizes(self, traffic: Traffic, warn: Warn) -> None:
        if not self.bandwidth:
            if traffic.sizes and traffic.link is None:
                warn(
                    "the packets' sizes are ignored: each takes one slot, whatever its size. "
                    "For a link that counts bytes, give --bandwidth"
                    + (" in place of --link" if self.link else ", like --bandwidth 64kbit")
                )
            return
        sizes = traffic.sizes or [None] * len(traffic.arrivals)
        if not (missing := sizes.count(None)):
            if self.size is not None and "payload_bytes" not in traffic.facts:
                warn("--size changes nothing: every packet has a size of its own")
        elif self.size is None:
            raise InputError(
                f"{missing:,} of its {len(sizes):,} packets have no size, which --bandwidth "
                "needs; give them one with --size BYTES, or in a column named size (for another "
                "name, --columns size=NAME; from tshark, -e frame.len)"
            )
        else:
            traffic.sizes = [self.size if size is None else size for size in sizes]
        if not self.overhead and traffic.sizes and (empty := traffic.sizes.count(0)):
            traffic.sizes = [size or 1 for size in traffic.sizes]
            traffic.notes.append(f"{empty:,} packets have size 0, and count as 1 byte")

    def _explain_slots(self, traffic: Traffic, warn: Warn) -> None:
        if not traffic.arrivals:
            return
        if self.slot and traffic.slot and self.slot_length() != traffic.slot:
            warn(
                f"its slots were {format_duration(traffic.slot)} long, so --slot {self.slot} "
                "changes the length of every gap and deadline in it"
            )
        elif self.bandwidth:
            if not traffic.timed_arrivals and self.slot is None and traffic.slot is None:
                traffic.notes.append(
                    "the file counts in slots, and with --bandwidth a slot is 1 ms, so they are "
                    "read as milliseconds; --slot gives another length"
                )
        elif self.slot and self.link and traffic.timed_arrivals:
            warn("--slot changes nothing: the file has times, and --link says when slots fall")
        elif self.slot and not (self.link or traffic.timed_arrivals or traffic.timed_deadlines):
            warn(
                "--slot changes nothing in the trace: arrivals are read as slots. "
                "For seconds, name the column time"
            )


def _is_capture(start: bytes) -> bool:
    # pcapng's first four bytes are line breaks, so text could begin with them too.
    return start.startswith(_CAPTURE_STARTS) and (
        start[0] != 0x0A or start[8:12] in (b"\x1a\x2b\x3c\x4d", b"\x4d\x3c\x2b\x1a")
    )


def trace_of_frame(frame: Any, reading: Reading, warn: Warn) -> Trace:
    """Read a DataFrame of pandas or Polars, as the same table in a file would be read."""
    has_header = not parse_naming(reading.columns).in_order  # Labels like 0, 1 pass for a packet.
    if not hasattr(frame, "to_csv"):
        text = frame.write_csv(include_header=has_header)
    else:
        if "payload" in frame:  # Only its length counts, which b'…' would change.
            as_text = frame["payload"].map(lambda p: "x" * len(p) if isinstance(p, bytes) else p)
            frame = frame.assign(payload=as_text)
        has_index = any(name is not None and name not in frame for name in frame.index.names)
        text = frame.to_csv(index=has_index, header=has_header, lineterminator="\n")
    reading = replace(reading, decimal=reading.decimal or ".", encoding="utf-8")

    def by_row(message: str) -> str:
        message, first = (message.removeprefix("line 1: "), 2) if has_header else (message, 1)
        return re.sub(r"\bline (\d+)", lambda n: f"row {int(n[1]) - first}", message, count=1)

    try:
        with source_of(io.BytesIO(text.encode(errors="replace"))) as source:
            traffic = reading.traffic_in(source, lambda message: warn(by_row(message)))
    except InputError as error:
        raise InputError(f"the DataFrame: {by_row(str(error))}") from None
    for guess in traffic.guesses:
        warn(guess)
    return reading.trace(traffic, Path("the DataFrame"), warn)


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
    bandwidth: object = None,
    size: int | None = None,
    overhead: int = 0,
    columns: str | None = None,
    inner: bool = False,
    deadline: str | timedelta | None = None,
    mtu: object = None,
    delay: object = None,
    jitter: object = None,
    loss: object = None,
    **options: Any,
) -> Trace:
    """Read a table, a capture or a recording. The options are those of `switchd compare`.

    It takes all the options of a link, so that one set serves both this and `simulate`. Only `size`
    and `overhead` bear on reading, and whether there is a bandwidth, given or from a profile or
    scenario: the trace is then read for a byte link.
    """
    implied = LinkOptions.of(**options).bandwidth
    reading = Reading(
        slot=None if slot is None else str(slot),
        speed=speed,
        link=None if link is None else Path(link),
        classes=classes if classes is None or isinstance(classes, str) else Path(classes),
        deadlines=deadlines,
        decimal=decimal,
        encoding=encoding,
        bandwidth=(bandwidth is not None and bandwidth is not False) or implied is not None,
        size=size,
        overhead=overhead,
        columns=columns,
        inner=inner,
        deadline=None if deadline is None else time_text(deadline),
    )
    doubts: list[str] = []
    try:
        traffic = reading.traffic(Path(path), doubts.append)
        trace = reading.trace(traffic, Path(path), doubts.append)
    except InputError as error:
        for doubt in doubts:  # One of them may be the cause.
            error.add_note(doubt)
        raise
    if traffic.link_changes or traffic.wire_changes or any(traffic.wire):
        doubts.append(
            "a Trace holds packets only, so the recorded link's outages, changes, delay, jitter "
            "and loss are left out; the command `switchd compare` uses them"
        )
    for doubt in doubts + traffic.guesses:
        warnings.warn(doubt, stacklevel=2)
    return trace
