"""What travels through the port with a packet, as its `payload`."""

from collections.abc import Callable
from typing import Any

from msgspec import Raw

from switchd.core.packet import Packet

# With the slot in which the packet left the port, and the nanoseconds that it spent on the wire.
Deliver = Callable[[Packet, int, int], None]


class Envelope:
    """A transport's subclass holds the message. The engine reads only these attributes.

    `held` is the number of bytes that it keeps in memory. `deliver` takes the packet back to that
    transport once it has crossed the link; without it the packet goes to `Listeners.output`.
    With `in_order`, the packet never overtakes an older one of its stream. With `replaces`, it
    takes the place of the one that is pending, which is dropped as `superseded`.
    """

    __slots__ = ("deliver", "held")
    held: int
    deliver: Deliver | None
    in_order = False
    replaces = False

    def event_fields(self) -> dict[str, Any]:
        """What the event stream shows of the message."""
        return {}


class JsonEnvelope(Envelope):
    """Of a packet that came as JSON. One with nothing to carry has no envelope."""

    __slots__ = ("body", "due", "hops", "size")

    def __init__(
        self,
        body: bytes | None = None,
        due: int | None = None,
        hops: bytes = b"",
        size: int | None = None,
    ) -> None:
        self.body = body
        self.due = due  # The clock's stamp at which `deadline_ms` runs out.
        self.hops = hops  # The JSON objects of earlier ports, each followed by a comma.
        self.size = size  # As the sender gave it.
        self.held = len(body or b"") + len(hops)
        self.deliver = None

    def event_fields(self) -> dict[str, Any]:
        # An event is one line, and in JSON a line break can only be spacing.
        return {} if self.body is None else {"payload": Raw(self.body.translate(None, b"\r\n"))}
