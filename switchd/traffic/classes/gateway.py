"""A gateway's config as classes: its rules make packets of the messages in an MQTT log."""

import json
import re
from collections import Counter
from fractions import Fraction
from functools import lru_cache
from math import ceil
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from switchd.core.errors import InputError, quote
from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.files.config import Number, read_config
from switchd.protocol import limits
from switchd.protocol.errors import Refusal
from switchd.protocol.routes import Routes
from switchd.protocol.rule_checks import rule_warnings
from switchd.protocol.rules import Rule, TopicFilter, check_message
from switchd.protocol.sizes import publish_bytes
from switchd.protocol.topics import Topics, check_prefix
from switchd.traffic.classes.sorter import listed
from switchd.traffic.link_options import HELP
from switchd.traffic.source import Warn
from switchd.traffic.tables.columns import convert
from switchd.traffic.tables.header import Layout
from switchd.traffic.tables.rows import Batch
from switchd.traffic.timing import Traffic
from switchd.traffic.trace import COLUMNS

_MODELLED = {
    "topic", "weight", "weight_per_kb", "deadline", "deadline_ms", "flow", "qos", "skip",
    "latest", "keep_order", "urgent", "newest_first", "every_ms",
}  # fmt: skip
_OPTIONS = {*HELP, "link", "capacity", "overflow"}  # An offline run takes these as its own.
# Settings that bear on connections, and not on what is sent when.
_HARMLESS = re.compile(
    r"mqtt(_(port|embedded|version|qos|keepalive|drop_notices))?|uplink_(alpn|status)|downlink|.*_(file|client_id)"
    r"|host|port|token|allowed_host|shadow|optimum|max_flows|record|overwrite|seed|clock|grace|store"
)
_LEFT_OUT = {
    "unmatched": "match no rule, so a gateway would not forward them",
    "packets": "are on topics for JSON packets, which are not modelled offline",
    "refused": "are too large or have a bad topic, so a gateway would reject them",
}


class _Config(BaseModel):
    model_config = ConfigDict(extra="allow")

    mqtt_rules: list[Rule]
    mqtt_input: Annotated[
        list[TopicFilter], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)
    ] = []
    uplink: object = None
    uplink_prefix: Annotated[str, AfterValidator(check_prefix)] = ""
    name: str = "port0"
    rate: Number = Field(1000, ge=limits.MIN_RATE, le=limits.MAX_RATE)


class Gateway:
    """Applies a gateway's rules to the rows of a log.

    `has_bandwidth`, `size` and `overhead` are those of the offline run.
    """

    def __init__(self, path: Path, has_bandwidth: bool, size: int | None, overhead: int) -> None:
        self._config = config = read_config(path, _Config)
        self._path, self._overhead = path, overhead
        self._has_bandwidth, self._size = has_bandwidth, size
        routes = Routes(config.mqtt_input, config.mqtt_rules, Topics(config.name))
        self._rule_for = lru_cache(2**16)(routes.rule_for)
        self._messages: list[tuple[str, int, dict[str, Any] | None]] = []

    def add(self, batch: Batch, layout: Layout) -> None:
        """Take a batch of the log's rows. Without a column for topics, their flows are topics."""
        found, count = layout.found, len(batch.lines)
        topics = convert(batch, found.get("topic") or found["flow"], _topic)
        qos = convert(batch, found["qos"], _qos) if "qos" in found else [0] * count
        properties: list[dict[str, Any] | None] = [None] * count
        if "properties" in found:
            properties = convert(batch, found["properties"], _passed_on)
        self._messages += zip(topics, qos, properties, strict=True)

    def fill(self, traffic: Traffic, warn: Warn) -> None:
        """Replace the log's rows by the packets that the rules make of them."""
        config, rows, payload_bytes = self._config, [], 0
        left_out: dict[str, Counter[str]] = {}
        sizes = traffic.sizes or [None] * len(self._messages)
        used: Counter[int] = Counter()
        for row, (topic, qos, properties) in enumerate(self._messages):
            if (size := self._size if sizes[row] is None else sizes[row]) is None:
                raise InputError(f"message {row + 1:,} has no payload or size; give --size BYTES")
            rule = self._rule_for(topic)
            if not isinstance(rule, Rule) or not _is_taken(topic, size):
                why = "refused" if isinstance(rule, Rule) else rule or "packets"
                left_out.setdefault(why, Counter())[topic] += 1
                continue
            used[id(rule)] += 1
            payload_bytes += size
            wire_qos = qos if rule.qos is None else rule.qos
            rows.append((
                traffic.arrivals[row],
                rule.weight_of(size, self._overhead),
                self._deadline(rule, (properties or {}).get("MessageExpiryInterval")),
                rule.flow,
                traffic.ids and traffic.ids[row],
                publish_bytes(config.uplink_prefix + topic, size, wire_qos, properties),
                rule.stream(topic), rule.in_order, rule.latest, rule.urgent, rule.newest_first,
                rule.every_ms and (topic, round(rule.every_ms * MILLISECOND)),
            ))  # fmt: skip
        self._warn_of_unused(left_out, used, traffic, warn)
        if not rows:
            raise InputError(f"the rules of {self._path} forward none of its messages")
        has_ids = traffic.ids is not None
        for name, column in zip(COLUMNS, zip(*rows, strict=True), strict=True):
            is_used = has_ids if name == "ids" else name in COLUMNS[:6] or any(column)
            setattr(traffic, name, list(column) if is_used else None)
        traffic.timed_deadlines, traffic.deadlines_are_ends = True, False
        traffic.facts["classes"] = by_flow = dict(Counter(traffic.flows).most_common())
        traffic.facts["payload_bytes"] = payload_bytes
        traffic.notes.append(
            f"the rules take {len(rows):,} messages ({listed(by_flow)}) with {payload_bytes:,} B "
            f"of payload, which are {sum(row[5] for row in rows):,} B as MQTT packets on an "
            "uplink without topic aliases"
        )

    def _deadline(self, rule: Rule, expiry: int | None) -> int:
        """Return a rule's deadline in nanoseconds. Its slots are those of the gateway's rate."""
        rate = Fraction(str(self._config.rate)) if rule.deadline is not None else 1
        given = rule.deadline_of(expiry, lambda milliseconds: int(milliseconds * rate / 1000))
        if rule.deadline is not None:
            return ceil(int(given["deadline"]) * SECOND / rate)
        return round(float(given["deadline_ms"]) * MILLISECOND)

    def _warn_of_unused(
        self, left_out: dict[str, Counter[str]], used: Counter[int], traffic: Traffic, warn: Warn
    ) -> None:
        for why, topics in left_out.items():
            count = f"{topics.total():,} messages, as on {quote(topics.most_common(1)[0][0])},"
            if why in _LEFT_OUT:
                warn(f"{count} are left out: they {_LEFT_OUT[why]}")
            else:
                cause = "a rule skips them" if why == "rule" else "they are the port's own"
                traffic.notes.append(f"{count} are left out: {cause}")
        for doubt in rule_warnings(self._config, self._config.rate, is_manual=False):
            warn(doubt)
        rules = [rule for rule in self._config.mqtt_rules if not rule.skip]
        if idle := [quote(rule.topic) for rule in rules if id(rule) not in used]:
            warn(f"no message falls under the rule for {', '.join(idle[:12])}")
        settings = dict(self._config.model_extra or {})
        if scheduler := settings.pop("scheduler", None):
            traffic.notes.append(f"the gateway's scheduler is {quote(scheduler)}; -s runs it here")
        if self._config.rate != SECOND / MILLISECOND:
            traffic.notes.append("the gateway's rate is not 1,000 slots a second; see --slot")
        keys = [key for key in settings if not _HARMLESS.fullmatch(key)]
        if self._has_bandwidth and "bandwidth" in keys:
            keys.remove("bandwidth")
        if settings.get("overhead") == self._overhead:
            keys.remove("overhead")
        if options := [key for key in keys if key in _OPTIONS]:
            warn(f"{self._path}: only options set {', '.join(options)} here, and not this file")
        unknown = {key for rule in rules for key in rule.model_fields_set} - _MODELLED
        if unknown := unknown | {key for key in keys if key not in _OPTIONS}:
            names = ", ".join(map(quote, sorted(unknown)))
            warn(f"{self._path}: not modelled offline, so a live gateway may differ: {names}")


def _topic(cell: str) -> str:
    if not (topic := cell.strip()):
        raise InputError("is empty")
    return topic.encode(errors="replace").decode()


def _qos(cell: str) -> int:
    if (text := cell.strip().removesuffix(".0") or "0") not in ("0", "1", "2"):
        raise InputError("is not 0, 1 or 2")
    return int(text)


def _is_taken(topic: str, size: int) -> bool:
    try:
        check_message(topic, size)
    except Refusal:
        return False
    return True


@lru_cache(1024)
def _passed_on(text: str) -> dict[str, Any] | None:
    """Turn mosquitto_sub's properties into those that a gateway forwards, by paho's names."""
    if not text.strip():
        return None
    properties: dict[str, Any] = {}
    try:
        for name, value in json.loads(text, object_pairs_hook=list):
            if name == "user-properties":  # One object, or a list of them.
                pairs = (pair for x in value for pair in (x if isinstance(x, list) else [x]))
                properties["UserProperty"] = [(key, str(item)) for key, item in pairs]
            elif name in ("message-expiry-interval", "payload-format-indicator"):
                properties[name.title().replace("-", "")] = min(abs(int(value)), 2**32)
            elif name in ("content-type", "response-topic", "correlation-data"):
                properties[name.title().replace("-", "")] = str(value)
        publish_bytes("", 0, 0, properties)
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
        raise InputError("are not as mosquitto_sub prints them") from None
    return properties
