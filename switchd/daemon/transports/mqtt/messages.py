"""A device's message in the port, and what is published for a packet that has crossed the link."""

from base64 import b64decode, b64encode
from collections.abc import Callable
from functools import partial
from math import ceil
from typing import Any

from msgspec import Raw
from msgspec.json import encode

from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.core.packet import Packet
from switchd.daemon.engine.envelope import Envelope, JsonEnvelope, Outcome
from switchd.daemon.seam import ClockView
from switchd.daemon.transports.mqtt.client.outgoing import Outgoing, properties_bytes
from switchd.protocol.sizes import publish_bytes

EXPIRY = "MessageExpiryInterval"
# The properties that belong to a message, and not to the connection that it came by.
PASSED_ON = (
    "PayloadFormatIndicator",
    EXPIRY,
    "ContentType",
    "ResponseTopic",
    "CorrelationData",
    "UserProperty",
)
STORED_KIND = "mqtt"
_EMPTY = JsonEnvelope()


class DeviceMessage(Envelope):
    """A message that a rule took in."""

    __slots__ = (
        *("body", "on_settle", "properties", "qos", "repeats", "retain", "stream", "topic"),
        *("prefix", "serial"),
    )

    def __init__(
        self,
        topic: str,
        body: bytes,
        qos: int,
        retain: bool,
        properties: dict[str, Any] | None,
        on_settle: Callable[["DeviceMessage", Outcome], None],
        stream: str,
    ) -> None:
        held = len(body) + len(topic) + (properties_bytes(properties) if properties else 0)
        super().__init__(held, in_order=True)
        self.stream = stream  # Its topic, or its rule's filter if the rule orders all its topics.
        self.serial = 0  # Of a retained message: its place in the order of arrival.
        self.topic, self.body, self.on_settle = topic, body, on_settle
        self.qos, self.retain, self.properties = qos, retain, properties
        self.prefix: str | None = None  # That of the uplink, if it goes to one.
        self.repeats = 0  # How often in a row the same came in just after we had sent it.

    def settle(self, outcome: Outcome) -> None:
        self.on_settle(self, outcome)

    def size_with(self, payload_bytes: int) -> int:
        if self.prefix is None:
            return payload_bytes
        return publish_bytes(self.prefix + self.topic, payload_bytes, self.qos, self.properties)

    def event_fields(self) -> dict[str, Any]:
        return {"topic": self.topic, "payload_base64": b64encode(self.body).decode()}

    def drop_fields(self) -> dict[str, Any]:
        return {"topic": self.topic}

    def as_stored(self) -> tuple[str, dict[str, Any], bytes]:
        details: dict[str, Any] = {"topic": self.topic, "qos": self.qos, "retain": self.retain}
        if self.in_order and self.stream != self.topic:
            details["stream"] = self.stream
        if self.urgent:
            details["urgent"] = True
        if self.serial:
            details["serial"] = self.serial
        if self.properties:
            details["properties"] = self.properties
        return STORED_KIND, details, self.body


def passed_on(properties: object) -> dict[str, Any] | None:
    """Copy the properties to pass on. paho's own take kilobytes, even when there are none."""
    if properties is None:
        return None
    return {n: getattr(properties, n) for n in PASSED_ON if hasattr(properties, n)} or None


def restored_properties(stored: dict[str, Any] | None, waited: float) -> dict[str, Any] | None:
    """Turn properties that were stored as JSON back into paho's, with less time to their expiry."""
    if stored is None:
        return None
    properties = dict(stored)
    if "CorrelationData" in stored:
        properties["CorrelationData"] = b64decode(stored["CorrelationData"])
    if "UserProperty" in stored:
        properties["UserProperty"] = [tuple(pair) for pair in stored["UserProperty"]]
    if EXPIRY in stored:
        properties[EXPIRY] = max(1, stored[EXPIRY] - int(max(0, waited)))
    return properties


def device_output(topic: str, packet: Packet, clock: ClockView) -> Outgoing:
    device: DeviceMessage = packet.payload
    message = _output(topic, device.body, device.qos, packet, clock, device.properties)
    message.retain, message.replaces = device.retain, device.replaces
    message.urgent, message.number = packet.urgent, packet.number
    if device.in_order and device.stream != device.topic:
        message.stream = device.stream
    message.stay = max(0, message.left_port - clock.start_time(packet.arrival))
    if device.properties and EXPIRY in device.properties:
        message.age = partial(_reduce_expiry, device.properties[EXPIRY])
        message.age(message, 0)
    return message


def _reduce_expiry(seconds: int, message: Outgoing, waited: int) -> None:
    # Some brokers read 0 as "never".
    left = max(1, seconds - (message.stay + waited) // SECOND)
    message.properties = (message.properties or {}) | {EXPIRY: left}


def json_output(
    topic: str, qos: int, packet: Packet, slot: int, transit: int, clock: ClockView, port_name: str
) -> Outgoing:
    def age(message: Outgoing, waited: int) -> None:
        message.payload = _onward_json(packet, slot, transit + waited, clock, port_name)

    message = _output(
        topic, _onward_json(packet, slot, transit, clock, port_name), qos, packet, clock
    )
    # On a manual clock the time until the end of a step is not waiting.
    message.age = age if clock.running else None
    return message


def _output(
    topic: str,
    payload: bytes,
    qos: int,
    packet: Packet,
    clock: ClockView,
    properties: dict[str, Any] | None = None,
) -> Outgoing:
    now, due = clock.time(), clock.start_time(packet.expires)
    return Outgoing(
        topic, payload, qos, False, properties, packet.id, True, now, due, weight=packet.weight
    )


def _onward_json(
    packet: Packet, slot: int, transit: int, clock: ClockView, port_name: str
) -> bytes:
    """Encode a JSON packet for the next port, less the time spent in its slot and on the wire."""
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
