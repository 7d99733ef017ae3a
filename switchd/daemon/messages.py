"""What travels with a packet through the port, and the messages that tell of its end."""

from base64 import b64encode
from typing import Any, NamedTuple

from msgspec import Raw
from msgspec.json import encode

from switchd.core.packet import DropReason, Packet
from switchd.core.timetable import MILLISECOND


class Envelope(NamedTuple):
    """A packet's `payload` in the daemon. A packet that needs none of this carries None."""

    body: bytes | None = None  # JSON, unless `topic` is set.
    topic: str | None = None  # Where a device published `body`, if a rule took it in.
    due: int | None = None  # The clock's stamp at which `deadline_ms` runs out.
    hops: bytes = b""  # The JSON objects of earlier ports, each followed by a comma.

    def size(self) -> int:
        return len(self.body or b"") + len(self.topic or "") + len(self.hops)


_EMPTY = Envelope()


def onward_message(packet: Packet, slot: int, stamp: int, port_name: str) -> bytes:
    """The packet as the next port should get it. Sending it took up `slot`."""
    envelope: Envelope = packet.payload or _EMPTY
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


def outcome_fields(packet: Packet, slot: int) -> dict[str, Any]:
    return {
        "id": packet.id,
        "slot": slot,
        "weight": packet.weight,
        "flow": packet.flow,
        "arrival": packet.arrival,
    }


def transmit_notice(packet: Packet, slot: int) -> bytes:
    """One line of JSON, with the payload."""
    notice = outcome_fields(packet, slot)
    envelope: Envelope = packet.payload or _EMPTY
    if envelope.body is not None and envelope.topic is not None:
        notice |= {"topic": envelope.topic, "payload_base64": b64encode(envelope.body).decode()}
    elif envelope.body is not None:
        # In JSON a line break can only be spacing.
        notice["payload"] = Raw(envelope.body.translate(None, b"\r\n"))
    return encode(notice)


def drop_notice(packet: Packet, reason: DropReason, slot: int) -> bytes:
    return encode(outcome_fields(packet, slot) | {"reason": reason})
