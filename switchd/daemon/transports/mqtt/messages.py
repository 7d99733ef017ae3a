"""What the port publishes for a packet that has crossed the link."""

from base64 import b64encode
from typing import Any

from msgspec import Raw
from msgspec.json import encode

from switchd.core.packet import Packet
from switchd.core.timetable import MILLISECOND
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


def onward_message(packet: Packet, slot: int, stamp: int, port_name: str) -> bytes:
    """A JSON packet as the next port should get it. Sending it took up `slot`."""
    envelope: JsonEnvelope = packet.payload or _EMPTY
    message: dict[str, Any] = {"id": packet.id, "flow": packet.flow, "weight": packet.weight}
    if envelope.due is None:
        message["deadline"] = packet.expires - slot - 1
    else:
        message["deadline_ms"] = max(0, envelope.due - stamp) / MILLISECOND
    if envelope.body is not None:
        message["payload"] = Raw(envelope.body)
    hop = encode({"port": port_name, "arrival": packet.arrival, "slot": slot})
    message["hops"] = Raw(b"[%b%b]" % (envelope.hops, hop))
    return encode(message)
