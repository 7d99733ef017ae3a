"""Keeps the engine connected to its broker, for ever, and publishes what the engine does."""

import asyncio
import logging
import random
import secrets
import shlex
from collections.abc import Iterator
from typing import Any, ClassVar

import aiomqtt
from msgspec.json import encode
from prometheus_client.core import Metric
from pydantic import BaseModel

from switchd.core.packet import DropReason, Packet
from switchd.daemon.engine.player import TURN
from switchd.daemon.observers.metrics import counter, counters, gauge
from switchd.daemon.observers.monitor import Monitor
from switchd.daemon.observers.notices import drop_notice
from switchd.daemon.transports import Banner, Transport
from switchd.daemon.transports.mqtt.connection import Connection
from switchd.daemon.transports.mqtt.embedded import HOST, EmbeddedBroker, choose_port
from switchd.daemon.transports.mqtt.frames import Message
from switchd.daemon.transports.mqtt.inbox import Inbox, SkipReason
from switchd.daemon.transports.mqtt.messages import DeviceMessage, onward_message
from switchd.daemon.transports.mqtt.outbox import LossReason, Outbox
from switchd.protocol.broker import BrokerAddress
from switchd.protocol.limits import MAX_MESSAGE_BYTES
from switchd.protocol.packets import example_packet
from switchd.protocol.topics import Topics
from switchd.protocol.waiting import until

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.1, 5.0
FLUSH_SECONDS = 2


class MqttStatus(BaseModel):
    broker: str
    connected: bool
    error: str | None
    delivered: int
    waiting: int
    undelivered: dict[LossReason, int]
    skipped: dict[SkipReason, int]


class MqttOff(Transport):
    """What status and metrics say with `--mqtt off`."""

    name = "MQTT"
    status_types: ClassVar = {"mqtt": MqttStatus | None}
    connected = False

    def __init__(self, monitor: Monitor) -> None:
        super().__init__(monitor)
        monitor.rejected["mqtt"] = 0

    def status(self) -> dict[str, Any]:
        return {"mqtt": None}

    def metrics(self) -> Iterator[Metric]:
        yield gauge("mqtt_enabled", "0 if MQTT is off.", isinstance(self, Mqtt))
        yield gauge("mqtt_connected", "1 while subscribed.", self.connected)

    def banner(self) -> Banner:
        if self.settings.mqtt_rules or self.settings.mqtt_input:
            return Banner(
                warnings=[
                    "MQTT is off, so its rules and inputs do nothing; see --mqtt or SWITCHD_MQTT"
                ]
            )
        return Banner()


class Mqtt(MqttOff):
    @classmethod
    def create(cls, monitor: Monitor) -> Transport:
        is_off = monitor.engine.settings.mqtt.get_secret_value() == "off"
        return MqttOff(monitor) if is_off else cls(monitor)

    def __init__(self, monitor: Monitor) -> None:
        super().__init__(monitor)
        engine, settings = self.engine, self.settings
        url, self._embedded = settings.mqtt.get_secret_value(), None
        if url == "embedded":
            is_named = "mqtt_port" in settings.model_fields_set
            # Twice our limit, so that a message just over it is explained rather than hung up on.
            self._embedded = EmbeddedBroker(
                choose_port(settings.mqtt_port, is_named), 2 * MAX_MESSAGE_BYTES
            )
            url = f"mqtt://{HOST}:{self._embedded.port}"
        self.address = BrokerAddress.parse(url).with_files(
            settings.mqtt_password_file,
            settings.mqtt_ca_file,
            settings.mqtt_cert_file,
            settings.mqtt_key_file,
        )
        self.topics = Topics(settings.name)
        self.outbox = Outbox(settings.mqtt_qos)
        self.inbox = Inbox(monitor, self.topics, self._report, self._publish_message)
        self.connected = False
        self.connections = 0
        self.error: str | None = None
        # One id for all connections: the broker then ends a stale one, and publishes its will,
        # before the new one says that it is online.
        self._identifier = f"switchd{secrets.token_hex(8)}"
        engine.on.output = self._publish_packet
        engine.on.change.append(self._changed)
        if self.settings.mqtt_drop_notices:
            engine.on.drop.append(self._dropped)

    async def open(self) -> None:
        if self._embedded is not None:
            await self._embedded.start()

    def close(self) -> None:
        if self._embedded is not None:
            self._embedded.stop()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._stay_connected())
            if self._embedded is not None:
                tasks.create_task(self._embedded.keep_running())

    def has_started(self) -> bool:
        return self.connected or self.error is not None

    def why_not_ready(self) -> str | None:
        return None if self.connected else "not subscribed at the MQTT broker"

    async def _stay_connected(self) -> None:
        loop = asyncio.get_running_loop()
        delay = FIRST_RETRY_SECONDS
        while True:
            started = loop.time()
            try:
                await self._connect_and_serve()
            except (aiomqtt.MqttError, OSError, ValueError) as error:
                if (reason := str(error) or type(error).__name__) != self.error:
                    log.warning("no connection to %s: %s; trying again", self.address, reason)
                self.error = reason
            if loop.time() - started > LONGEST_RETRY_SECONDS:
                delay = FIRST_RETRY_SECONDS
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, LONGEST_RETRY_SECONDS)

    async def flush(self) -> None:
        """Before the end: give the broker a little time for what is queued, then say offline."""
        await until(self.outbox.is_empty, FLUSH_SECONDS)
        self._publish_state(self.topics.status, b"offline")
        await until(self.outbox.is_empty, FLUSH_SECONDS / 4)

    def status(self) -> dict[str, Any]:
        status = {
            "broker": str(self.address),
            "connected": self.connected,
            "error": self.error,
            "delivered": self.outbox.delivered,
            "waiting": self.outbox.waiting,
            "undelivered": self.outbox.undelivered,
            "skipped": self.inbox.skipped,
        }
        return {"mqtt": status}

    def metrics(self) -> Iterator[Metric]:
        yield from super().metrics()
        outbox, skipped = self.outbox, self.inbox.skipped
        yield counter("mqtt_connections", "Connections made to the broker.", self.connections)
        yield counters("mqtt_messages_skipped", "Messages not for this port.", "reason", skipped)
        yield counter("mqtt_packets_delivered", "Sent packets the broker took.", outbox.delivered)
        yield gauge("mqtt_packets_waiting", "Sent packets not yet taken.", outbox.waiting)
        yield counters(
            "mqtt_packets_undelivered",
            "Sent packets lost on the way.",
            "reason",
            outbox.undelivered,
        )
        yield counter("mqtt_notices_lost", "Notices that were not published.", outbox.notices_lost)

    def banner(self) -> Banner:
        broker, settings = self.address, self.settings
        packet = example_packet(settings.bandwidth is not None)
        flags = f"-h {broker.host} -p {broker.port}"
        if broker.username:
            flags += ' -u "$MQTT_USER" -P "$MQTT_PASSWORD"'
        if broker.tls:
            ca_file = settings.mqtt_ca_file
            flags += f" --cafile {shlex.quote(str(ca_file))}" if ca_file else " --tls-use-os-certs"
        banner = Banner(
            [f"MQTT  {broker}{'  (embedded broker)' if self._embedded else ''}"],
            [
                f"mosquitto_pub {flags} -t {self.topics.input} -m '{packet}'",
                f"mosquitto_sub {flags} -t '{self.topics.output}/#'",
            ],
        )
        if self._embedded and settings.token:
            banner.warnings.append(
                "the token does not cover the embedded broker, which any local user can reach"
            )
        return banner

    def closing_notes(self) -> list[str]:
        lost = sum(self.outbox.undelivered.values())
        return [f"Transmitted, but not confirmed by the broker: {lost:,}"] if lost else []

    async def _connect_and_serve(self) -> None:
        connection = Connection(
            self.address,
            self.inbox.receive,
            lambda: self.engine.catch_up(TURN),
            self.outbox.confirmed,
            identifier=self._identifier,
            # A kept session would replay old packets with their deadlines as good as new.
            clean_session=True,
            keepalive=self.settings.mqtt_keepalive,
            will=aiomqtt.Will(self.topics.status, b"offline", qos=1, retain=True),
        )
        try:
            await connection.__aenter__()  # Its exit would wait on a broker that may be stuck.
            self.outbox.attach(connection)
            await self._subscribe(connection)
            self._publish_clock()
            self._publish_state(self.topics.status, b"online")
            if self.error is not None:
                log.info("connected to %s", self.address)
            self.connected, self.error = True, None
            self.connections += 1
            raise aiomqtt.MqttError(f"the connection was lost ({await connection.lost()})")
        finally:
            self.connected = False
            self.outbox.detach()
            connection.abort()

    async def _subscribe(self, connection: Connection) -> None:
        filters = self.inbox.subscriptions()
        codes = await connection.subscribe([(f, self.settings.mqtt_qos) for f in filters])
        for filter, code in zip(filters, codes, strict=False):
            if getattr(code, "is_failure", False):
                raise aiomqtt.MqttError(f"the broker refused the subscription to {filter}")

    def _publish_packet(self, packet: Packet, slot: int, transit: int) -> None:
        if self.outbox.accepts(is_packet=True):
            message = onward_message(packet, slot, transit, self.engine.clock, self.settings.name)
            self.outbox.put(Message(self.topics.output, message, True))

    def _publish_message(self, packet: Packet, slot: int, transit: int) -> None:
        if self.outbox.accepts(is_packet=True):
            message: DeviceMessage = packet.payload
            self.outbox.put(Message(f"{self.topics.output}/{message.topic}", message.body, True))

    def _dropped(self, packet: Packet, reason: DropReason, slot: int) -> None:
        if self.outbox.accepts(is_packet=False):
            self.outbox.put(Message(self.topics.dropped, drop_notice(packet, reason, slot), False))

    def _report(self, error: bytes) -> None:
        if self.outbox.accepts(is_packet=False):
            self.outbox.put(Message(self.topics.errors, error, False))

    def _changed(self, change: dict[str, Any]) -> None:
        if "up" not in change:  # That can be frequent, and the clock's topic does not show it.
            self._publish_clock()

    def _publish_clock(self) -> None:
        clock = self.engine.clock
        state: dict[str, Any] = {
            "rate": clock.timetable.rate,
            "clock": self.settings.clock,
            "paused": clock.paused,
        }
        if link := self.engine.port.link:  # What a feed needs to shape its traffic.
            size = self.engine.link.default_size
            state |= {"bandwidth": link.bandwidth.rate, "overhead": link.overhead, "size": size}
        self._publish_state(self.topics.clock, encode(state))

    def _publish_state(self, topic: str, payload: bytes) -> None:
        self.outbox.put(Message(topic, payload, is_packet=False, retain=True))
