"""A message on its way to a broker."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

LossReason = Literal[
    "disconnected", "queue_full", "unconfirmed", "expired", "refused", "too_large", "superseded"
]
HEADER_BYTES = 8  # About what MQTT adds to a topic and a payload.


@dataclass(slots=True, eq=False)
class Outgoing:
    """A message to publish. Its times are on the port's clock, in nanoseconds.

    `is_packet` is false for what switchd itself says, such as notices and status.
    """

    topic: str
    payload: bytes
    qos: int
    retain: bool = False
    properties: dict[str, Any] | None = None  # By paho's names.
    packet_id: str | None = None
    is_packet: bool = False
    left_port: int = 0
    due: int = 0
    # Takes the time that it has waited off the deadline or expiry that it carries.
    age: Callable[["Outgoing", int], None] | None = None
    size: int = 0
    times_sent: int = 0
    stream: str | None = None  # Messages of one stream stay in order. By default, its topic.
    replaces: bool = False  # Whether it makes the earlier messages of its stream needless.
    urgent: bool = False
    weight: float = 0
    stay: int = 0  # How long it was in the port.
    number: int = 0  # Its place in the order of admission.
    needs_subscriber: bool = False  # Whether it is sent again if the broker says that it has none.
    # The rest is the uplink's record of its tries.
    is_packed: bool = False  # It crosses in a parcel, and is never sent itself.
    is_withdrawn: bool = False  # A chunk that is no longer needed.
    had_no_subscriber: bool = False  # At its last try, the broker had no subscriber.
    serial: int = 0
    sent_at: float = 0  # In seconds of the monotonic clock.
    failures: int = 0
    is_suspect: bool = False  # It may have made the broker end a connection.
    was_forbidden: bool = False  # That connection ended with a complaint about a topic.
    hang_ups: int = 0  # Connections in a row that ended just after it was sent.
    accepted_before: int = 0  # How many messages the broker had taken at the first of those.
    was_reordered: bool = False  # It has changed places with a neighbour in its topic.
    is_lowered: bool = False  # Its QoS was lowered from 2 to 1.
    # Called once, when the broker has taken it or it is given up for the reason given.
    on_settle: Callable[[LossReason | None], None] | None = None

    def __post_init__(self) -> None:
        self.size = len(self.topic.encode()) + len(self.payload) + HEADER_BYTES
        if self.properties:
            self.size += properties_bytes(self.properties)

    def also_on_settle(self, then: Callable[[LossReason | None], None]) -> None:
        first = self.on_settle

        def both(loss: LossReason | None) -> None:
            assert first is not None
            first(loss)
            then(loss)

        self.on_settle = then if first is None else both


def properties_bytes(value: Any) -> int:
    """Return a little more than these MQTT 5 properties take in a packet."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return sum(map(properties_bytes, value))
    if isinstance(value, int):
        return 5
    return 3 + len(value.encode() if isinstance(value, str) else value)
