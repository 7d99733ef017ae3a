"""Messages on their way to the broker. The clock never waits for them.

transmitted = delivered + waiting + undelivered (summed over reasons). Nothing is kept across a
lost connection: sent later, it would be a burst of packets whose deadlines have passed.
"""

import asyncio
from collections import deque
from time import monotonic
from typing import Literal, NamedTuple, get_args

from switchd.daemon.limits import OUTPUT_QUEUE_BYTES, OUTPUT_QUEUE_MESSAGES
from switchd.daemon.mqtt.connection import Connection

LossReason = Literal["disconnected", "queue_full", "unconfirmed"]
WINDOW = 500  # Messages that the broker has yet to confirm.
TURN_SECONDS = 0.002


class Message(NamedTuple):
    topic: str
    payload: bytes
    is_packet: bool
    retain: bool = False


class Outbox:
    def __init__(self, qos: int) -> None:
        self._qos = qos
        self._connection: Connection | None = None
        # Packets go first, so that a flood of drop notices cannot crowd them out.
        self._packets: deque[Message] = deque()
        self._notices: deque[Message] = deque()
        self._in_flight: dict[int, Message] = {}
        self._bytes = 0
        self._scheduled = False
        self.waiting = 0
        self.delivered = 0
        self.undelivered: dict[LossReason, int] = dict.fromkeys(get_args(LossReason), 0)
        self.notices_lost = 0

    def attach(self, connection: Connection) -> None:
        self._connection = connection

    def detach(self) -> None:
        self._connection = None
        for message in self._in_flight.values():
            self._settle(message, "unconfirmed")
        self._in_flight.clear()
        for queue in (self._packets, self._notices):
            while queue:
                self._settle(queue.popleft(), "disconnected")

    def is_empty(self) -> bool:
        return not (self._packets or self._notices or self._in_flight)

    def accepts(self, is_packet: bool) -> bool:
        """Whether there is room for a message. If there is not, it counts as lost."""
        queue = self._packets if is_packet else self._notices
        if self._connection is None:
            self._count_loss(is_packet, "disconnected")
        elif len(queue) >= OUTPUT_QUEUE_MESSAGES or self._bytes >= OUTPUT_QUEUE_BYTES:
            self._count_loss(is_packet, "queue_full")
        else:
            return True
        return False

    def put(self, message: Message) -> None:
        """Queue a message that `accepts` allowed. A retained one is state, and jumps the queue."""
        self._bytes += len(message.payload) + len(message.topic)
        self.waiting += message.is_packet
        if message.retain:
            self._send(message)
        else:
            (self._packets if message.is_packet else self._notices).append(message)
            self._schedule()

    def confirmed(self, number: int) -> None:
        if (message := self._in_flight.pop(number, None)) is not None:
            self._settle(message, None)
            self._schedule()

    def _schedule(self) -> None:
        if not self._scheduled and (self._packets or self._notices):
            self._scheduled = True
            asyncio.get_running_loop().call_soon(self._pump)

    def _pump(self) -> None:
        self._scheduled = False
        stop = monotonic() + TURN_SECONDS
        while len(self._in_flight) < WINDOW and (queue := self._packets or self._notices):
            self._send(queue.popleft())
            if monotonic() > stop:
                self._schedule()
                break

    def _send(self, message: Message) -> None:
        topic, payload, _, retain = message
        link, qos = self._connection, 1 if retain else self._qos
        number = None if link is None else link.send(topic, payload, qos, retain)
        if number is None:
            self._settle(message, "disconnected")
        else:
            self._in_flight[number] = message

    def _settle(self, message: Message, loss: LossReason | None) -> None:
        self._bytes -= len(message.payload) + len(message.topic)
        self.waiting -= message.is_packet
        if loss is None:
            self.delivered += message.is_packet
        else:
            self._count_loss(message.is_packet, loss)

    def _count_loss(self, is_packet: bool, reason: LossReason) -> None:
        if is_packet:
            self.undelivered[reason] += 1
        else:
            self.notices_lost += 1
