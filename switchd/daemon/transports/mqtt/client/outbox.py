"""Messages that wait for a broker, and the count of what became of them. The clock never waits.

transmitted = delivered + waiting + undelivered (summed over reasons).
"""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any, get_args

from paho.mqtt.reasoncodes import ReasonCode

from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.daemon.seam import Outlet
from switchd.daemon.transports.mqtt.client.connection import Client
from switchd.daemon.transports.mqtt.client.outgoing import LossReason, Outgoing
from switchd.daemon.transports.mqtt.client.sender import Sender
from switchd.daemon.transports.mqtt.client.window import Tuning
from switchd.daemon.turns import BACKLOG, Turn
from switchd.protocol.limits import OUTPUT_QUEUE_BYTES, OUTPUT_QUEUE_MESSAGES

CHECK_SECONDS = 0.5
# A packet may leave the port in its last slot, or late after a stall. It still gets this long.
GRACE = SECOND // 2
AGE_AFTER = 20 * MILLISECOND

Report = Callable[[Outgoing, LossReason, str], None]


class Outbox:
    """Queues messages for a broker. Subclasses say what is sent alone, and what an outage does."""

    is_far = False  # Whether the path is thin, and every byte counts.

    def __init__(self, outlet: Outlet, keepalive: int, tuning: Tuning, report: Report) -> None:
        self._port, self._turns = outlet.port, outlet.turns
        self._keepalive, self._tuning, self._report = keepalive, tuning, report
        self.sender: Sender | None = None
        # In this order, so that a flood of drop notices cannot crowd packets out.
        self._state: deque[Outgoing] = deque()
        self._packets: deque[Outgoing] = deque()
        self._notices: deque[Outgoing] = deque()
        self._held = self._held_bytes = 0  # Queued or unanswered.
        self._queued_bytes = 0
        self._alone: Outgoing | None = None  # Nothing follows it until it is answered.
        self._is_scheduled = False
        self._early_ends = 0
        self._turn = Turn(BACKLOG)
        self.waiting = self.delivered = self.notices_lost = 0
        self.undelivered: dict[LossReason, int] = dict.fromkeys(get_args(LossReason), 0)
        outlet.port.on_reset(self._clock_restarted)

    def status(self) -> dict[str, Any]:
        return {
            "delivered": self.delivered,
            "waiting": self.waiting,
            "undelivered": self.undelivered,
        }

    def is_empty(self) -> bool:
        return not self._held

    def new_sender(self, client: Client) -> Sender:
        """Make a sender and send its first probe. `serve` it once an answer has had time."""

        def answered(number: int, refusal: ReasonCode | None) -> None:
            sender.answered(number, refusal)
            self._turns.let_clock_run()

        sender = Sender(
            client, self._tuning, self._keepalive, self._settle, self._not_taken, self.is_far
        )
        # Only so many messages go in a round trip, so none may wait for a pass of the loop.
        client.on_answer, client.on_pause = answered, self._pump
        # Two connections in a row that ended this early may have ended on the probe.
        self._early_ends += 1
        if self._early_ends % 3:
            sender.probe()
        return sender

    async def serve(self, sender: Sender, on_start: Callable[[], None]) -> None:
        """Send through this connection until it ends."""
        sender.forget_probes()
        self._early_ends = 0
        self.sender, client = sender, sender.client
        try:
            on_start()
            while not client.ended.done():
                self._schedule()
                await asyncio.wait([client.ended], timeout=CHECK_SECONDS)
                await asyncio.sleep(0)  # After a stall of ours, what has come is read first.
                if not client.ended.done():
                    self._check(sender)
        finally:
            client.abort("it was closed")
            self.sender = None
            self._connection_ended(sender)
            self._alone = None

    def _check(self, sender: Sender) -> None:
        sender.check()

    def accepts(self, is_packet: bool) -> bool:
        """Say whether there is room for a message, and count it as lost if there is not."""
        queue = self._packets if is_packet else self._notices
        if self.sender is None and not self._waits_for_connection():
            self._count_loss(is_packet, "disconnected")
        elif len(queue) >= OUTPUT_QUEUE_MESSAGES or self._held_bytes >= OUTPUT_QUEUE_BYTES:
            self._count_loss(is_packet, "queue_full")
        else:
            return True
        return False

    def put(self, message: Outgoing) -> None:
        """Queue a message that `accepts` allowed."""
        self._hold(message)
        (self._packets if message.is_packet else self._notices).append(message)

    def put_state(self, message: Outgoing) -> None:
        """Queue retained state first, replacing its topic's older state. Needs a connection."""
        if self.sender is not None:
            for older in [old for old in self._state if old.topic == message.topic]:
                self._state.remove(older)
                self._queued_bytes -= older.size
                self._settle(older, None, "")
            self._hold(message)
            self._state.append(message)

    def _hold(self, message: Outgoing) -> None:
        self._held += 1
        self._held_bytes += message.size
        self._queued_bytes += message.size
        self.waiting += message.is_packet
        self._schedule()

    def _schedule(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            asyncio.get_running_loop().call_soon(self._pump_as_scheduled)

    def _pump_as_scheduled(self) -> None:
        self._is_scheduled = False
        self._pump()

    def _pump(self) -> None:
        if (sender := self.sender) is None or sender.client.ended.done():
            return
        with self._turn:
            while self._send_next(sender):
                if not self._turns.let_clock_run() or self._turn.is_over():
                    self._schedule()
                    break
        sender.end_burst()
        sender.client.write()

    def _send_next(self, sender: Sender) -> bool:
        if not (queue := self._state or self._packets or self._notices):
            return False
        message, now = queue[0], self._port.clock.time()
        is_stale = message.is_packet and self._is_stale(message, now)
        if not is_stale:
            if not self._may_send(sender):
                return False
            if self._goes_alone(message):
                if sender.bytes:
                    return False
                self._alone = message
        queue.popleft()
        self._queued_bytes -= message.size
        if is_stale:
            self._settle(message, "unconfirmed" if message.times_sent else "expired", "")
        else:
            if message.age is not None and now - message.left_port > AGE_AFTER:
                message.age(message, now - message.left_port)
            self._send(sender, message)
        return True

    def _may_send(self, sender: Sender) -> bool:
        return self._alone is None and sender.has_room()

    def _send(self, sender: Sender, message: Outgoing) -> None:
        message.times_sent += 1
        self._published(sender.send(message))

    def _published(self, size: int) -> None:
        """Take note of the size of a packet that is about to be written."""

    def _is_stale(self, message: Outgoing, now: int) -> bool:
        if now <= message.due:
            return False
        # A step of a manual clock passes many deadlines before anything can be written.
        is_kept_waiting = self._port.clock.running and now > message.left_port + GRACE
        return is_kept_waiting or message.times_sent > 0

    def _settle(self, message: Outgoing, loss: LossReason | None, why: str) -> None:
        """Count a message as delivered or lost. A loss with a `why` is also reported."""
        self._held -= 1
        self._held_bytes -= message.size
        self.waiting -= message.is_packet
        if message is self._alone:
            self._alone = None
        if loss is None:
            self.delivered += message.is_packet
        else:
            self._count_loss(message.is_packet, loss)
            if why:
                self._report(message, loss, why)
        if message.on_settle is not None:
            message.on_settle(loss)
        self._schedule()

    def _not_taken(self, message: Outgoing, refusal: ReasonCode | None) -> None:
        """Deal with a message that the broker has refused, or has read and not answered."""
        if refusal is None:
            self._settle(message, "unconfirmed", "the broker did not acknowledge it")
        else:
            self._settle(message, "refused", str(refusal))

    def _count_loss(self, is_packet: bool, reason: LossReason) -> None:
        if is_packet:
            self.undelivered[reason] += 1
        else:
            self.notices_lost += 1

    def _clock_restarted(self) -> None:
        for message in [*self._packets, *(self.sender.unanswered() if self.sender else ())]:
            message.left_port = message.due = 0

    def _goes_alone(self, message: Outgoing) -> bool:
        raise NotImplementedError

    def _waits_for_connection(self) -> bool:
        raise NotImplementedError

    def _connection_ended(self, sender: Sender) -> None:
        raise NotImplementedError
