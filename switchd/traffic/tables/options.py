"""What a table is read with, and whether its columns suit that."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from switchd.core.errors import InputError, quote
from switchd.traffic.source import Warn
from switchd.traffic.tables.header import Layout, Naming
from switchd.traffic.tables.names import FOR_CLASSES, names_gaps, plain

if TYPE_CHECKING:
    from switchd.traffic.classes.gateway import Gateway
    from switchd.traffic.classes.sorter import Sorter

_BITS_OR_BYTES = re.compile(r"(?<![A-Z])[KM]b\W*$")
_GAPS = (
    "seems to be the time since the packet before; give the running total of that, "
    "such as tshark's frame.time_relative"
)


class TableOptions(NamedTuple):
    naming: Naming
    deadlines: str | None
    decimal: str | None
    has_slot_length: bool
    needs_sizes: bool
    has_classes: bool
    make_sorter: Callable[[bool], "Sorter"]  # Is told whether the table has flows.
    gateway: "Gateway | None" = None  # It takes the sorter's place.


def check_columns(layout: Layout, options: TableOptions, warn: Warn) -> None:
    """Refuse or warn of columns that are lacking, misspelt or ignored.

    A weight or deadline that is lacking comes from the classes, unless it looks misspelt.
    """
    found, missing = layout.found, layout.missing
    if "arrival" in missing:
        if gaps := next(filter(names_gaps, layout.unknown_names), None):
            raise InputError(f"no column arrival or time; {quote(gaps)} {_GAPS}")
        advice = (
            layout.misspelling(["arrival", "time"])
            or "name it, as in --columns time=Stamp,size=Len"
        )
        raise InputError(f"no column arrival or time ({advice})")
    if names_gaps(found["arrival"].name):
        warn(f"{quote(found['arrival'].name)} is read as the time since the start, but {_GAPS}")
    if missing and options.gateway and not found.keys() & {"topic", "flow"}:
        raise InputError("a gateway's rules need topics; name them, as in --columns topic=NAME")
    if missing and not options.naming.is_given:
        if hint := layout.misspelling(missing):
            raise InputError(f"no column {' or '.join(missing)} ({hint})")
        is_real = found["arrival"].unit or found.keys() & {"size", *FOR_CLASSES}
        if not (is_real or options.has_classes or options.needs_sizes):
            raise InputError(
                f"no column {' or '.join(missing)}; name it, as in --columns {missing[0]}=NAME, "
                "or give --classes"
            )
    if not found.keys() & {"flow", "topic"} and (hint := layout.misspelling(["flow"])):
        warn(f"{hint} It is ignored.")
    if options.needs_sizes:
        layout.refuse_duplicates("size")
        size = found.get("size")
        if size and size.scale in (10**3, 10**6) and _BITS_OR_BYTES.search(size.name):
            warn(
                f"{quote(size.name)} is taken to count bytes; if it counts bits, say so, as in "
                "--columns size_kbit=NAME"
            )
    if "deadline" in missing and options.deadlines:
        warn("--deadlines changes nothing: the table has no column for them")
    # A name with a dot is one of tshark's other fields, and "No." is Wireshark's count.
    ignored = [n for n in layout.unknown_names if plain(n) not in ("no", "") and "." not in n]
    if missing and ignored:
        names = ", ".join(map(quote, ignored[:8])) + (", …" if len(ignored) > 8 else "")
        or_flow = "" if "flow" in found else " or flow=NAME"
        warn(
            f"the table has no {' or '.join(missing)}, and these of its columns are ignored: "
            f"{names}; to use one, name it as in --columns {missing[-1]}=NAME{or_flow}"
        )
