"""Sending the rows of a trace to a port, each when its slot comes."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import aclosing, suppress
from time import monotonic
from typing import Any

from switchd.core.errors import InputError
from switchd.feed import mqtt
from switchd.feed.http import Batch, HttpPort
from switchd.feed.pacing import Counting, Following, Pace, Stepping
from switchd.feed.rows import PortLink, Row
from switchd.protocol.broker import BrokerAddress

BATCH_PACKETS = 2000  # Under the port's size limit even with the longest ids and flows.
SETTLE_SECONDS = 2  # How long the last packets are waited for, on a running clock.
ARRIVAL_SECONDS = 10  # How long a broker may take to pass a message on.

PAUSED = "the port is paused; the feed waits for it"

Sender = Callable[[Batch], Awaitable[None]]


async def link_over_http(url: str, token: str | None) -> PortLink:
    async with aclosing(HttpPort(url, token)) as port:
        return PortLink.of(await port.status())


async def link_over_mqtt(broker: BrokerAddress, name: str) -> PortLink:
    async with mqtt.connect(broker, name) as port:
        return port.link


class Feeder:
    def __init__(
        self, rows: Iterable[Row], progress: Callable[[int], None], warn: Callable[[str], None]
    ) -> None:
        self._rows, self._progress, self._warn = rows, progress, warn
        self.packets = 0
        self.weight = 0.0
        self.bytes = 0
        self.end = 0  # The slot by which all that was sent is gone.
        self.most_behind = 0
        self.failure: str | None = None
        self.port_status: dict[str, Any] | None = None

    async def over_http(self, url: str, token: str | None, rate: float | None) -> None:
        async with aclosing(HttpPort(url, token)) as port:
            await self._with_control(port, port.send, rate)

    async def over_mqtt(
        self, broker: BrokerAddress, name: str, rate: float | None, control: HttpPort | None
    ) -> None:
        async with mqtt.connect(broker, name) as port:
            if not (was_online := port.online):
                problem = f"no port is online at {broker} under {port.topics.prefix}"
                if rate is None:
                    raise InputError(f"{problem}; check --name, or give --rate to send regardless")
                self._warn(problem)
            try:
                if control is None:
                    await self._by_clock_topic(port, rate)
                else:
                    async with aclosing(control):
                        await self._with_control(control, port.send, rate, wait_for_arrival=True)
            finally:  # An endless feed ends by interruption.
                if port.rejection is not None:
                    self.failure = f"the port rejected packets: {port.rejection}"
                elif was_online and (missed := port.sent_while_offline):
                    self.failure = f"the port went offline, and missed {missed:,} packets or more"

    async def _by_clock_topic(self, port: mqtt.MqttPort, rate: float | None) -> None:
        if port.manual:
            self._warn("the port's clock is manual; give --control URL to have it stepped")
        if port.paused and rate is None:
            self._warn(PAUSED)
        pace = Counting(lambda: rate or (0 if port.paused else port.rate or 0))
        await self._send_all(port.send, pace)
        await asyncio.sleep(0.1)  # For a rejection of the last message to come back.

    async def _with_control(
        self, port: HttpPort, send: Sender, rate: float | None, wait_for_arrival: bool = False
    ) -> None:
        status = await port.status()
        pace: Pace
        if status["clock"] == "manual":
            if rate is not None:
                self._warn("--rate changes nothing: the port's clock is manual, and is stepped")
            pace = Stepping(port)
            await self._send_all(_confirmed(send, port) if wait_for_arrival else send, pace)
            await pace.reach(self.end)
        else:
            if status["paused"] and rate is None:
                self._warn(PAUSED)
            pace = Following(port, status) if rate is None else Counting(lambda: rate)
            await self._send_all(send, pace)
            with suppress(TimeoutError):
                await asyncio.wait_for(pace.reach(self.end + 1), SETTLE_SECONDS)
        self.port_status = await port.status()

    async def _send_all(self, send: Sender, pace: Pace) -> None:
        """Send each row when it is due. All that are due go in one batch, to save requests."""
        batch: Batch = []
        now = 0
        for arrival, weight, deadline, flow, id, size in self._rows:
            if arrival > now or len(batch) == BATCH_PACKETS:
                await self._flush(send, batch)
                now = await pace.reach(arrival)
                self.most_behind = max(self.most_behind, now - arrival)
            batch.append({"weight": weight, "deadline": deadline, "flow": flow})
            if id is not None:
                batch[-1]["id"] = id
            if size is not None:
                batch[-1]["size"] = size
            self.end = max(self.end, now + deadline)
        await self._flush(send, batch)

    async def _flush(self, send: Sender, batch: Batch) -> None:
        if batch:
            await send(batch)
            self.packets += len(batch)
            self.weight += sum(packet["weight"] for packet in batch)
            self.bytes += sum(packet.get("size", 0) for packet in batch)
            self._progress(self.packets)
            batch.clear()


def _confirmed(send: Sender, port: HttpPort) -> Sender:
    """Wrap `send` to wait until the port has the packets, so that no step comes before them."""

    async def handled() -> tuple[int, int]:
        status = await port.status()
        return status["received"]["packets"], status["rejected"]["mqtt"]

    async def send_and_wait(batch: Batch) -> None:
        received, rejected = await handled()
        await send(batch)
        end = monotonic() + ARRIVAL_SECONDS
        while (now := await handled())[0] < received + len(batch) and now[1] == rejected:
            if monotonic() > end:
                raise OSError(f"the packets did not reach the port at {port.address}")

    return send_and_wait
