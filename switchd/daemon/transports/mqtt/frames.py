"""The two MQTT 3.1.1 packets that output consists of, in bulk.

paho spends about 70 µs on a message and its acknowledgement, which would cap the port at some
10,000 slots a second. Everything else of the protocol is left to it.
"""

import re
from typing import NamedTuple

PUBLISH = 0x30
PUBACK_BYTES = 4
PUBACKS = re.compile(rb"(?:\x40\x02..)*", re.DOTALL)


class Message(NamedTuple):
    topic: str
    payload: bytes
    is_packet: bool
    retain: bool = False


def publish_frame(message: Message, qos: int, identifier: int) -> bytes:
    topic = message.topic.encode()
    rest = [len(topic).to_bytes(2), topic, identifier.to_bytes(2) if qos else b"", message.payload]
    length = 2 + len(topic) + 2 * qos + len(message.payload)
    head = bytearray([PUBLISH | qos << 1 | message.retain])
    while length > 127:  # Seven bits to a byte, the lowest first.
        head.append(length & 127 | 128)
        length >>= 7
    head.append(length)
    return b"".join([head, *rest])
