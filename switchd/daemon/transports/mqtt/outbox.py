"""Messages on their way to the broker. The clock never waits for them.

transmitted = delivered + waiting + undelivered (summed over reasons). Nothing is kept across a
lost connection: sent later, it would be a burst of packets whose deadlines have passed.
"""

import asyncio
from collections import deque
from typing import Literal, get_args

from switchd.daemon.transports.mqtt.connection import Connection
from switchd.daemon.transports.mqtt.frames import Message
from switchd.protocol.limits import OUTPUT_QUEUE_BYTES, OUTPUT_QUEUE_MESSAGES

LossReason = Literal["disconnected", "queue_full", "unconfirmed"]
WINDOW = 10_000  # Messages that the broker has yet to confirm.
BUNDLE_MESSAGES, BUNDLE_BYTES = 2000, 2**18  # Written in one pass of the event loop.


class Outbox:
    def __init__(self, qos: int) -> None:
        self._qos = qos
        self._connection: Connection | None = None
        # Packets go first, so that a flood of drop notices cannot crowd them out.
        self._packets: deque[Message] = deque()
        self._notices: deque[Message] = deque()
        self._in_flight: deque[Message] = deque()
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
        while self._in_flight:
            self._settle(self._in_flight.popleft(), "unconfirmed")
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
            self._send([message])
        else:
            (self._packets if message.is_packet else self._notices).append(message)
            self._schedule()

    def confirmed(self, count: int) -> None:
        for _ in range(min(count, len(self._in_flight))):
            self._settle(self._in_flight.popleft(), None)
        self._schedule()

    def _schedule(self) -> None:
        if not self._scheduled and (self._packets or self._notices):
            self._scheduled = True
            asyncio.get_running_loop().call_soon(self._pump)

    def _pump(self) -> None:
        self._scheduled = False
        bundle: list[Message] = []
        room, size = min(BUNDLE_MESSAGES, WINDOW - len(self._in_flight)), 0
        while (
            len(bundle) < room and size < BUNDLE_BYTES and (queue := self._packets or self._notices)
        ):
            bundle.append(message := queue.popleft())
            size += len(message.payload)
        if bundle:
            self._send(bundle)
            self._schedule()

    def _send(self, messages: list[Message]) -> None:
        if self._connection is None:
            for message in messages:
                self._settle(message, "disconnected")
        else:
            self._in_flight += messages
            self._connection.send(messages, self._qos)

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
