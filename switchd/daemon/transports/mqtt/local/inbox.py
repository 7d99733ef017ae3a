"""What becomes of each message from the broker: admitted, rejected or skipped, and counted."""

import logging
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Literal, get_args

from paho.mqtt.client import MQTTMessage

from switchd.core.errors import quote
from switchd.core.packet import DEFAULT_FLOW, MAX_DEADLINE, MAX_LABEL_LENGTH, Packet
from switchd.daemon.engine.envelope import Outcome
from switchd.daemon.seam import Inlet
from switchd.daemon.settings.mqtt import MqttSettings
from switchd.daemon.transports.mqtt.local.batches import Batch, Batches
from switchd.daemon.transports.mqtt.local.newest_state import NewestState
from switchd.daemon.transports.mqtt.loops import LoopGuard
from switchd.daemon.transports.mqtt.messages import (
    EXPIRY,
    DeviceMessage,
    passed_on,
    restored_properties,
)
from switchd.protocol.errors import Cause, Refusal
from switchd.protocol.routes import Routes
from switchd.protocol.rules import Rule, check_message
from switchd.protocol.topics import Topics

log = logging.getLogger(__name__)

SkipReason = Literal["retained", "own_output", "unmatched", "rule"]
MOST_RETAINED_TOPICS = 100_000


class Inbox:
    """Offers the broker's messages to the port.

    `loops` is given if there is an uplink. `report` publishes an error, unless it is too soon.
    """

    def __init__(
        self,
        settings: MqttSettings,
        inlet: Inlet,
        topics: Topics,
        report: Callable[[str, Refusal], bool],
        deliver: Callable[[Packet], None],
        loops: LoopGuard | None,
    ) -> None:
        self._inlet, self._qos = inlet, settings.mqtt_qos
        self._topics, self._report, self._deliver, self._loops = topics, report, deliver, loops
        self._prefix = None if settings.uplink is None else settings.uplink_prefix
        self._below_input = topics.input + "/"
        self.batches = Batches(inlet, self._reject)
        self.rule_of = lru_cache(1024)(self._find_rule)
        self.skipped: dict[SkipReason, int] = dict.fromkeys(get_args(SkipReason), 0)
        del self.skipped["rule"]
        self._last_taken: dict[int, int] = {}  # Hashes: of a topic, and of its retained payload.
        # A topic's retained payload on the uplink, which a store knows from earlier runs.
        self.retained_on_uplink: Callable[[str], bytes | None] = lambda topic: None
        self.on_unmatched: Callable[[str], None] = lambda topic: None
        # Takes a topic, its message and whether that is stored. True if it came by the downlink.
        self.is_command: Callable[[str, MQTTMessage, bool], bool] = lambda *_: False
        self.on_new_rules: Callable[[], None] = lambda: None
        self.newest_state = NewestState(inlet.port.values)
        self.set_rules(settings)

    def set_rules(self, settings: MqttSettings) -> None:
        """Take messages by these rules from now on. Those that are pending stay as they are."""
        self.routes = Routes(settings.mqtt_input, settings.mqtt_rules, self._topics)
        self.rule_of.cache_clear()
        self.on_new_rules()
        if any(rule.skip for rule in settings.mqtt_rules):
            self.skipped.setdefault("rule", 0)
        if any(rule.latest or rule.every_ms for rule in settings.mqtt_rules):
            self._inlet.list_drop_reason("superseded")

    def receive(
        self, topic: str, message: MQTTMessage, is_stored: bool, on_taken: Callable[[], None] | None
    ) -> None:
        """Admit, reject or skip one message, and then call `on_taken`.

        `is_stored` says that the broker had retained it before we subscribed.
        """
        route = self._route(topic, message, is_stored)
        if isinstance(route, Rule) and self.is_command(topic, message, is_stored):
            self._skip("own_output")
            route = None
        try:
            if isinstance(route, str):
                _check_flow(route)
                expiry = getattr(message.properties, EXPIRY, None)
                self.batches.add(Batch(topic, route, bytes(message.payload), expiry, on_taken))
                return
            if route is not None:
                self._admit_by_rule(route, topic, message)
        except Refusal as refusal:
            self._reject(topic, refusal)
        if on_taken is not None:
            on_taken()

    def _route(self, topic: str, message: MQTTMessage, is_stored: bool) -> Rule | str | None:
        """Return a message's rule, or the flow of the packets in it. None if it is skipped."""
        rule, flow = None, DEFAULT_FLOW
        skip: SkipReason | None = None
        if topic.startswith(self._below_input):
            flow = topic.removeprefix(self._below_input) or DEFAULT_FLOW
            if self._loops is not None and not is_stored and self._loops.is_probe(flow):
                skip = "own_output"
        elif isinstance(found := self.routes.rule_for(topic), str):
            skip = found
        else:
            rule = found
        if skip is None and is_stored and not (rule and self._is_new_state(topic, message.payload)):
            skip = "retained"  # It is old, and would come again on every reconnect.
        if skip is None:
            return rule or flow
        if skip == "unmatched":
            self.on_unmatched(topic)
        self._skip(skip)
        return None

    def _reject(self, topic: str, refusal: Refusal) -> None:
        self._inlet.rejected["mqtt"] += 1
        if self._report(topic, refusal):
            log.warning("rejected a message on %s: %s", quote(topic), refusal)

    def _admit_by_rule(self, rule: Rule, topic: str, message: MQTTMessage) -> None:
        payload, properties = bytes(message.payload), passed_on(message.properties)
        qos = message.qos if rule.qos is None else rule.qos
        if self._loops is None and rule.qos is None:
            qos = max(qos, self._qos)
        device = DeviceMessage(
            topic, payload, qos, message.retain, properties, self._settled, topic
        )
        if self._loops is not None and self._loops.is_echo(device):
            return self._skip("own_output")
        check_message(topic, len(payload))
        device.prefix = self._prefix
        _order_by(rule, device)
        if rule.every_ms is not None:
            device.every = topic, self._slots_covering(rule.every_ms)
        self.newest_state.add(device)
        expiry = properties.get(EXPIRY) if properties else None
        packet = self._inlet.offer(
            device,
            rule.weight_of(len(payload), self._inlet.port.link.overhead),
            rule.flow,
            len(payload),
            stream=device.stream,
            **rule.deadline_of(expiry, self._inlet.slots_within),
        )
        # Before MQTT 5 a live message does not show that it was retained, so any may have been.
        if packet is not None and (message.retain or message.properties is None):
            self._remember(topic, payload)

    def restore(
        self, details: dict[str, Any], body: bytes, waited: float
    ) -> tuple[DeviceMessage, str]:
        """Rebuild a message from the store, and return it with its stream.

        Its order follows the present rules. `every_ms` is not applied again, since it would take
        all stored messages for one burst.
        """
        topic, retain = details["topic"], details["retain"]
        if retain:
            self._remember(topic, body)
        properties = restored_properties(details.get("properties"), waited)
        qos, stream = details["qos"], details.get("stream", topic)
        device = DeviceMessage(topic, body, qos, retain, properties, self._settled, stream)
        device.prefix = self._prefix
        device.urgent, device.serial = details.get("urgent", False), details.get("serial", 0)
        if (rule := self.rule_of(topic)) is not None:
            _order_by(rule, device)
        self.newest_state.add(device)
        return device, device.stream

    def _slots_covering(self, milliseconds: float) -> int:
        just_under = milliseconds - 1e-6  # So that a whole number of slots is not rounded up.
        return min(self._inlet.slots_within(just_under) + 1, MAX_DEADLINE)

    def _find_rule(self, topic: str) -> Rule | None:
        rule = (self.routes.find(topic) or (None, None))[1]
        return None if rule is None or rule.skip else rule

    def _settled(self, device: DeviceMessage, outcome: Outcome) -> None:
        if outcome.kind == "delivered" and outcome.packet is not None:
            self.newest_state.leaves(device)
            return self._deliver(outcome.packet)
        if outcome.kind != "shutdown" or not self._inlet.port.closing:  # A store keeps those.
            self.newest_state.settled(device)
        if outcome.refusal is not None:
            self._reject(device.topic, outcome.refusal)

    def _is_new_state(self, topic: str, payload: bytes | bytearray) -> bool:
        if (last := self._last_taken.get(hash(topic))) is not None:
            return last != hash(bytes(payload))
        return self._loops is not None and self.retained_on_uplink(topic) != payload

    def _remember(self, topic: str, payload: bytes) -> None:
        has_room = len(self._last_taken) < MOST_RETAINED_TOPICS or hash(topic) in self._last_taken
        if has_room and self._loops is not None:
            self._last_taken[hash(topic)] = hash(payload)

    def _skip(self, reason: SkipReason) -> None:
        self.skipped[reason] += 1


def _order_by(rule: Rule, device: DeviceMessage) -> None:
    device.stream, device.replaces = rule.stream(device.topic), rule.latest
    device.urgent, device.newest_first = rule.urgent, rule.newest_first
    device.in_order = rule.in_order


def _check_flow(flow: str) -> None:
    if len(flow) > MAX_LABEL_LENGTH:
        raise Refusal(Cause.INVALID, f"the sub-topic is over {MAX_LABEL_LENGTH} characters", "flow")
