"""Keeps the switch connected to its broker, for ever, and publishes what the switch does."""

import asyncio
import logging
import random
import secrets
from typing import Any

import aiomqtt
from msgspec.json import encode

from switchd.core.packet import DropReason, Packet
from switchd.daemon.messages import drop_notice, onward_message
from switchd.daemon.mqtt.address import BrokerAddress
from switchd.daemon.mqtt.connection import Connection
from switchd.daemon.mqtt.frames import Message
from switchd.daemon.mqtt.inbox import Inbox
from switchd.daemon.mqtt.outbox import Outbox
from switchd.daemon.mqtt.topics import Topics
from switchd.daemon.switch import TURN, Switch
from switchd.daemon.waiting import until

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.1, 5.0
FLUSH_SECONDS = 2


class Bridge:
    def __init__(self, switch: Switch, address: BrokerAddress) -> None:
        self._switch, self._settings = switch, switch.settings
        self.address = address
        self.topics = Topics(self._settings.name)
        self.outbox = Outbox(self._settings.mqtt_qos)
        self.inbox = Inbox(switch, self.topics, self._report)
        self.connected = False
        self.connections = 0
        self.error: str | None = None
        # One id for all connections: the broker then ends a stale one, and publishes its will,
        # before the new one says that it is online.
        self._identifier = f"switchd{secrets.token_hex(8)}"
        switch.on_transmit.append(self._transmitted)
        switch.on_change.append(lambda change: self._publish_clock())
        if self._settings.mqtt_drop_notices:
            switch.on_drop.append(self._dropped)

    async def run(self) -> None:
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
        return {
            "broker": str(self.address),
            "connected": self.connected,
            "error": self.error,
            "delivered": self.outbox.delivered,
            "waiting": self.outbox.waiting,
            "undelivered": self.outbox.undelivered,
            "skipped": self.inbox.skipped,
        }

    async def _connect_and_serve(self) -> None:
        connection = Connection(
            self.address,
            self.inbox.receive,
            lambda: self._switch.catch_up(TURN),
            self.outbox.confirmed,
            identifier=self._identifier,
            # A kept session would replay old packets with their deadlines as good as new.
            clean_session=True,
            keepalive=self._settings.mqtt_keepalive,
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
        codes = await connection.subscribe([(f, self._settings.mqtt_qos) for f in filters])
        for filter, code in zip(filters, codes, strict=False):
            if getattr(code, "is_failure", False):
                raise aiomqtt.MqttError(f"the broker refused the subscription to {filter}")

    def _transmitted(self, packet: Packet, slot: int) -> None:
        if not self.outbox.accepts(is_packet=True):
            return
        topic, envelope = self.topics.output, packet.payload
        if envelope is not None and envelope.topic is not None:
            self.outbox.put(Message(f"{topic}/{envelope.topic}", envelope.body, True))
        else:
            stamp = self._switch.clock.stamp(slot + 1)
            message = onward_message(packet, slot, stamp, self._settings.name)
            self.outbox.put(Message(topic, message, True))

    def _dropped(self, packet: Packet, reason: DropReason, slot: int) -> None:
        if self.outbox.accepts(is_packet=False):
            self.outbox.put(Message(self.topics.dropped, drop_notice(packet, reason, slot), False))

    def _report(self, error: bytes) -> None:
        if self.outbox.accepts(is_packet=False):
            self.outbox.put(Message(self.topics.errors, error, False))

    def _publish_clock(self) -> None:
        clock = self._switch.clock
        state = {
            "rate": clock.timetable.rate,
            "clock": self._settings.clock,
            "paused": clock.paused,
        }
        self._publish_state(self.topics.clock, encode(state))

    def _publish_state(self, topic: str, payload: bytes) -> None:
        self.outbox.put(Message(topic, payload, is_packet=False, retain=True))
