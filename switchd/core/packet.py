"""A packet, and the limits that hold for it by every way in."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, ClassVar, Final, Literal, final

from switchd.core.errors import InputError, quote

MAX_WEIGHT: Final = 1e30  # Keeps every total finite.
MAX_DEADLINE: Final = 10**15  # Keeps slot numbers exact in JSON readers that only have doubles.
MAX_DEADLINE_MS = 1e12
MAX_SIZE: Final = 10**12  # In bytes.
MAX_LABEL_LENGTH = 256  # Of an id or a flow, in characters.
DEFAULT_FLOW = "default"

DropReason = Literal["expired", "overflow", "late", "withdrawn", "shutdown", "superseded", "aqm"]
# Those that all books list. The others are listed only where they can occur.
DROP_REASONS: tuple[DropReason, ...] = ("expired", "overflow", "late", "withdrawn", "shutdown")

_FIELDS: Final[tuple[str, ...]] = (
    *("expires", "negated_weight", "number", "weight", "arrival", "flow", "id", "payload"),
    *("size", "stream", "remaining", "density", "piece", "rest_of"),
)
_ARGUMENTS: Final[tuple[str, ...]] = (
    *_FIELDS[:11],
    "piece",
    "rest_of",
    "counts_bytes",
    "held",
    "margin",
    "urgent",
)


class Entry:
    """An item of a sorted tree. Entries sort earliest first, then denser, then by number."""

    __slots__ = ("density", "expires", "number")

    def __init__(self, expires: int, density: float, number: int) -> None:
        self.expires: Final = expires
        self.density: Final = density
        self.number: Final = number

    def __reduce__(self) -> tuple[Any, ...]:
        return Entry, (self.expires, self.density, self.number)


def precedes(first: Entry, second: Entry) -> bool:
    if first.expires != second.expires:
        return first.expires < second.expires
    if first.density != second.density:
        return first.density > second.density
    return first.number < second.number


class _FieldNames:
    """Gives `_fields`: those that a packet has as a tuple, which depend on its link."""

    def __get__(self, packet: Any, owner: object) -> tuple[str, ...]:
        if packet is not None and packet.counts_bytes:
            return _FIELDS
        if packet is not None and packet.rest_of is not None:
            return (*_FIELDS[:10], "whole")
        is_bare = packet is None or (packet.size is None and packet.stream is None)
        return _FIELDS[:8] if is_bare else _FIELDS[:10]


@final
class Packet(Entry):
    """A packet that a port has admitted. It may be sent in slots `arrival` to `expires - 1`.

    `number` is its place in the order of admission, and `density` its weight for each remaining
    byte. On a slot link a packet is one unit long, so its density is its weight.
    """

    __slots__ = (
        *("arrival", "counts_bytes", "flow", "id", "margin", "marked", "payload", "piece"),
        *("held", "remaining", "rest_of", "size", "stream", "urgent", "weight"),
    )

    def __init__(
        self,
        expires: int,
        negated_weight: float,
        number: int,
        weight: float,
        arrival: int,
        flow: Any,
        id: Any,
        payload: Any,
        size: int | None = None,
        stream: Any = None,
        remaining: int = 1,
        piece: int = 1,
        rest_of: "Packet | None" = None,
        counts_bytes: bool = False,
        held: int = 0,
        margin: int = 0,
        urgent: bool = False,
    ) -> None:
        Entry.__init__(self, expires, -negated_weight, number)
        self.weight: Final = weight
        self.arrival: Final = arrival
        self.flow: Final = flow
        self.id: Final = id
        self.payload: Final = payload
        self.held: Final = held  # The bytes of memory that its payload takes.
        self.size: Final = size  # In bytes, with the link's overhead.
        self.stream: Final = stream  # The key of its connection or topic, if it has one.
        self.remaining: Final = remaining  # The bytes that are still to be sent.
        self.piece: Final = piece  # How many of those go without interruption if it is picked.
        self.rest_of: Final = rest_of
        self.counts_bytes: Final = counts_bytes
        self.margin: Final = margin  # The slots that its deadline lost to the delay after the port.
        self.urgent = urgent  # It becomes so if an urgent packet of its stream waits behind it.
        self.marked = False  # Whether the scheduler has given it ECN's congestion mark.

    @property
    def whole(self) -> "Packet":
        """The packet as it was admitted: this one, unless this is its rest or its stand-in."""
        return self if self.rest_of is None else self.rest_of

    @property
    def ecn_capable(self) -> bool:
        """Whether it can carry a congestion mark, as its payload says by an attribute so named."""
        return bool(getattr(self.payload, "ecn_capable", False))

    @property
    def negated_weight(self) -> float:
        return -self.density

    def __hash__(self) -> int:
        return self.number  # The payload need not be hashable.

    def __reduce__(self) -> tuple[Any, ...]:
        return Packet, tuple([getattr(self, name) for name in _ARGUMENTS])

    def __repr__(self) -> str:
        return (
            f"Packet(weight={self.weight:g}, arrival={self.arrival}, expires={self.expires}, "
            f"flow={self.flow!r}, id={self.id!r})"
        )

    # Released programs may treat a packet as a named tuple. The rest of the class is for them.

    _fields: ClassVar[Any] = _FieldNames()
    __match_args__: ClassVar[Any] = _FIELDS[:8]

    @classmethod
    def _make(cls, values: Any) -> "Packet":
        return Packet(*values)

    def _asdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def _replace(self, **changes: Any) -> "Packet":
        if strays := [name for name in changes if name not in self._fields]:
            raise ValueError(f"Got unexpected field names: {strays!r}")
        if "weight" in changes and not self.counts_bytes:  # There the two are one number.
            changes.setdefault("negated_weight", -changes["weight"])
        return Packet._make([changes.get(name, getattr(self, name)) for name in _ARGUMENTS])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._asdict().values())

    def __getitem__(self, index: Any) -> Any:
        return _as_tuple(self)[index]

    def index(self, *arguments: Any) -> Any:
        return _as_tuple(self).index(*arguments)

    def count(self, value: Any) -> Any:
        return _as_tuple(self).count(value)

    def __add__(self, other: Any) -> Any:
        return _as_tuple(self) + _as_tuple(other)

    def __reversed__(self) -> Iterator[Any]:
        return iter(list(self._asdict().values())[::-1])

    def __len__(self) -> int:
        return len(self._fields)

    def __bool__(self) -> bool:
        return True

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Packet) and (self is other or self.number != other.number):
            return self is other
        return bool(_as_tuple(self) == _as_tuple(other))

    def __lt__(self, other: Any) -> bool:
        if isinstance(other, Packet) and self.number != other.number:
            return precedes(self, other)
        return bool(_as_tuple(self) < _as_tuple(other))

    def __gt__(self, other: Any) -> bool:
        return not self <= other

    def __le__(self, other: Any) -> bool:
        return self < other or bool(self == other)

    def __ge__(self, other: Any) -> bool:
        return not self < other


def _as_tuple(value: Any) -> Any:
    return tuple(value._asdict().values()) if isinstance(value, Packet) else value


def density_of(weight: float, size: int) -> float:
    """Return weight / size, rounded to 32 bits by Veltkamp's method.

    Packets weighed by the kilobyte must tie, whatever the last bits of each quotient are.
    """
    density = weight / size
    spread = density * 2097153.0  # 2²¹ + 1
    rounded = spread - (spread - density)
    return rounded if rounded else 5e-324


def size_on_link(size: int, overhead: int, mtu: int, header: int) -> int:
    """Return the bytes that a packet takes, with the overhead and with a header on each piece."""
    size += overhead
    return size + header * max(1, -(-size // (mtu - header))) if header else size


def part_of(packet: Packet, expires: int, number: int, remaining: int) -> Packet:
    """Make the packet that a scheduler sees in this one's place: its rest, or its stand-in."""
    density = packet.density
    if remaining != packet.remaining:
        density = density_of(packet.weight, remaining)
    return Packet(
        expires, -density, number, packet.weight, packet.arrival, packet.flow, packet.id,
        packet.payload, packet.size, packet.stream, remaining, min(remaining, packet.piece),
        packet.whole, packet.counts_bytes, packet.held, packet.margin, packet.urgent,
    )  # fmt: skip


def checked_size(size: Any, overhead: int | None) -> int:
    """Return a size as an int, or raise InputError. `overhead` is None on a slot link."""
    if size is None:
        raise InputError("a packet needs a size on a link with a bandwidth")
    least = 1 if overhead == 0 else 0  # On a byte link, a packet takes one byte at least.
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(size, bool) and least <= int(size) == size <= MAX_SIZE:
            return int(size)
    raise InputError(
        f"a packet's size is a whole number of bytes from {least} to {MAX_SIZE:,}, "
        f"not {quote(size)}"
    )


def check_every(every: Any) -> None:
    with suppress(TypeError, ValueError):
        key, slots = every
        hash(key)
        if type(slots) is int and 0 < slots <= MAX_DEADLINE:
            return
    raise InputError(f"every is a key and a whole number of slots from 1, not {quote(every)}")


def checked_numbers(weight: Any, deadline: Any) -> tuple[float, int]:
    """Convert a weight and a deadline from any kind of number, or raise InputError."""
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(weight, bool) and not isinstance(deadline, bool):
            whole = int(deadline)
            if 0 < weight <= MAX_WEIGHT and 0 <= whole == deadline <= MAX_DEADLINE:
                return float(weight), whole
    raise InputError(
        f"a packet needs a weight above 0 and at most {MAX_WEIGHT:g}, and a whole deadline from 0 "
        f"to {MAX_DEADLINE:g}; got weight {quote(weight)} and deadline {quote(deadline)}"
    )
