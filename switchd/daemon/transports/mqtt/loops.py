"""Keeping out our own output, if the uplink leads back to the local broker.

A message that comes back looks just like a device that repeats itself. So repeats only raise a
suspicion, and nothing is skipped without proof: our prefix, our mark, or the return of our probe.
"""

import logging
import secrets
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from switchd.core.errors import quote
from switchd.daemon.transports.mqtt.messages import DeviceMessage

log = logging.getLogger(__name__)

MOST_REMEMBERED = 20_000
ECHO_SECONDS, PREFIXED_ECHO_SECONDS = 3, 60
# After so many repeats in a row: mark the message, send a probe, and warn without proof.
MARK_AT, PROBE_AT, WARN_AT = 20, 100, 1000
QUICK_SECONDS = 0.5
PROBE_SECONDS = 60


@dataclass(slots=True)
class Sent:
    when: float
    repeats: int
    copies: int  # How many were sent and have not come back.


class LoopGuard:
    """Recognises our own output when it comes back from the uplink.

    `send_probe` publishes on the uplink, to a sub-topic of our own input.
    """

    def __init__(self, prefix: str, send_probe: Callable[[str], None]) -> None:
        self._prefix, self._send_probe = prefix, send_probe
        self._token = f"loop-{secrets.token_hex(8)}"
        self._mark = ("switchd", self._token)
        self._sent: OrderedDict[int, Sent] = OrderedDict()
        self._marks_all = self._all_comes_back = self._has_warned = False
        self._probed_at: float | None = None

    def connection_changed(self) -> None:
        """Forget what the probe has shown, since the new connection may be to another broker."""
        self._all_comes_back, self._probed_at = False, None

    def sending(self, message: DeviceMessage) -> None:
        key, now = hash((message.topic, message.body)), monotonic()
        before = self._sent.pop(key, None)
        copies = before.copies if before and now - before.when < ECHO_SECONDS else 0
        self._sent[key] = Sent(now, message.repeats, copies + 1)
        oldest = next(iter(self._sent.values()))
        if len(self._sent) > MOST_REMEMBERED or now - oldest.when > PREFIXED_ECHO_SECONDS:
            self._sent.popitem(last=False)
        if self._marks_all or message.repeats == MARK_AT:
            properties = message.properties or {}
            marks = [*properties.get("UserProperty", ()), self._mark]
            message.properties = properties | {"UserProperty": marks}
        is_time = self._probed_at is None or now - self._probed_at > PROBE_SECONDS
        if message.repeats == PROBE_AT and is_time:
            self._probed_at = now
            self._send_probe(self._token)

    def is_probe(self, sub_topic: str) -> bool:
        if sub_topic == self._token:
            self._all_comes_back = True
            self._warn()
        return sub_topic == self._token

    def is_echo(self, message: DeviceMessage) -> bool:
        topic, now = message.topic, monotonic()
        if message.properties and self._mark in message.properties.get("UserProperty", ()):
            self._marks_all = True
            self._warn()
            return True
        if self._prefix and topic.startswith(self._prefix):
            sent = self._sent.get(hash((topic.removeprefix(self._prefix), message.body)))
            if sent is not None and now - sent.when < PREFIXED_ECHO_SECONDS:
                return True
        sent = self._sent.get(hash((topic, message.body)))
        if sent is None or not sent.copies or now - sent.when > ECHO_SECONDS:
            return False
        sent.copies -= 1
        if self._all_comes_back:
            return True
        message.repeats = sent.repeats + 1
        if message.repeats == WARN_AT and now - sent.when < QUICK_SECONDS and not self._has_warned:
            self._has_warned = True
            log.warning(
                "one message on %s has come in %d times, each just after it went to the uplink. "
                "Unless a device repeats it, a bridge brings it back: give --uplink-prefix",
                quote(topic),
                WARN_AT,
            )
        return False

    def _warn(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "the uplink leads back to the local broker, in a loop; what comes back is skipped. "
                "Remove the bridge, or give --uplink-prefix"
            )
