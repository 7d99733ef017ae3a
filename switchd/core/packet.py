"""A packet, and the limits that hold for it by every way in."""

from contextlib import suppress
from typing import Any, Literal, NamedTuple, get_args

from switchd.core.errors import InputError, quote

MAX_WEIGHT = 1e30  # Keeps every total finite.
MAX_DEADLINE = 10**15  # Keeps slot numbers exact in JSON readers that only have doubles.
MAX_DEADLINE_MS = 1e12
MAX_LABEL_LENGTH = 256  # Of an id or a flow, in characters.
DEFAULT_FLOW = "default"

DropReason = Literal["expired", "overflow", "late", "withdrawn", "shutdown"]
DROP_REASONS: tuple[DropReason, ...] = get_args(DropReason)


class Packet(NamedTuple):
    """A packet that a port has admitted. It may be sent in slots `arrival` to `expires - 1`.

    Packets sort earliest first, with ties to the heavier and then to the older. The first three
    fields are in that order so that the comparison runs in C. Read fields by name.
    """

    expires: int
    negated_weight: float
    number: int  # Order of admission.
    weight: float
    arrival: int
    flow: str
    id: str | None
    payload: Any

    def __hash__(self) -> int:
        return self.number  # The payload need not be hashable.

    def __repr__(self) -> str:
        return (
            f"Packet(weight={self.weight:g}, arrival={self.arrival}, expires={self.expires}, "
            f"flow={self.flow!r}, id={self.id!r})"
        )


def checked_numbers(weight: Any, deadline: Any) -> tuple[float, int]:
    """Whole weights and the like of numpy's numbers are welcome; text and booleans are not."""
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(weight, bool) and not isinstance(deadline, bool):
            whole = int(deadline)
            if 0 < weight <= MAX_WEIGHT and 0 <= whole == deadline <= MAX_DEADLINE:
                return float(weight), whole
    raise InputError(
        f"a packet needs a weight above 0 and at most {MAX_WEIGHT:g}, and a whole deadline from 0 "
        f"to {MAX_DEADLINE:g}; got weight {quote(weight)} and deadline {quote(deadline)}"
    )


def bare_packet(number: int, arrival: int, weight: float, expires: int) -> Packet:
    """For work that needs no port, and only a packet's numbers."""
    return tuple.__new__(Packet, (expires, -weight, number, weight, arrival, "", None, None))
