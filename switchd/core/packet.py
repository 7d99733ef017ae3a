"""A packet, and the limits that hold for it by every way in."""

from collections import namedtuple
from collections.abc import Hashable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from switchd.core.errors import InputError, quote

MAX_WEIGHT = 1e30  # Keeps every total finite.
MAX_DEADLINE = 10**15  # Keeps slot numbers exact in JSON readers that only have doubles.
MAX_DEADLINE_MS = 1e12
MAX_SIZE = 10**12  # In bytes.
MAX_LABEL_LENGTH = 256  # Of an id or a flow, in characters.
DEFAULT_FLOW = "default"

DropReason = Literal["expired", "overflow", "late", "withdrawn", "shutdown", "superseded", "aqm"]
# Those that all books list. The others are listed only where they can occur.
DROP_REASONS: tuple[DropReason, ...] = ("expired", "overflow", "late", "withdrawn", "shutdown")


class Packet(NamedTuple):
    """A packet that a port has admitted. It may be sent in slots `arrival` to `expires - 1`.

    Packets sort earliest first, with ties to the denser and then to the older. The first three
    fields are in that order so that the comparison runs in C. Read fields by name.
    """

    expires: int
    negated_weight: float  # The density, negated.
    number: int  # Order of admission.
    weight: float
    arrival: int
    flow: str
    id: str | None
    payload: Any

    @property
    def size(self) -> int | None:
        """In bytes, with the link's overhead."""
        return None

    @property
    def stream(self) -> Hashable:
        """The key of its connection or topic, if it has one."""
        return None

    @property
    def remaining(self) -> int:
        """The bytes that are still to be sent; 1 on a slot link."""
        return 1

    @property
    def piece(self) -> int:
        """How much of `remaining` goes without interruption if it is picked."""
        return 1

    @property
    def density(self) -> float:
        """Weight for each remaining byte; the weight itself on a slot link."""
        return self.weight

    @property
    def whole(self) -> "Packet":
        """The packet as it was admitted: this one, unless this is its rest or its stand-in."""
        return self

    def __hash__(self) -> int:
        return self.number  # The payload need not be hashable.

    def __repr__(self) -> str:
        return (
            f"Packet(weight={self.weight:g}, arrival={self.arrival}, expires={self.expires}, "
            f"flow={self.flow!r}, id={self.id!r})"
        )


def _extended(*fields: str) -> Any:
    return namedtuple("Fields", [*Packet._fields, *fields])


class LabelledPacket(_extended("size", "stream"), Packet):  # type: ignore[misc]
    """A packet of a slot link that has a size or a stream. The others do not pay for the fields."""

    __slots__ = ()
    __repr__ = Packet.__repr__


class BytePacket(_extended("size", "stream", "remaining", "density", "piece", "rest_of"), Packet):  # type: ignore[misc]
    """A packet of a byte link, or what is left of one."""

    __slots__ = ()
    __repr__ = Packet.__repr__

    @property
    def whole(self) -> Packet:
        return self.rest_of or self


class StandIn(_extended("size", "stream", "whole"), Packet):  # type: ignore[misc]
    """A packet of a slot link in the place of one that it replaced."""

    __slots__ = ()
    __repr__ = Packet.__repr__


if not TYPE_CHECKING:
    Packet.density = Packet.weight  # The same as the property, at the speed of a field.


def density_of(weight: float, size: int) -> float:
    """weight / size, rounded to 32 bits by Veltkamp's method.

    Packets weighed by the kilobyte must tie, whatever the last bits of each quotient are.
    """
    density = weight / size
    spread = density * 2097153.0  # 2²¹ + 1
    return spread - (spread - density) or 5e-324


def rest_of(packet: Packet) -> Packet:
    """What is left when its next piece has gone."""
    remaining = packet.remaining - packet.piece
    density = density_of(packet.weight, remaining)
    fields = remaining, density, min(remaining, packet.piece), packet.whole
    return tuple.__new__(BytePacket, (packet.expires, -density, *packet[2:10], *fields))


def placed(packet: Packet, expires: int, number: int) -> Packet:
    """The packet as a scheduler is to see it: at another place in the orders of time and age."""
    start = expires, packet.negated_weight, number
    if type(packet) is BytePacket:
        return tuple.__new__(BytePacket, (*start, *packet[3:-1], packet.whole))
    fields = *start, *packet[3:8], packet.size, packet.stream, packet.whole
    return tuple.__new__(StandIn, fields)


def checked_size(size: Any, overhead: int | None) -> int:
    """`overhead` is None on a slot link. A packet of a byte link takes one byte at least."""
    if size is None:
        raise InputError("a packet needs a size on a link with a bandwidth")
    least = 1 if overhead == 0 else 0
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(size, bool) and least <= int(size) == size <= MAX_SIZE:
            return int(size)
    raise InputError(
        f"a packet's size is a whole number of bytes from {least} to {MAX_SIZE:,}, "
        f"not {quote(size)}"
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


def bare_packet(
    number: int, arrival: int, weight: float, expires: int, size: int | None = None
) -> Packet:
    """For work that needs no port. A `size`, with the overhead, makes it one of a byte link."""
    if size is not None:
        density = density_of(weight, size)
        fields = expires, -density, number, weight, arrival, "", None, None
        return tuple.__new__(BytePacket, (*fields, size, None, size, density, size, None))
    return tuple.__new__(Packet, (expires, -weight, number, weight, arrival, "", None, None))
