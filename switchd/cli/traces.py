"""The options for reading a trace, which `compare`, `provision` and `feed` share."""

from collections.abc import Callable
from functools import partial
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated

from switchd.cli.arguments import option
from switchd.cli.output import note, warn
from switchd.core.link.timetable import SECOND
from switchd.traffic.files import Reading
from switchd.traffic.source import Progress
from switchd.traffic.timing import Traffic, format_duration
from switchd.traffic.trace import Trace

_option = partial(option, rich_help_panel="Reading the file")

Slot = Annotated[
    str | None,
    _option("LENGTH", "The length of a slot, like 20ms. With --bandwidth it is 1ms unless given."),
]
Speed = Annotated[float, _option("X", "Bring arrivals this many times closer together.")]
Classes = Annotated[
    str | None,
    _option("FILE.toml|auto", "Weights and deadlines by class; auto sorts unmarked traffic."),
]
Deadline = Annotated[
    str | None, _option("TIME", "The deadline of packets that no class matches, like 5s.")
]
Inner = Annotated[bool, _option(None, "Class a tunnelled packet by the packet inside.", "--inner")]
Columns = Annotated[
    str | None, _option("NAMES", "A table's columns: time,size in order, or time=Stamp,size=Len.")
]
Deadlines = Annotated[str | None, _option("absolute|relative", "What the column deadline means.")]
Decimal = Annotated[
    str | None, _option(".|,", "The decimal mark, if the table leaves it in doubt.")
]
Encoding = Annotated[str | None, _option("NAME", "The table's code page, like cp1251.")]

_READING = {
    "slot": Slot, "speed": Speed, "classes": Classes, "deadline": Deadline, "inner": Inner,
    "columns": Columns, "deadlines": Deadlines, "decimal": Decimal, "encoding": Encoding,
}  # fmt: skip


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add these options to a command. Its last parameter, `**keywords`, receives them."""
    *written, _ = signature(command).parameters.values()
    added = (
        Parameter(name, Parameter.KEYWORD_ONLY, default=getattr(Reading, name), annotation=kind)
        for name, kind in _READING.items()
    )
    # typer reads a command's options from its signature.
    command.__signature__ = signature(command).replace(parameters=[*written, *added])  # type: ignore[attr-defined]
    return command


def load_traffic(
    path: Path, reading: Reading, progress: Progress | None = None
) -> tuple[Trace, Traffic]:
    """Read a trace, and return it with all that its file gave, such as a recording's link.

    What the user should know of the reading goes to standard error.
    """
    traffic = reading.traffic(path, warn, progress)
    trace, facts = reading.trace(traffic, path, warn), traffic.facts
    if facts.get("kind") == "capture":
        marks = ", ".join(f"{dscp}: {count:,}" for dscp, count in facts["dscp"].items())
        digits = 9 if facts["seconds"] < 1e6 else 6  # As many as a double holds.
        seconds = f"{facts['seconds']:.{digits}f}".rstrip("0").rstrip(".")
        note(f"capture of {len(trace):,} packets over {seconds} s; by DSCP, {marks or 'none'}")
    elif facts.get("kind") == "recording":
        flags = f"--seed {facts['seed']}, --capacity {facts['capacity']}"
        if facts["overflow"] == "drop-tail":
            flags += ", --overflow drop-tail"
        note(f"recorded with {facts['scheduler']}, {flags}")
    for remark in traffic.notes:
        note(remark)
    length = None if reading.link else reading.slot_length(traffic) or traffic.suggested_slot
    if length is not None:
        facts["slot_seconds"] = length / SECOND
        if reading.slot is None and not reading.bandwidth:
            note(
                f"chose slot length {format_duration(length)} ({SECOND / length:.4g} slots/s); "
                "set the load with --slot or --speed"
            )
    return trace, traffic
