"""What travels through the port with a packet, as its `payload`."""

from collections.abc import Hashable
from typing import Any, Literal, final

from msgspec import Raw
from mypy_extensions import mypyc_attr

from switchd.core.packet import Packet
from switchd.protocol.errors import Refusal


@final
class Outcome:
    """What became of an envelope."""

    __slots__ = ("copies", "damage", "kind", "no_room", "packet", "reason", "refusal")

    def __init__(
        self,
        kind: Literal["delivered", "dropped", "lost", "refused", "shutdown"],
        reason: str | None = None,
        packet: Packet | None = None,
        *,
        refusal: Refusal | None = None,
        copies: int = 0,
        damage: float | None = None,
        no_room: bool = False,
    ) -> None:
        self.kind = kind
        # Why the port dropped it or the wire lost it. At a shutdown or reset, "port" or "wire".
        self.reason = reason
        self.packet = packet  # None if it was refused, or took a free way back.
        self.refusal = refusal
        self.copies = copies  # How many more times a delivered packet has arrived.
        self.damage = damage  # For the reason `corrupt`: where its flipped bit is, from 0 to 1.
        self.no_room = no_room  # Whether it was an overflow of `--buffer-bytes`.


def undelivered(
    kind: Literal["dropped", "lost"],
    reason: str,
    packet: Packet | None = None,
    no_room: bool = False,
) -> Outcome:
    """Return the outcome of what the port dropped or the wire lost."""
    if reason == "shutdown":
        return Outcome("shutdown", "wire" if kind == "lost" else "port", packet)
    return Outcome(kind, reason, packet, no_room=no_room)


def settle_undelivered(
    packet: Packet, kind: Literal["dropped", "lost"], reason: str, no_room: bool = False
) -> None:
    """Settle the envelope, if there is one, of a packet that the port dropped or the wire lost."""
    envelope: Envelope | None = packet.payload
    if envelope is not None:
        envelope.settle(undelivered(kind, reason, packet, no_room))


@mypyc_attr(allow_interpreted_subclasses=True)
class Envelope:
    """Holds a transport's message, in a subclass. The engine uses only what is named here.

    `held` is the number of bytes that it keeps in memory. With `in_order`, the packet never
    overtakes an older one of its stream. With `replaces`, it takes the place of the one that is
    pending, which is dropped as `superseded`. `urgent`, `newest_first` and `every` are as for
    `Port.admit`. While it is `sequenced`, the wire neither reorders nor duplicates it. If it is
    `ecn_capable`, it may be delivered with its packet `marked`.

    A subclass sets these on the instance, since compiled code would not see a class attribute.
    """

    __slots__ = (
        *("ecn_capable", "every", "held", "in_order", "newest_first", "replaces", "sequenced"),
        "urgent",
    )

    def __init__(
        self, held: int, in_order: bool = False, sequenced: bool = True, ecn_capable: bool = False
    ) -> None:
        self.held, self.in_order = held, in_order
        self.sequenced, self.ecn_capable = sequenced, ecn_capable
        self.replaces = self.urgent = self.newest_first = False
        self.every: tuple[Hashable, int] | None = None

    def settle(self, outcome: Outcome) -> None:
        """Take the outcome. This is called exactly once, and must neither raise nor block."""

    def size_with(self, payload_bytes: int) -> int:
        """Return the size to give the port, for a message with a payload of this size."""
        return payload_bytes

    def event_fields(self) -> dict[str, Any]:
        """Return what the event stream shows of the message."""
        return {}

    def drop_fields(self) -> dict[str, Any]:
        """Return what the notice of its drop shows of the message."""
        return {}

    def as_stored(self) -> tuple[str, dict[str, Any], bytes] | None:
        """Return the kind, details and body that a store keeps. None if it is not to be kept."""
        return None


@final
class JsonEnvelope(Envelope):
    """Holds what a JSON packet carries. One with nothing to carry has no envelope."""

    __slots__ = ("body", "due", "hops", "size")

    def __init__(
        self,
        body: bytes | None = None,
        due: int | None = None,
        hops: bytes = b"",
        size: int | None = None,
    ) -> None:
        Envelope.__init__(self, len(body or b"") + len(hops))
        self.body = body
        self.due = due  # The clock's stamp at which `deadline_ms` runs out.
        self.hops = hops  # The JSON objects of earlier ports, each followed by a comma.
        self.size = size  # As the sender gave it.

    def event_fields(self) -> dict[str, Any]:
        # An event is one line, and in JSON a line break can only be spacing.
        return {} if self.body is None else {"payload": Raw(self.body.translate(None, b"\r\n"))}
