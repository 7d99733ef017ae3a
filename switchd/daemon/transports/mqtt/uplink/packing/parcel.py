"""A parcel on its way: which of its chunks have been made, and which the far broker has taken."""

import time
from collections.abc import Callable, MutableMapping
from contextlib import suppress
from functools import cached_property, partial
from hashlib import sha256
from math import ceil

from msgspec import DecodeError, Struct
from msgspec.json import decode, encode

from switchd.core.link.timetable import SECOND
from switchd.daemon.seam import ClockView
from switchd.daemon.transports.mqtt.client.outgoing import LossReason, Outgoing
from switchd.daemon.transports.mqtt.messages import EXPIRY
from switchd.protocol import parcels

KEY = "uplink.parcel:"  # A digest of the parcel follows.
STATE_KEEP_SECONDS = 86_400  # Retained state that is sent again has no deadline.


class Parcel:
    """Messages that are packed together and cut into chunks.

    Its bytes depend on its messages alone, and not on the time, so a restart can resume it.
    """

    def __init__(
        self, messages: list[Outgoing], prefix: str, stream: str, size: int, clock: ClockView
    ) -> None:
        self.messages, self._clock = messages, clock
        self._topic, self._stream, self._chunk_bytes = prefix + parcels.TOPIC, stream, size
        now = clock.time()
        expiries = [_expiry_left(message, now) for message in messages]
        first = min((seconds for seconds in expiries if seconds is not None), default=None)
        self._first_expiry = None if first is None else now + first * SECOND
        contents = [as_packed(message, prefix) for message in messages]
        for content, seconds in zip(contents, expiries, strict=True):
            if content.properties and seconds is not None:
                content.properties.MessageExpiryInterval = seconds - (first or 0)
        self._data = parcels.pack(contents)
        self.id = b""  # Given once it is sure to be sent, since a gap in the ids means a loss.
        self.total = ceil(len(self._data) / size)
        self.made = 0  # The chunks before this one have been given out.
        self.taken = 0  # The broker has taken all before this one.
        self.saved = 0  # What the store has for `taken`.
        self.unanswered: dict[int, Outgoing] = {}
        self.rewinds = 0

    @cached_property
    def digest(self) -> str:
        return sha256(f"{self._topic} {self._chunk_bytes} ".encode() + self._data).hexdigest()[:32]

    def bytes_left(self) -> int:
        return max(0, len(self._data) - self.made * self._chunk_bytes)

    def keep_seconds(self) -> int:
        """Return the time within which its chunks may still be sent."""
        now = self._clock.time()
        left = [
            (m.due - now) / SECOND if m.is_packet else STATE_KEEP_SECONDS for m in self.messages
        ]
        return min(max(0, ceil(max(left))), parcels.MAX_KEEP_SECONDS)

    def next_chunk(self, on_settle: Callable[["Parcel", int, LossReason | None], None]) -> Outgoing:
        number, self.made = self.made, self.made + 1
        properties = None if self._first_expiry is None else {EXPIRY: parcels.CHUNK_EXPIRY_SECONDS}
        chunk = Outgoing(self._topic, self._payload(number), 1, False, properties)
        chunk.stream, chunk.needs_subscriber = self._stream, True
        chunk.left_port, chunk.age = self._clock.time(), partial(self._renew, number)
        chunk.on_settle = lambda loss: None if chunk.is_withdrawn else on_settle(self, number, loss)
        self.unanswered[number] = chunk
        return chunk

    def _renew(self, number: int, chunk: Outgoing, waited: int) -> None:
        chunk.payload = self._payload(number)

    def _payload(self, number: int) -> bytes:
        expiry, size = 0, self._chunk_bytes
        if self._first_expiry is not None:
            expiry = max(1, ceil((self._first_expiry - self._clock.time()) / SECOND))
        data = self._data[number * size : (number + 1) * size]
        return parcels.Chunk(
            self.id, number, self.total, self.keep_seconds(), expiry, data
        ).encode()

    def was_taken(self, number: int) -> None:
        del self.unanswered[number]
        self.taken = min(self.unanswered, default=self.made)

    def may_have_arrived(self) -> bool:
        chunks = self.unanswered.values()
        return self.made == self.total and all(
            c.times_sent and not c.had_no_subscriber for c in chunks
        )

    def withdraw(self) -> None:
        """Keep the chunks that have been given out from being sent, or sent again."""
        for chunk in self.unanswered.values():
            chunk.is_withdrawn = True
        self.unanswered.clear()

    def rewind(self) -> None:
        self.withdraw()
        self.made = self.taken = self.saved = 0
        self.rewinds += 1

    def cancellation(self) -> Outgoing:
        notice = Outgoing(self._topic, parcels.Chunk(self.id, 0, 0, 0, 0, b"").encode(), 1)
        notice.stream = self._stream
        return notice


def as_packed(message: Outgoing, prefix: str) -> parcels.Message:
    properties = parcels.Properties(**message.properties) if message.properties else None
    topic = message.topic.removeprefix(prefix)
    return parcels.Message(topic, message.qos, message.retain, properties, message.payload)


def _expiry_left(message: Outgoing, now: int) -> int | None:
    if not message.properties or EXPIRY not in message.properties:
        return None
    if message.age is not None:
        message.age(message, max(0, now - message.left_port))
    return int(message.properties[EXPIRY])


class _Mark(Struct):
    id: bytes
    taken: int
    until: float  # By the wall clock. After that the receiver may have discarded the chunks.


class Progress:
    """Keeps how far each large parcel has come in `values`, which a store makes lasting."""

    def __init__(self, values: MutableMapping[str, str]) -> None:
        self._values = values
        self._earlier: dict[str, _Mark] = {}  # Of the last run, by key.
        for key in [key for key in values if key.startswith(KEY)]:
            with suppress(DecodeError):
                if (mark := decode(values[key], type=_Mark)).until > time.time():
                    self._earlier[key] = mark
            if key not in self._earlier:
                del values[key]

    def resume(self, parcel: Parcel) -> None:
        """Go on where the last run stopped, if it was sending the same bytes."""
        mark = self._earlier.pop(KEY + parcel.digest, None) if self._earlier else None
        if mark is not None and mark.until > time.time() and mark.taken < parcel.total:
            parcel.id, parcel.made, parcel.taken = mark.id, mark.taken, mark.taken

    def save(self, parcel: Parcel) -> None:
        mark = _Mark(parcel.id, parcel.taken, time.time() + parcel.keep_seconds())
        self._values[KEY + parcel.digest] = encode(mark).decode()
        parcel.saved = parcel.taken

    def forget(self, parcel: Parcel) -> None:
        self._values.pop(KEY + parcel.digest, None)

    def forget_all(self) -> None:
        self._earlier.clear()
        for key in [key for key in self._values if key.startswith(KEY)]:
            del self._values[key]
