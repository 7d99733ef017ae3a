"""What the port publishes for a packet that has crossed the link."""

from base64 import b64encode
from math import ceil
from typing import Any

from msgspec import Raw
from msgspec.json import encode

from switchd.core.packet import Packet
from switchd.core.timetable import MILLISECOND, SECOND
from switchd.daemon.engine.clock import Clock
from switchd.daemon.engine.envelope import Deliver, Envelope, JsonEnvelope

_EMPTY = JsonEnvelope()


class DeviceMessage(Envelope):
    """A message that a rule took in."""

    __slots__ = ("body", "topic")

    def __init__(self, topic: str, body: bytes, deliver: Deliver) -> None:
        self.topic, self.body, self.deliver = topic, body, deliver
        self.held = len(body) + len(topic)

    def event_fields(self) -> dict[str, Any]:
        return {"topic": self.topic, "payload_base64": b64encode(self.body).decode()}


def onward_message(packet: Packet, slot: int, transit: int, clock: Clock, port_name: str) -> bytes:
    """A JSON packet as the next port should get it. Its slot and its time on the wire are spent."""
    envelope: JsonEnvelope = packet.payload or _EMPTY
    message: dict[str, Any] = {"id": packet.id, "flow": packet.flow, "weight": packet.weight}
    if envelope.due is None:
        message["deadline"] = max(
            0, packet.expires - slot - 1 - ceil(transit * clock.timetable.rate / SECOND)
        )
    else:
        stamp = clock.stamp(slot + 1) + (transit if clock.manual else 0)
        message["deadline_ms"] = max(0, envelope.due - stamp) / MILLISECOND
    if envelope.size is not None:
        message["size"] = envelope.size
    if envelope.body is not None:
        message["payload"] = Raw(envelope.body)
    hop = encode({"port": port_name, "arrival": packet.arrival, "slot": slot})
    message["hops"] = Raw(b"[%b%b]" % (envelope.hops, hop))
    return encode(message)
