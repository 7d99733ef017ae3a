"""The messages that one connection has sent, and the broker's answer to each.

The answer to a probe shows that the broker has read all that went before it, which acknowledges
messages of QoS 0. So does the answer to a later message.
"""

import logging
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from time import monotonic

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from switchd.daemon.transports.mqtt.client import codes
from switchd.daemon.transports.mqtt.client.aliases import ALIAS_BYTES, Aliases
from switchd.daemon.transports.mqtt.client.connection import Client, new_properties
from switchd.daemon.transports.mqtt.client.outgoing import LossReason, Outgoing
from switchd.daemon.transports.mqtt.client.window import Tuning, Window
from switchd.protocol.limits import OUTPUT_QUEUE_BYTES
from switchd.protocol.sizes import publish_bytes

log = logging.getLogger(__name__)

PROBE_AFTER_BYTES = 4096  # Of messages at QoS 0, within one burst.
PROBE_SECONDS = 1  # The least time between two probes on a far path.
TICK_SECONDS = 0.02  # For pacing messages of QoS 0 between probes.
LEAST_PING_SECONDS = 3
# A carrier's NAT forgets a quiet connection. TCP's keep-alive is the cheapest way to prevent that.
QUIET_SECONDS, QUIET_RETRY_SECONDS = 60, 15
MOST_IN_FLIGHT = 2000  # paho may read this many answers in one call, while the clock waits.
MOST_UNANSWERED = 10_000  # paho keeps these, and their numbers, until the connection ends.
# MQTT 3.1.1 cannot state a limit. Past its default, Mosquitto acknowledges messages and drops them.
MOST_IN_FLIGHT_WITH_QOS_2 = 20
# A message has the time to cross at a tenth of the rate last seen, within these bytes a second.
SLOWEST_RATE, SURE_RATE = 80, 1000
TCP_RETRY_SECONDS, TCP_RETRY_BYTES = 30, 8000
LONGEST_ANSWER_SECONDS = 5  # For a message that the broker is known to have read.

Settle = Callable[[Outgoing, LossReason | None, str], None]
# Called for a message that the broker has read, and refused or left unanswered.
NotTaken = Callable[[Outgoing, ReasonCode | None], None]


@dataclass(slots=True)
class Request:
    """A publish that will be answered, or a probe with the messages of QoS 0 before it."""

    messages: list[Outgoing]
    size: int  # The bytes that its answer acknowledges.
    load: int  # The bytes that were on the path once it was sent.
    since: float
    is_probe: bool = False
    is_alone: bool = False
    qos: int = 0
    earlier: list[Outgoing] = field(default_factory=list)  # QoS 0 messages before a publish.
    spread: float = 0  # For how long before `since` its messages of QoS 0 were being sent.


class Sender:
    """Publishes on one connection within a window, and settles each message when it is answered."""

    def __init__(
        self,
        client: Client,
        tuning: Tuning,
        keepalive: int,
        settle: Settle,
        not_taken: NotTaken,
        is_far: bool = False,
    ) -> None:
        self._is_far, self._is_fixed = is_far, tuning.least == tuning.most
        self._probe_seconds = min(PROBE_SECONDS, client.keepalive / 2) if is_far else 0
        self.aliases = Aliases(client.limits.aliases if is_far else 0)
        self.client, self._keepalive = client, keepalive
        self._settle, self._not_taken = settle, not_taken
        self._slowest_rate: float = SLOWEST_RATE
        self._last_took = 0.0  # TCP's needless repeats can keep a thin path busy as long again.
        self.window = Window(tuning, client.round_trip, monotonic())
        self.quota = min(client.limits.in_flight, MOST_IN_FLIGHT)
        self.can_probe = False  # Whether the broker has answered a probe.
        self._first_probe: int | None = None
        self.bytes = 0  # On the path.
        self.publishes = 0  # Unanswered ones, which count against the broker's Receive Maximum.
        self.wire_bytes, self.wire_delay = 0, 0.0  # Of an emulated wire before the path.
        self._on_path: OrderedDict[int, Request] = OrderedDict()
        self._passed: dict[int, Request] = {}  # Unanswered, though something later was answered.
        self._unprobed: list[Outgoing] = []
        self._unprobed_bytes = 0
        self._unprobed_load = 0  # The most that was on the path while those were being sent.
        self._answered_at = self._unprobed_since = monotonic()
        self._probed_at = -inf
        self._given_up = self._given_up_bytes = 0
        self._has_warned: set[str] = set()
        self._limit_tcp_retries()
        if is_far:
            client.keep_path_open(QUIET_SECONDS, QUIET_RETRY_SECONDS)

    def is_idle(self) -> bool:
        return not (self.bytes or self._on_path)

    def has_room(self, count: int = 0, size: int = 0) -> bool:
        """Say whether a message may be sent after `count` others, of `size` bytes in all."""
        load = self.bytes - self._presumed_across()
        if load + size >= self.window.size or self.publishes + count >= self.quota:
            return False
        if len(self._on_path) >= MOST_IN_FLIGHT:
            return False
        return not self._wants_round_trip() or (not self.bytes and self._may_probe())

    def _load(self) -> int:
        return self.bytes - self._presumed_across() + self.wire_bytes

    def _presumed_across(self) -> int:
        """Return the bytes of QoS 0 that would have been answered by now, if each had an answer.

        Without this, one window of QoS 0 would go for each probe.
        """
        since, most = self._unanswered_run()
        seconds = min(monotonic() - since, self._probe_seconds)
        return max(0, min(int(seconds * self.window.presumed_rate(self.wire_delay)), most))

    def _unanswered_run(self) -> tuple[float, int]:
        """Return from when the oldest bytes of QoS 0 would be answered, and how many they are."""
        if self._is_fixed or not self._probe_seconds:
            return 0, 0
        if (first := next(iter(self._on_path.values()), None)) is None:
            # Some stay in the window, so that the probe's answer shows whether the path keeps up.
            began, size = self._unprobed_since, self._unprobed_bytes - self.window.size // 2
        else:
            began, size = first.since - first.spread, first.size if first.spread else 0
        return max(self._answered_at, began + self.window.round_trip), size

    def wake_at(self) -> float:
        """Return when there may be room or a probe to send, though no answer has come."""
        now, (since, size) = monotonic(), self._unanswered_run()
        due = self._probed_at + self._probe_seconds
        if not (self._unprobed or self._wants_round_trip()):
            due = inf
        is_filling = size > 0 and now < since + self._probe_seconds
        return min(due, max(now, since) + TICK_SECONDS) if is_filling else due

    def is_held_by_quota(self) -> bool:
        """Say whether the broker's Receive Maximum, and not the path, keeps messages waiting."""
        if self.publishes < self.client.limits.in_flight or not self._on_path:
            return False
        return monotonic() - next(iter(self._on_path.values())).since < 3 * self.window.round_trip

    def _wants_round_trip(self) -> bool:
        return self.can_probe and self.window.doubts_round_trip(monotonic())

    def send(self, message: Outgoing) -> int:
        """Publish a message. Returns the size of its packet, or 0 if that is too large to send."""
        client, limits = self.client, self.client.limits
        qos, retain = min(message.qos, limits.qos), message.retain and limits.retain
        topic, values = message.topic, message.properties if client.version == "5" else None
        if message.is_packet and (
            message.properties or message.retain or message.qos > min(qos, 1)
        ):
            self._warn_of_changes(message)
        size = publish_bytes(topic, len(message.payload), qos, values, client.version)
        if size > (most := limits.packet_bytes or inf):
            self._settle(message, "too_large", f"the broker takes {most:,} at most")
            return 0
        # An alias can also add a byte to each of two lengths.
        if size + ALIAS_BYTES + 2 <= most and (alias := self.aliases.use(message)) is not None:
            topic = "" if alias.is_known else topic
            values = (values or {}) | {"TopicAlias": alias.number}
            size = publish_bytes(topic, len(message.payload), qos, values)
        if self.is_idle() and self._wants_round_trip() and self._may_probe():
            self.window.measured(self.window.round_trip)  # One measurement at a time.
            self.probe()
        if qos == 2 and client.version != "5":
            self.quota = MOST_IN_FLIGHT_WITH_QOS_2
        properties = new_properties(PacketTypes.PUBLISH, values) if values else None
        number = client.publish(topic, message.payload, qos, retain, properties)
        if number == self._first_probe:  # Packet numbers have wrapped around.
            self._first_probe = None
        self.bytes += size
        if qos or not self.can_probe:
            self.publishes += 1
            load = self._load()
            covered = size + self._unprobed_bytes
            request = Request([message], covered, load, monotonic(), qos=qos)
            request.spread = self._unprobed_for()
            request.earlier, self._unprobed, self._unprobed_bytes = self._unprobed, [], 0
            self._on_path[number] = request
        else:
            if not self._unprobed:
                self._unprobed_since, self._unprobed_load = monotonic(), 0
            self._unprobed.append(message)
            self._unprobed_bytes += size
            self._unprobed_load = max(self._unprobed_load, self._load())
            if self._unprobed_bytes >= PROBE_AFTER_BYTES:
                self.end_burst()
        return size

    def end_burst(self) -> None:
        # Nothing is presumed across a window that the user has fixed, so only a probe empties it.
        is_stuck = self._is_fixed and 2 * self._unprobed_bytes >= self.window.size
        if self._unprobed and (is_stuck or self._may_probe()):
            self.probe()

    def _unprobed_for(self) -> float:
        return monotonic() - self._unprobed_since if self._unprobed else 0

    def _may_probe(self) -> bool:
        return monotonic() >= self._probed_at + self._probe_seconds

    def probe(self) -> None:
        self._probed_at = now = monotonic()
        # A probe goes when it is due, which may be just when the window is least full.
        load = max(self._load(), self._unprobed_load if self._unprobed else 0)
        request = Request(self._unprobed, self._unprobed_bytes, load, now, True, self.is_idle())
        request.spread = self._unprobed_for()
        self._unprobed, self._unprobed_bytes = [], 0
        self._on_path[self.client.probe()] = request

    def forget_probes(self) -> None:
        """Stop waiting for the first probe, which a broker may ignore. A late answer counts."""
        self._first_probe = next(iter(self._on_path), None)
        self._on_path.clear()

    def unanswered(self) -> list[Outgoing]:
        """Return the unanswered messages, in the order in which they were sent."""
        requests = [*self._passed.values(), *self._on_path.values()]
        return [m for r in requests for m in (*r.earlier, *r.messages)] + self._unprobed

    def check(self) -> None:
        """Notice a dead connection, and answers that will not come. Call it twice a second."""
        now = monotonic()
        self.window.review(now)
        self._give_up_on_passed(now)
        self._limit_tcp_retries()
        # A ping may wait behind our messages or on a long path, and paho takes that for an outage.
        if self._on_path:
            self._check_path(now)
        elif not (self._is_far and self.can_probe) or self._can_wait_for_ping():
            self.client.keep_alive(self.can_probe)
        elif now - self._answered_at > self.client.keepalive / 2 and self._may_probe():
            self.probe()

    def _can_wait_for_ping(self) -> bool:
        """Say whether a ping's answer would come within the keep-alive, which paho demands."""
        return self.client.keepalive >= LEAST_PING_SECONDS + 4 * self.window.round_trip

    def _limit_tcp_retries(self) -> None:
        seconds = max(TCP_RETRY_SECONDS, self._keepalive) + 4 * self.window.round_trip
        if self._is_far and self.is_idle():  # Or one lost keep-alive would end the connection.
            seconds += QUIET_SECONDS + QUIET_RETRY_SECONDS
        self.client.limit_tcp_retries(round(seconds + TCP_RETRY_BYTES / self._slowest_rate))

    def _check_path(self, now: float) -> None:
        requests, round_trip = self._on_path.values(), self.window.round_trip
        since = max(next(iter(requests)).since, self._answered_at, self.client.held_at)
        crossing = max(request.size for request in requests) / self._slowest_rate
        patience = 2 * (self._keepalive + round_trip) + crossing + self._last_took
        if now - max(since, self.client.last_heard) > patience:
            self.client.abort(f"the broker was silent for {now - since:.0f} s")
        elif not self.can_probe:
            if now - since > patience:
                self._pass_until(None, now)
        else:
            # One probe shows what the broker has ignored. More only keep the connection alive.
            interval = self.client.keepalive / 2
            if not next(reversed(requests)).is_probe:
                interval = min(interval, self._keepalive / 2 + round_trip)
            if now - max(since, self._probed_at) > interval and self._may_probe():
                self.probe()

    def _give_up_on_passed(self, now: float) -> None:
        wait = min(self._keepalive, LONGEST_ANSWER_SECONDS) + 4 * self.window.round_trip
        overdue = {n: request for n, request in self._passed.items() if now - request.since > wait}
        if self._on_path:  # The second half of QoS 2 may be waiting behind what is on the path.
            began = next(iter(self._on_path.values())).since
            overdue = {n: r for n, r in overdue.items() if r.qos < 2 or r.since + wait < began}
        if any(request.is_probe for request in overdue.values()):
            return self.client.abort("the broker missed part of what was sent")
        for number, request in overdue.items():
            del self._passed[number]
            self.publishes -= 1
            self._given_up += 1
            self._given_up_bytes += request.size
            self.aliases.answered(request.messages[0], was_taken=False)
            self._not_taken(request.messages[0], None)
        if self._given_up > MOST_UNANSWERED or self._given_up_bytes > OUTPUT_QUEUE_BYTES:
            self.client.abort("the broker left too many messages unacknowledged")

    def answered(self, number: int, refusal: ReasonCode | None) -> None:
        now = monotonic()
        if (request := self._on_path.get(number)) is not None:
            self._pass_until(number, now)
            del self._on_path[number]
            self.bytes -= request.size
            if request.is_alone:
                self.window.measured(now - request.since)
            elif request.size:
                took, round_trip = now - request.since, self.window.round_trip
                if request.qos == 2 and took > 2 * round_trip:  # That takes two round trips.
                    took -= round_trip
                self.window.answered(
                    request.load,
                    took,
                    now,
                    self.wire_delay,
                    size=request.size,
                    spread=request.spread,
                )
                self._last_took = now - max(request.since, self._answered_at)
                if request.load >= SURE_RATE:
                    rate = request.load / max(took, 1e-6)
                    self._slowest_rate = min(max(SLOWEST_RATE, rate / 10), SURE_RATE)
        elif (request := self._passed.pop(number, None)) is None:
            self.can_probe |= number == self._first_probe
            return
        self._answered_at = now
        self.can_probe |= request.is_probe
        self.publishes -= not request.is_probe
        self._settle_earlier(request)
        no_subscriber = refusal is not None and refusal.value == codes.NO_SUBSCRIBERS
        for message in request.messages:
            self.aliases.answered(message, refusal is None or no_subscriber)
            if refusal is None or (no_subscriber and not message.needs_subscriber):
                self._settle(message, None, "")
            else:
                self._not_taken(message, refusal)

    def _pass_until(self, number: int | None, now: float) -> None:
        """Take the requests before this one off the path. Their answers may still come."""
        while (first := next(iter(self._on_path), number)) != number:
            assert first is not None
            self._passed[first] = request = self._on_path.pop(first)
            request.since = now
            self.bytes -= request.size
            self._settle_earlier(request)

    def _settle_earlier(self, request: Request) -> None:
        earlier, request.earlier = request.earlier, []
        for message in earlier:
            self.aliases.answered(message, was_taken=True)
            self._settle(message, None, "")

    def _warn_of_changes(self, message: Outgoing) -> None:
        limits = self.client.limits
        for applies, change in (
            (message.qos > limits.qos, f"takes QoS {limits.qos} at most, so that is used"),
            (
                message.qos == 2 and self.client.version != "5",
                f"cannot say in MQTT 3.1.1 how many messages of QoS 2 it takes at once; if that is "
                f"under {MOST_IN_FLIGHT_WITH_QOS_2}, some are lost unseen, so give rules qos = 1",
            ),
            (message.retain and not limits.retain, "retains nothing, so that flag is cleared"),
            (
                message.properties and self.client.version != "5",
                "is spoken to in MQTT 3.1.1, so messages lose their properties",
            ),
        ):
            if applies and change not in self._has_warned:
                self._has_warned.add(change)
                log.warning("%s %s", self.client.address, change)
