"""The JSON that tells what became of a packet."""

from typing import Any

from msgspec.json import encode

from switchd.core.packet import Packet


def outcome_fields(packet: Packet, slot: int) -> dict[str, Any]:
    fields = {
        "id": packet.id,
        "slot": slot,
        "weight": packet.weight,
        "flow": packet.flow,
        "arrival": packet.arrival,
    }
    return fields if packet.size is None else fields | {"size": packet.size}


def transmit_notice(packet: Packet, slot: int) -> bytes:
    """Describe a transmitted packet in one line of JSON, with its payload."""
    notice = outcome_fields(packet, slot)
    return encode(notice if packet.payload is None else notice | packet.payload.event_fields())


def drop_notice(packet: Packet, reason: str, slot: int) -> bytes:
    notice = outcome_fields(packet, slot) | {"reason": reason}
    return encode(notice if packet.payload is None else notice | packet.payload.drop_fields())
