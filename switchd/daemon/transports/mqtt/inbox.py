"""What becomes of each message from the broker: admitted, rejected or skipped, and counted."""

import logging
from collections.abc import Callable
from typing import Any, Literal, get_args

from msgspec.json import encode
from paho.mqtt.matcher import MQTTMatcher

from switchd.core.errors import quote
from switchd.core.packet import DEFAULT_FLOW, MAX_LABEL_LENGTH
from switchd.daemon.engine.envelope import Deliver
from switchd.daemon.logs import Throttle
from switchd.daemon.observers.monitor import Monitor
from switchd.daemon.settings.mqtt import Rule
from switchd.daemon.transports.mqtt.messages import DeviceMessage
from switchd.protocol import limits
from switchd.protocol.errors import Cause, Refusal
from switchd.protocol.packets import read_offers, too_large
from switchd.protocol.topics import ROOT, Topics, without_overlap

log = logging.getLogger(__name__)

SkipReason = Literal["retained", "own_output", "unmatched"]
ERRORS_PER_SECOND = 20


class Inbox:
    def __init__(
        self, monitor: Monitor, topics: Topics, report: Callable[[bytes], None], deliver: Deliver
    ) -> None:
        self._engine = engine = monitor.engine
        self._rejected = monitor.rejected
        self._topics, self._report, self._deliver = topics, report, deliver
        self._below_input = topics.input + "/"
        self._throttle = Throttle(ERRORS_PER_SECOND, 1)
        self.skipped: dict[SkipReason, int] = dict.fromkeys(get_args(SkipReason), 0)
        # Each filter with its rule, or with None if its messages are packets already.
        self._routes: list[tuple[str, Rule | None]] = [
            *((filter, None) for filter in engine.settings.mqtt_input),
            *((rule.topic, rule) for rule in engine.settings.mqtt_rules),
        ]
        self._matcher: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        for index, (filter, _) in reversed(list(enumerate(self._routes))):
            self._matcher[filter] = index

    def subscriptions(self) -> list[str]:
        return without_overlap([self._below_input + "#", *(filter for filter, _ in self._routes)])

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        rule, flow = None, DEFAULT_FLOW
        if topic.startswith(self._below_input):
            flow = topic.removeprefix(self._below_input) or DEFAULT_FLOW
        elif topic != self._topics.input:
            # The second test finds our output again after other ports have prefixed its topic.
            if topic.startswith(self._topics.prefix) or f"/{self._topics.output}/" in topic:
                return self._skip("own_output")
            if (route := self._route(topic)) is None:
                return self._skip("unmatched")
            rule = route[1]
        if retained:
            # It is old news, and would come again on every reconnect.
            return self._skip("retained")
        try:
            if rule is not None:
                self._admit_by_rule(rule, topic, payload)
            elif len(flow) > MAX_LABEL_LENGTH:
                raise Refusal(
                    Cause.INVALID, f"the sub-topic is over {MAX_LABEL_LENGTH} characters", "flow"
                )
            else:
                self._engine.admit(read_offers(payload), flow)
        except Refusal as refusal:
            self._reject(topic, refusal)

    def _admit_by_rule(self, rule: Rule, topic: str, payload: bytes) -> None:
        _check_message(topic, payload)
        message = DeviceMessage(topic, payload, self._deliver)
        self._engine.admit_message(
            message,
            rule.weight,
            rule.flow,
            len(payload),
            deadline=rule.deadline,
            deadline_ms=rule.deadline_ms,
        )

    def _route(self, topic: str) -> tuple[str, Rule | None] | None:
        for index in sorted(self._matcher.iter_match(topic)):
            route = self._routes[int(index)]
            # Ports' topics are taken only by a filter that asks for them by name.
            if route[0].startswith(ROOT) or not topic.startswith(ROOT):
                return route
        return None

    def _skip(self, reason: SkipReason) -> None:
        self.skipped[reason] += 1

    def _reject(self, topic: str, refusal: Refusal) -> None:
        self._rejected["mqtt"] += 1
        if (held := self._throttle.passes()) is not None:
            log.warning("rejected a message on %s: %s", quote(topic), refusal)
            details = {"topic": topic[: limits.MAX_TOPIC_LENGTH], "suppressed": held}
            self._report(encode(refusal.as_dict() | details))


def _check_message(topic: str, payload: bytes) -> None:
    if len(payload) > limits.MAX_PAYLOAD_BYTES:
        raise too_large(limits.MAX_PAYLOAD_BYTES, "payload")
    if len(topic) > limits.MAX_TOPIC_LENGTH or topic.count("/") >= limits.MAX_TOPIC_LEVELS:
        limit = f"{limits.MAX_TOPIC_LENGTH} characters or {limits.MAX_TOPIC_LEVELS} levels"
        raise Refusal(Cause.TOO_LARGE, f"the topic is over {limit}", "topic")
    if "+" in topic or "#" in topic or "\0" in topic:  # Not every broker keeps these out.
        raise Refusal(Cause.INVALID, "the topic holds a wildcard or a null character", "topic")
