"""The retained messages that the far broker has taken, to send again if it loses them."""

import logging
import time
from base64 import b64decode, b64encode
from collections import OrderedDict
from collections.abc import Callable, MutableMapping
from math import ceil
from typing import Any

import msgspec

from switchd.core.errors import quote
from switchd.daemon.transports.mqtt.client.outgoing import Outgoing
from switchd.daemon.transports.mqtt.messages import EXPIRY

log = logging.getLogger(__name__)

MOST_TOPICS, MOST_BYTES = 10_000, 8 * 2**20
KEY = "uplink.retained:"  # The topic follows.
RESENDING = "uplink.resending"  # Present until all has been sent again, in case we are stopped.


class _Value(msgspec.Struct):
    """As it is stored: MessagePack, in Base64."""

    payload: bytes
    properties: dict[str, Any]
    taken_at: float  # By the wall clock.


class RetainedState:
    """Keeps each topic's last retained message in `values`, which a store makes lasting."""

    def __init__(self, values: MutableMapping[str, str]) -> None:
        self._values = values
        # The topic that was written longest ago comes first.
        self._sizes = OrderedDict(
            (key.removeprefix(KEY), len(key) + len(value))
            for key, value in values.items()
            if key.startswith(KEY)
        )
        self._bytes = sum(self._sizes.values())
        self._to_send: OrderedDict[str, None] = OrderedDict()
        self._unconfirmed: set[str] = set()
        if RESENDING in values:
            self.resend_all()

    def __len__(self) -> int:
        return len(self._sizes)

    def remember(self, message: Outgoing) -> None:
        """Note a retained message that the broker has taken. An empty one clears its topic."""
        topic = message.topic
        self._forget(topic)
        if not message.payload:
            return
        value = _Value(message.payload, message.properties or {}, time.time())
        self._values[KEY + topic] = text = b64encode(msgspec.msgpack.encode(value)).decode()
        self._sizes[topic] = size = len(KEY + topic) + len(text)
        self._bytes += size
        while len(self._sizes) > MOST_TOPICS or self._bytes > MOST_BYTES:
            self._forget(oldest := next(iter(self._sizes)))
            log.warning(
                "there is too much retained state to keep, so %s will not be sent again "
                "if the uplink loses it",
                quote(oldest),
            )

    def payload_of(self, topic: str) -> bytes | None:
        message = self._message(topic) if topic in self._sizes else None
        return message.payload if message else None

    def is_own(self, topic: str, payload: bytes) -> bool:
        """Say whether the broker's retained message is ours, and forget ours if it is not."""
        if not (is_own := self.payload_of(topic) == payload):
            self._forget(topic)
        return is_own

    def resend_all(self) -> None:
        self._to_send = OrderedDict.fromkeys(self._sizes)
        self._unconfirmed = set(self._sizes)
        if self._sizes:
            self._values[RESENDING] = "1"

    def has_due(self) -> bool:
        return bool(self._to_send)

    def take(self, is_busy: Callable[[str], bool]) -> Outgoing | None:
        """Return the next message to send again, unless its topic has a newer one on its way."""
        while topic := next((topic for topic in self._to_send if not is_busy(topic)), None):
            del self._to_send[topic]
            if (message := self._message(topic)) is not None:
                return message
            self._forget(topic)
        return None

    def _message(self, topic: str) -> Outgoing | None:
        try:
            value = msgspec.msgpack.decode(b64decode(self._values[KEY + topic]), type=_Value)
        except (ValueError, msgspec.DecodeError):
            log.warning("the stored state of %s is damaged, and is not sent again", quote(topic))
            return None
        properties = value.properties
        if "UserProperty" in properties:
            properties["UserProperty"] = [tuple(pair) for pair in properties["UserProperty"]]
        if EXPIRY in properties:
            properties[EXPIRY] = ceil(properties[EXPIRY] - max(0, time.time() - value.taken_at))
            if properties[EXPIRY] <= 0:
                return None
        message = Outgoing(topic, value.payload, 1, True, properties or None)
        message.on_settle = lambda loss: self._confirm(topic)
        return message

    def _confirm(self, topic: str) -> None:
        if topic in self._unconfirmed and topic not in self._to_send:
            self._unconfirmed.remove(topic)
            if not self._unconfirmed:
                self._values.pop(RESENDING, None)

    def _forget(self, topic: str) -> None:
        if topic in self._sizes:
            self._bytes -= self._sizes.pop(topic)
            del self._values[KEY + topic]
            self._to_send.pop(topic, None)
            self._confirm(topic)
