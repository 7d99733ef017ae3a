"""A packet, and the limits that hold for it by every way in."""

from typing import Any, Literal, NamedTuple, get_args

MAX_WEIGHT = 1e30  # Keeps every total finite.
MAX_DEADLINE = 10**15  # Keeps slot numbers exact in JSON readers that only have doubles.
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
