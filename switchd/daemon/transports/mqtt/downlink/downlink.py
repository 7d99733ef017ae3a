"""Carrying commands down. The far broker is acknowledged only once the local one has each.

Until then the far broker keeps the command, so none needs a place in the store.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any, Literal, get_args

from paho.mqtt.client import MQTTMessage
from prometheus_client.core import Metric

from switchd.core.errors import quote
from switchd.daemon.observers.metrics import counter, counters, gauge
from switchd.daemon.seam import PortView
from switchd.daemon.settings.mqtt import MqttSettings
from switchd.daemon.transports.mqtt.client.connection import Client
from switchd.daemon.transports.mqtt.client.outbox import Outbox
from switchd.daemon.transports.mqtt.client.outgoing import LossReason, Outgoing
from switchd.daemon.transports.mqtt.downlink.echoes import Echoes
from switchd.daemon.transports.mqtt.downlink.subscription import Subscription
from switchd.daemon.transports.mqtt.messages import EXPIRY, passed_on
from switchd.protocol import parcels
from switchd.protocol.limits import MIB
from switchd.protocol.topics import Topics, covers, without_overlap

log = logging.getLogger(__name__)

MOST_COMMANDS, MOST_BYTES = 10_000, 16 * MIB
MOST_TRIES = 5  # Of a command on which the local connection ends.
WAIT_SECONDS = 0.1
LOCAL_ECHO_SECONDS, FAR_ECHO_SECONDS = 600, 3600  # A large message may cross in chunks.

Loss = Literal["expired", "queue_full", "refused", "too_large", "unconfirmed"]
Skip = Literal["own_output", "retained", "unmatched"]


@dataclass(slots=True, eq=False)
class Command:
    message: Outgoing | None  # For the local broker. None once only the acknowledgement is left.
    client: Client
    number: int
    qos: int
    content: int  # A hash, to know it when it is sent again.
    came_at: float


class Downlink:
    """Publishes the far broker's commands through `local`, the local broker's outbox.

    `comes_back` says whether we subscribe to a local topic, and `is_own_state` whether a retained
    message on the far broker is one of ours.
    """

    def __init__(
        self,
        settings: MqttSettings,
        port: PortView,
        local: Outbox,
        comes_back: Callable[[str], bool],
        is_own_state: Callable[[str, bytes], bool],
    ) -> None:
        self._port, self._local, self._prefix = port, local, settings.uplink_prefix
        self._comes_back, self._is_own_state = comes_back, is_own_state
        self._filters = settings.downlink_filters()
        self._status_topic, self._own_topics = settings.status_topic(), Topics(port.name).prefix
        self.subscription = Subscription(without_overlap(self._filters), port.values)
        self.local_echoes, self._far_echoes = Echoes(LOCAL_ECHO_SECONDS), Echoes(FAR_ECHO_SECONDS)
        self._client: Client | None = None
        self._overrun: Client | None = None  # It has brought commands that were left for later.
        self._queue: deque[Command] = deque()
        self._bytes = 0
        self._unacknowledged: dict[int, Command] = {}
        self._last: dict[int, int] = {}  # Hashes: of a topic, and of its last command.
        self._has_work = asyncio.Event()
        self.delivered = self.waiting = 0
        self.undelivered: dict[Loss, int] = dict.fromkeys(get_args(Loss), 0)
        self.skipped: dict[Skip, int] = dict.fromkeys(get_args(Skip), 0)

    def covers(self, far_topic: str) -> bool:
        return any(covers(filter, far_topic) for filter in self._filters)

    def connected(self, client: Client) -> None:
        self._client = client
        if not client.session_present:
            self._unacknowledged.clear()
        self.subscription.connected(client)
        client.listen(lambda message: self._received(client, message))

    def expect_echo(self, message: Outgoing) -> None:
        """Expect a message that was sent to the uplink to come back through the downlink.

        MQTT 5 keeps it from coming back, unless it is packed and so is published by the receiver.
        """
        is_left_out = self._client and self._client.version == "5" and not message.is_packed
        if self._filters and not is_left_out and self.covers(message.topic):
            topic, payload = message.topic, message.payload

            def settled(loss: LossReason | None) -> None:
                if loss is not None:
                    self._far_echoes.take(topic, payload)

            self._far_echoes.expect(topic, payload)
            message.also_on_settle(settled)

    def is_not_for_uplink(self, topic: str, message: MQTTMessage, is_stored: bool) -> bool:
        """Say whether a message from the local broker is a command, or may be an old one."""
        if not self._filters or not self.covers(self._prefix + topic):
            return False
        return is_stored or self.local_echoes.take(topic, bytes(message.payload))

    def _received(self, client: Client, message: MQTTMessage) -> None:
        topic, payload = "", bytes(message.payload)
        with suppress(UnicodeDecodeError):
            topic = message.topic
        content = hash((topic, payload))
        known = self._unacknowledged.get(message.mid) if message.qos else None
        if known is not None and known.content == content:  # Its number cannot have been reused.
            known.client = client
            if known.message is None:
                self._acknowledge(known)
            return
        is_full = len(self._queue) >= MOST_COMMANDS or self._bytes >= MOST_BYTES
        if message.qos and (is_full or client is self._overrun):
            self._overrun = client
            return
        command = Command(None, client, message.mid, message.qos, content, monotonic())
        skip = self._why_skipped(topic, payload, message.retain)
        if skip := skip or self._why_repeated(topic, content, message):
            self.skipped[skip] += 1
        elif is_full:
            self._lose(topic, "queue_full")
        else:
            local_topic = topic.removeprefix(self._prefix)
            properties = passed_on(message.properties)
            command.message = Outgoing(
                local_topic, payload, message.qos, message.retain, properties
            )
            self._bytes += command.message.size
            self.waiting += 1
        if message.qos:
            self._unacknowledged[message.mid] = command
        if message.qos or command.message:  # Acknowledgements must keep their order.
            self._queue.append(command)
            self._has_work.set()

    def _why_skipped(self, topic: str, payload: bytes, retain: bool) -> Skip | None:
        local_topic = topic.removeprefix(self._prefix)
        is_named = local_topic and topic.startswith(self._prefix) and not {"+", "#"} & {*topic}
        if not (is_named and self.covers(topic)):
            log.warning("%s came from the uplink, and matches no --downlink", quote(topic))
            return "unmatched"
        is_ours = topic == self._status_topic or local_topic.startswith(self._own_topics)
        if is_ours or local_topic == parcels.TOPIC or self._far_echoes.take(topic, payload):
            return "own_output"
        # A new subscription brings back what we have retained there.
        return "own_output" if retain and self._is_own_state(topic, payload) else None

    def _why_repeated(self, topic: str, content: int, message: MQTTMessage) -> Skip | None:
        """Recognise a retained command that came before. MQTT 3.1.1 repeats it on subscribing."""
        if self._client is None or self._client.version == "5":
            return None
        last = self._last.pop(hash(topic), None)
        self._last[hash(topic)] = content
        if len(self._last) > MOST_COMMANDS:
            del self._last[next(iter(self._last))]
        return "retained" if message.retain and last == content else None

    async def run(self) -> None:
        """Publish one command at a time, which keeps their order through any failure."""
        while await self._has_work.wait():
            while self._queue:
                command = self._queue[0]
                if (message := command.message) is not None:
                    loss = await self._deliver(message, command.came_at)
                    command.message = None
                    self._bytes -= message.size
                    self.waiting -= 1
                    if loss is None:
                        self.delivered += 1
                    else:
                        self._lose(self._prefix + message.topic, loss)
                self._acknowledge(self._queue.popleft())
            self._has_work.clear()
            client, self._overrun = self._overrun, None
            if client is not None and not client.ended.done():
                client.disconnect()  # Only a new connection brings those commands again.

    async def _deliver(self, message: Outgoing, came_at: float) -> Loss | None:
        for _ in range(MOST_TRIES):
            loss: LossReason | None = "disconnected"
            while loss == "disconnected":
                if self._local.sender is None or self._port.closing:
                    await asyncio.sleep(WAIT_SECONDS)
                    continue
                properties = message.properties
                if properties and EXPIRY in properties:
                    if (left := properties[EXPIRY] - int(monotonic() - came_at)) <= 0:
                        return "expired"
                    properties = properties | {EXPIRY: left}
                loss = await self._publish(replace(message, properties=properties))
            if loss in (None, "refused", "too_large"):
                return loss
        return "unconfirmed"

    async def _publish(self, message: Outgoing) -> LossReason | None:
        settled: asyncio.Future[LossReason | None] = asyncio.get_running_loop().create_future()
        message.on_settle = settled.set_result
        if comes_back := self._comes_back(message.topic):
            self.local_echoes.expect(message.topic, message.payload)
        self._local.put(message)
        loss = await asyncio.shield(settled)
        if comes_back and loss not in (None, "unconfirmed"):
            self.local_echoes.take(message.topic, message.payload)
        return loss

    def _acknowledge(self, command: Command) -> None:
        """Acknowledge a command. If its connection has ended, wait until it is sent again."""
        is_open = self._unacknowledged.get(command.number) is command
        if is_open and not command.client.ended.done():
            del self._unacknowledged[command.number]
            command.client.acknowledge(command.number, command.qos)

    def _lose(self, topic: str, loss: Loss) -> None:
        self.undelivered[loss] += 1
        log.warning("a command on %s is lost, as %s", quote(topic), loss)

    def status(self) -> dict[str, Any] | None:
        if not self._filters:
            return None
        return {
            "filters": self._filters,
            "subscribed": self.subscription.is_active,
            "error": self.subscription.error,
            "sessions_lost": self.subscription.sessions_lost,
            "delivered": self.delivered,
            "waiting": self.waiting,
            "undelivered": self.undelivered,
            "skipped": self.skipped,
        }

    def metrics(self) -> Iterator[Metric]:
        if not self._filters:
            return
        subscription = self.subscription
        yield gauge("downlink_subscribed", "1 while commands can come.", subscription.is_active)
        what = "Times that the uplink had forgotten the session."
        yield counter("downlink_sessions_lost", what, subscription.sessions_lost)
        yield counter("downlink_delivered", "Commands that the local broker took.", self.delivered)
        yield gauge("downlink_waiting", "Commands that wait for the local broker.", self.waiting)
        yield counters("downlink_undelivered", "Commands given up.", "reason", self.undelivered)
