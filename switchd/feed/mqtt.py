"""A port, as seen through its broker."""

import asyncio
import json
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from secrets import token_hex

import aiomqtt
from msgspec.json import encode

from switchd.feed.http import Batch
from switchd.feed.rows import PortLink
from switchd.protocol.broker import ANSWER_SECONDS, BrokerAddress
from switchd.protocol.stream import StreamContext
from switchd.protocol.topics import Topics
from switchd.protocol.waiting import until

RETAINED_SECONDS = 2  # How long to wait for what the broker has kept of the port's state.


class MqttPort:
    """Publishes packets to a port, and follows its clock and status topics."""

    def __init__(self, client: aiomqtt.Client, topics: Topics) -> None:
        self._client, self.topics = client, topics
        self.rate: float | None = None
        self.link = PortLink()
        self.paused = self.manual = self.online = False
        # Every packet names its flow, so the sub-topic is free to tell our errors from others'.
        self._input = f"{topics.input}/feed-{token_hex(4)}"
        self.sent_while_offline = 0
        self.rejection: str | None = None

    async def send(self, batch: Batch) -> None:
        self.sent_while_offline += 0 if self.online else len(batch)
        await self._client.publish(self._input, encode(batch), qos=1)

    async def listen(self) -> None:
        with suppress(aiomqtt.MqttError):  # The next publish reports a lost connection.
            async for message in self._client.messages:
                with suppress(ValueError, KeyError, TypeError):  # Not a port's message, then.
                    self._hear(message.topic.value, message.payload)

    def _hear(self, topic: str, payload: bytes) -> None:
        if topic == self.topics.status:
            self.online = payload == b"online"
        elif topic == self.topics.clock:
            clock = json.loads(payload)
            self.rate, self.link = float(clock["rate"]), PortLink.of(clock)
            self.paused, self.manual = bool(clock["paused"]), clock["clock"] == "manual"
        elif (rejection := json.loads(payload))["topic"] == self._input:
            self.rejection = rejection["error"]


@asynccontextmanager
async def connect(address: BrokerAddress, name: str) -> AsyncIterator[MqttPort]:
    topics = Topics(name)
    try:
        async with aiomqtt.Client(
            address.host,
            address.port,
            username=address.username,
            password=address.password,
            tls_context=StreamContext(address),
            timeout=ANSWER_SECONDS,
            # Nagle's algorithm would deliver a paced stream in clumps.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            max_queued_incoming_messages=1000,
        ) as client:
            port = MqttPort(client, topics)
            listening = asyncio.create_task(port.listen())
            try:
                await client.subscribe(
                    [(t, 1) for t in (topics.clock, topics.status, topics.errors)]
                )
                await until(lambda: port.online and port.rate, RETAINED_SECONDS)
                yield port
            finally:
                listening.cancel()
    except aiomqtt.MqttError as error:
        raise OSError(f"no connection to {address}: {error}") from None
