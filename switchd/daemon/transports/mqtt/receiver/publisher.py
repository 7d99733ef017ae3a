"""Publishing the messages of complete parcels, in their order, until the broker has taken each."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from time import monotonic

from paho.mqtt.reasoncodes import ReasonCode

from switchd.core.errors import quote
from switchd.daemon.transports.mqtt.client import codes
from switchd.daemon.transports.mqtt.client.connection import Client
from switchd.daemon.transports.mqtt.client.outbox import CHECK_SECONDS
from switchd.daemon.transports.mqtt.client.outgoing import LossReason, Outgoing
from switchd.daemon.transports.mqtt.client.sender import Sender
from switchd.daemon.transports.mqtt.client.window import LOCAL
from switchd.daemon.transports.mqtt.messages import EXPIRY
from switchd.daemon.transports.mqtt.receiver.assembly import Assembly, Parcel
from switchd.daemon.transports.mqtt.receiver.books import Books
from switchd.daemon.turns import BACKLOG, Turn
from switchd.protocol import parcels

MOST_FAILURES = 5  # Of one message that is sent alone, unless the broker says that it is busy.
ONE_AT_A_TIME_SECONDS = 10  # After a failure, so that messages keep their order.


@dataclass(slots=True)
class _Unpacked:
    parcel: Parcel
    left: int  # Messages that are not settled.


class Publisher:
    """Unpacks and publishes parcels, and calls `on_progress` when one may have been finished."""

    def __init__(
        self, assembly: Assembly, books: Books, keepalive: int, on_progress: Callable[[], None]
    ) -> None:
        self._assembly, self._books, self._keepalive = assembly, books, keepalive
        self._on_progress = on_progress
        self._sender: Sender | None = None
        self._queue: deque[Outgoing] = deque()
        self._origins: dict[Outgoing, tuple[_Unpacked, int | None]] = {}  # With their expiry.
        self._serial = self._last_qos = 0
        self._paused_until = self._one_at_a_time_until = 0.0
        self._turn = Turn(BACKLOG)

    async def serve(self, client: Client) -> None:
        """Publish through this connection until it ends."""
        self._sender = sender = Sender(client, LOCAL, self._keepalive, self._settle, self._failed)
        client.on_answer, client.on_pause = sender.answered, self.pump
        try:
            while not client.ended.done():
                self.pump()
                await asyncio.wait([client.ended], timeout=CHECK_SECONDS)
                if not client.ended.done():
                    sender.check()
        finally:
            self._sender = None
        unanswered, ending = sender.unanswered(), client.ending
        is_at_fault = len(unanswered) == 1 and not ending.is_ours and ending.code not in codes.BUSY
        for message in unanswered:
            self._try_again(message, "the broker hangs up on it" if is_at_fault else None)

    def pump(self) -> None:
        if (sender := self._sender) is None or sender.client.ended.done():
            return
        with self._turn:
            while self._send_next(sender):
                if self._turn.is_over():
                    asyncio.get_running_loop().call_soon(self.pump)
                    break
        sender.client.write()
        self._on_progress()

    def _send_next(self, sender: Sender) -> bool:
        if not self._queue:
            if (parcel := self._assembly.take()) is not None:
                self._unpack(parcel)
            return parcel is not None
        message, now = self._queue[0], monotonic()
        # A broker passes QoS 2 on a round trip later, so a lower QoS would overtake it.
        goes_alone = message.times_sent or now < self._one_at_a_time_until
        must_wait = goes_alone or message.qos < self._last_qos == 2
        if now < self._paused_until or not sender.has_room() or (must_wait and sender.publishes):
            return False
        self._queue.popleft()
        unpacked, expiry = self._origins[message]
        if expiry is not None:
            left = ceil(unpacked.parcel.expiry_from + expiry - time.time())
            if left <= 0:
                self._books.count(unpacked.parcel.prefix, "expired")
                self._forget(message)
                return True
            message.properties = (message.properties or {}) | {
                EXPIRY: min(left, parcels.MAX_SECONDS)
            }
        if message.times_sent:
            self._one_at_a_time_until = now + ONE_AT_A_TIME_SECONDS
        message.times_sent += 1
        self._last_qos = message.qos
        sender.send(message)
        return True

    def _unpack(self, parcel: Parcel) -> None:
        prefix, unpacked = parcel.prefix, _Unpacked(parcel, 0)
        try:
            messages = parcels.unpack(parcel.data())
        except parcels.Damaged as error:
            self._books.lose(prefix, "damaged", str(error))
            messages = []
        for message in messages:
            try:
                parcels.check(prefix, message)
            except parcels.Damaged as error:
                self._books.lose(prefix, "forbidden", f"{quote(message.topic)}: {error}")
                continue
            properties = message.properties.as_dict() if message.properties else {}
            topic, self._serial = prefix + message.topic, self._serial + 1
            outgoing = Outgoing(topic, message.payload, message.qos, message.retain, properties)
            outgoing.is_packet, outgoing.serial = True, self._serial
            self._origins[outgoing] = unpacked, properties.get(EXPIRY)
            self._queue.append(outgoing)
            unpacked.left += 1
        if not unpacked.left:
            self._assembly.finish(parcel)

    def _settle(self, message: Outgoing, loss: LossReason | None, why: str) -> None:
        prefix = self._origins[message][0].parcel.prefix
        if loss is None:
            self._books.count(prefix, "published")
        else:
            what = f"a message of {len(message.payload):,} bytes on {quote(message.topic)}"
            self._books.lose(prefix, "refused", f"{what}: {why}")
        self._forget(message)

    def _forget(self, message: Outgoing) -> None:
        unpacked, _ = self._origins.pop(message)
        unpacked.left -= 1
        if not unpacked.left:
            self._assembly.finish(unpacked.parcel)

    def _failed(self, message: Outgoing, refusal: ReasonCode | None) -> None:
        code = refusal and refusal.value
        if code in codes.FORBIDDEN_TOPIC | codes.BAD_MESSAGE:
            return self._settle(message, "refused", str(refusal))
        self._paused_until = monotonic() + CHECK_SECONDS
        why = str(refusal or "the broker does not acknowledge it")
        self._try_again(message, None if code in codes.BUSY else why)

    def _try_again(self, message: Outgoing, fault: str | None) -> None:
        """Put a message back in its place, unless it has been at fault too often."""
        message.failures += fault is not None
        if fault and message.failures >= MOST_FAILURES:
            return self._settle(message, "refused", fault)
        if message.failures >= 2:  # The broker may lack QoS 2.
            message.qos = min(message.qos, 1)
        places = (n for n, other in enumerate(self._queue) if other.serial > message.serial)
        self._queue.insert(next(places, len(self._queue)), message)
