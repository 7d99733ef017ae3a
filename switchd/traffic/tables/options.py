"""What a table is read with, and whether its columns suit that."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from switchd.core.errors import InputError, quote
from switchd.traffic.source import Warn
from switchd.traffic.tables.header import Layout, Naming
from switchd.traffic.tables.names import FOR_CLASSES, plain

if TYPE_CHECKING:
    from switchd.traffic.classes.sorter import Sorter


class TableOptions(NamedTuple):
    naming: Naming
    deadlines: str | None
    decimal: str | None
    has_slot_length: bool
    needs_sizes: bool
    has_classes: bool
    make_sorter: Callable[[], "Sorter"]


def check_columns(layout: Layout, options: TableOptions, warn: Warn) -> None:
    """A weight or deadline that is lacking comes from the classes, unless it looks like a slip."""
    found, missing = layout.found, layout.missing
    if "arrival" in missing:
        advice = layout.slip(["arrival", "time"]) or "name it, as in --columns time=Stamp,size=Len"
        raise InputError(f"no column arrival or time ({advice})")
    if missing and not any(options.naming):
        if hint := layout.slip(missing):
            raise InputError(f"no column {' or '.join(missing)} ({hint})")
        is_real = found["arrival"].unit or found.keys() & {"size", *FOR_CLASSES}
        if not (is_real or options.has_classes or options.needs_sizes):
            raise InputError(
                f"no column {' or '.join(missing)}; name it, as in --columns {missing[0]}=NAME, "
                "or give --classes"
            )
    if "flow" not in found and (hint := layout.slip(["flow"])):
        warn(f"{hint} It is ignored.")
    if options.needs_sizes:
        layout.refuse_twins("size")
    if "deadline" in missing and options.deadlines:
        warn("--deadlines changes nothing: the table has no column for them")
    if missing and (strays := [name for name in layout.strays if plain(name) not in ("no", "")]):
        strays = [name for name in strays if "." not in name]  # Those are tshark's other fields.
        if strays:
            warn(
                f"the table has no {' or '.join(missing)}, and its columns "
                f"{', '.join(map(quote, strays[:8]))}{', …' * (len(strays) > 8)} are ignored; to "
                f"use one, name it as in --columns {missing[-1]}=NAME"
            )
