"""Whether a message is itself the reason that a connection ended.

A broker may hang up on a message without saying why, which looks just like a path that fails or a
broker that is busy. So a suspect is sent alone, after ever longer waits. It is given up only when
three connections in a row, each sound until then, ended just after it was sent, and the broker
has shown that it takes other messages. Times are given by the caller, in seconds.
"""

from dataclasses import dataclass
from math import inf
from typing import TypeVar

from switchd.daemon.transports.mqtt.client import codes
from switchd.daemon.transports.mqtt.client.connection import Ending
from switchd.daemon.transports.mqtt.client.outgoing import Outgoing

T = TypeVar("T")

MOST_HANG_UPS = 3
# A connection's end counts against a message if it had lasted this many times as long before it.
QUIET_RATIO = 8
SAFE_BYTES = 1024  # Taken to be within any broker's limit.
FIRST_SUSPENSION, LONGEST_SUSPENSION = 60, 600
# A broker also says "not authorized" when a token runs out, but hardly to so young a connection.
YOUNG_SECONDS = 60
MOST_TOPICS = 10_000


@dataclass(frozen=True)
class _Suspension:
    """A topic that the broker has hung up on. After `until`, one message tries it again."""

    until: float
    seconds: float
    why: str


class Diagnosis:
    def __init__(self) -> None:
        self._accepted = 0
        self._accepted_topics: dict[str, None] = {}
        self._largest_accepted = SAFE_BYTES
        self._smallest_hung_up_on: float = inf  # Since the broker last took a message.
        self._too_large: float = inf
        self._suspensions: dict[str, _Suspension] = {}

    def accepted(self, message: Outgoing) -> None:
        self._accepted += 1
        self._smallest_hung_up_on = inf
        if message.topic not in self._accepted_topics:
            _remember(self._accepted_topics, message.topic, None)
        self._suspensions.pop(message.topic, None)
        self._largest_accepted = max(self._largest_accepted, message.size)
        if message.size >= self._too_large:
            self._too_large = inf

    def why_suspended(self, topic: str, now: float) -> str | None:
        """Say why nothing is to be sent on this topic for now, if that is so."""
        suspension = self._suspensions.get(topic)
        return suspension.why if suspension and now < suspension.until else None

    def goes_alone(self, message: Outgoing, now: float) -> bool:
        is_doubted = message.is_suspect or self._is_like_one_given_up(message)
        return is_doubted and self.why_suspended(message.topic, now) is None

    def _is_like_one_given_up(self, message: Outgoing) -> bool:
        return message.topic in self._suspensions or message.size >= self._too_large

    def suspects(self, unanswered: list[Outgoing], ending: Ending) -> list[Outgoing]:
        """Return the messages that may have ended the connection, the likeliest first."""
        if not unanswered:
            return []
        if ending.code in codes.FORBIDDEN_TOPIC:
            new = [m for m in unanswered if m.topic not in self._accepted_topics]
            return list(dict.fromkeys([*new[:1], unanswered[0]]))
        if ending.code is None or ending.code in codes.UNEXPLAINED | codes.BAD_MESSAGE:
            largest = max(unanswered, key=lambda message: message.size)
            return list(dict.fromkeys([unanswered[0], largest]))
        return []

    def why_at_fault(
        self, message: Outgoing, ending: Ending, connected_at: float, now: float
    ) -> str | None:
        """Say why to give up a message that was alone on a connection when that ended, or None."""
        if ending.code in codes.FORBIDDEN_TOPIC:
            is_new = message.topic not in self._accepted_topics
            is_young = now - connected_at < YOUNG_SECONDS
            if (is_new and is_young) or message.was_forbidden or message.topic in self._suspensions:
                return self._suspend(message.topic, ending.reason, now)
            return None
        if ending.code in codes.BAD_MESSAGE:
            return ending.reason
        if ending.was_unreadable and message.is_suspect:
            return "the broker's answer to it cannot be read, as for one over Mosquitto's limit"
        is_prompt = message.sent_at - connected_at >= QUIET_RATIO * (now - message.sent_at)
        if ending.is_ours or not is_prompt or not self.goes_alone(message, now):
            message.hang_ups = 0
            return None
        return self._count_hang_up(message, now)

    def _count_hang_up(self, message: Outgoing, now: float) -> str | None:
        if not message.hang_ups:
            message.accepted_before = self._accepted
        message.hang_ups += 1
        self._smallest_hung_up_on = min(self._smallest_hung_up_on, message.size)
        is_large = self._smallest_hung_up_on > self._largest_accepted
        takes_others = self._accepted > message.accepted_before
        is_proven = message.hang_ups >= MOST_HANG_UPS and (is_large or takes_others)
        if not is_proven and not self._is_like_one_given_up(message):
            return None
        why = "the broker hangs up each time that it is sent, so it may be "
        if message.size > self._largest_accepted:
            self._too_large = min(self._too_large, message.size)
            return why + "over the broker's size limit or against its rules"
        why += "against the broker's rules"
        if message.retain:
            why += ", or the broker may retain nothing"
        if message.topic in self._suspensions:
            return self._suspend(message.topic, why, now)
        # The cause may be in this message alone, so it takes another to suspend the topic.
        _remember(self._suspensions, message.topic, _Suspension(now, 0, why))
        return why

    def _suspend(self, topic: str, cause: str, now: float) -> str:
        before = self._suspensions[topic].seconds if topic in self._suspensions else 0
        seconds = min(max(FIRST_SUSPENSION, 2 * before), LONGEST_SUSPENSION)
        why = f"{cause}; its topic is not tried again for {seconds:.0f} s"
        _remember(self._suspensions, topic, _Suspension(now + seconds, seconds, why))
        return why


def _remember(topics: dict[str, T], topic: str, value: T) -> None:
    topics[topic] = value
    if len(topics) > MOST_TOPICS:
        del topics[next(iter(topics))]
