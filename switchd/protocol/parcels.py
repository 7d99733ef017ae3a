"""The format in which batches and chunks cross. docs/reference/packing.md describes it.

A parcel is one or more messages, compressed together. It crosses in one or more chunks.
"""

import re
import struct
import zlib
from typing import Annotated, Any, NamedTuple

from msgspec import DecodeError, Meta, Raw, Struct, msgpack

from switchd.core.errors import InputError, quote
from switchd.protocol.limits import MAX_MESSAGE_BYTES, MAX_TOPIC_LENGTH, MAX_TOPIC_LEVELS

VERSION = 1
TOPIC = "switchd-packed"  # After the gateway's prefix.
_HEADER = struct.Struct(">B8sHHII")
HEADER_BYTES = _HEADER.size
SERIES_BYTES = 4  # A parcel's id starts with its series. The rest is its number in that.

MIN_CHUNK_BYTES, MAX_CHUNK_BYTES, MAX_CHUNKS = 128, 2**20, 0xFFFF
MAX_MESSAGES, MAX_BATCH_BYTES = 4096, 256 * 1024  # Of a parcel with several, uncompressed.
MAX_USER_PROPERTIES = 4096
MAX_KEEP_SECONDS = 30 * 86_400
MAX_SECONDS = 0xFFFF_FFFF
# A chunk's own expiry in MQTT, if a message in it has one. What the broker takes off shows how
# long it was queued there. Some brokers allow no more than a week.
CHUNK_EXPIRY_SECONDS = 7 * 86_400

_SAMPLE_BYTES = 16 * 1024
# What a broker may hang up for: control characters, and Unicode's noncharacters.
_PLANE_ENDS = "".join(chr(plane << 16 | end) for plane in range(17) for end in (0xFFFE, 0xFFFF))
_FORBIDDEN = re.compile(f"[\x00-\x1f\x7f-\x9f\ufdd0-\ufdef{_PLANE_ENDS}]")


class Damaged(InputError):
    """The data is not in the format, or breaks one of its limits."""


class UnknownVersion(Damaged):
    pass


class Chunk(NamedTuple):
    """Part `number` of the `total` that make a parcel. A total of 0 cancels the parcel."""

    parcel: bytes
    number: int
    total: int
    keep: int  # Seconds within which the other chunks may still be sent.
    expiry: int  # Seconds to add to each message's expiry.
    data: bytes

    def encode(self) -> bytes:
        return _HEADER.pack(VERSION, *self[:-1]) + self.data


class Properties(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A message's properties of MQTT 5, by paho's names."""

    PayloadFormatIndicator: Annotated[int, Meta(ge=0, le=1)] | None = None
    MessageExpiryInterval: Annotated[int, Meta(ge=0, le=MAX_SECONDS)] | None = None
    ContentType: str | None = None
    ResponseTopic: str | None = None
    CorrelationData: Annotated[bytes, Meta(max_length=0xFFFF)] | None = None
    UserProperty: Annotated[list[tuple[str, str]], Meta(max_length=MAX_USER_PROPERTIES)] | None = (
        None
    )

    def as_dict(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self.__struct_fields__}
        return {name: value for name, value in values.items() if value not in (None, [])}


class Message(Struct, array_like=True, forbid_unknown_fields=True):
    topic: str  # Without the gateway's prefix.
    qos: Annotated[int, Meta(ge=0, le=2)]
    retain: bool
    properties: Properties | None
    payload: bytes


_read_list = msgpack.Decoder(Annotated[list[Raw], Meta(min_length=1, max_length=MAX_MESSAGES)])
_read_message = msgpack.Decoder(Message)


def read_chunk(payload: bytes) -> Chunk:
    if payload and payload[0] != VERSION:
        raise UnknownVersion(f"it has format {payload[0]}, and this switchd reads {VERSION}")
    if not HEADER_BYTES <= len(payload) <= HEADER_BYTES + MAX_CHUNK_BYTES:
        raise Damaged(f"a chunk cannot have {len(payload):,} bytes")
    _, parcel, number, total, keep, expiry = _HEADER.unpack_from(payload)
    if total and number >= total:
        raise Damaged(f"it claims to be chunk {number} of {total}")
    return Chunk(parcel, number, total, keep, expiry, payload[HEADER_BYTES:])


def pack(messages: list[Message]) -> bytes:
    """Pack messages into a parcel. A large one is compressed lightly, and only if it shrinks."""
    plain = msgpack.encode(messages)
    if len(plain) <= MAX_BATCH_BYTES:
        return zlib.compress(plain, 6)
    sample = plain[len(plain) // 2 :][:_SAMPLE_BYTES]
    return zlib.compress(plain, 1 if len(zlib.compress(sample, 1)) < 0.95 * len(sample) else 0)


def unpack(parcel: bytes) -> list[Message]:
    """Return a parcel's messages, or raise Damaged. The caller must `check` each of them."""
    stream = zlib.decompressobj()
    try:
        plain = stream.decompress(parcel, MAX_MESSAGE_BYTES + 1)
        if len(plain) > MAX_MESSAGE_BYTES:
            raise Damaged(f"it unpacks to over {MAX_MESSAGE_BYTES:,} bytes")
        if not stream.eof or stream.unused_data:
            raise Damaged("its compressed data does not end where the parcel does")
        parts = _read_list.decode(plain)
        if len(parts) > 1 and len(plain) > MAX_BATCH_BYTES:
            raise Damaged(f"a batch unpacks to over {MAX_BATCH_BYTES:,} bytes")
        return [_read_message.decode(part) for part in parts]
    except (zlib.error, DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Damaged(f"it cannot be unpacked: {quote(str(error))}") from None


def check(prefix: str, message: Message) -> None:
    """Raise Damaged unless the message may be published under this prefix."""
    topic, properties = prefix + message.topic, message.properties or Properties()
    if not 0 < len(message.topic) <= MAX_TOPIC_LENGTH:
        raise Damaged(f"its topic is empty, or over {MAX_TOPIC_LENGTH} characters")
    if message.topic.count("/") >= MAX_TOPIC_LEVELS:
        raise Damaged(f"its topic has over {MAX_TOPIC_LEVELS} levels")
    if topic.startswith("$") or topic.rpartition("/")[2] == TOPIC:
        raise Damaged("its topic is reserved")
    reply = properties.ResponseTopic
    if reply == "" or any(sign in text for text in (topic, reply or "") for sign in "+#"):
        raise Damaged("its topic or response topic is empty or holds a wildcard")
    pairs = properties.UserProperty or []
    if len(pairs) > MAX_USER_PROPERTIES:
        raise Damaged(f"it has over {MAX_USER_PROPERTIES} user properties")
    for text in (topic, reply, properties.ContentType, *(text for pair in pairs for text in pair)):
        if text and (_FORBIDDEN.search(text) or len(text.encode()) > 0xFFFF):
            raise Damaged("its topic or a property holds text that MQTT does not allow")
