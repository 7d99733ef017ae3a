"""Turning messages that have left the port into chunks, and sharing the path with the port.

A message is one packet in the port, and is settled once: when the far broker has taken every chunk
of its parcel, or when it is given up. A backlog stays in the port, unless the port also holds
something that could go between chunks. Times are in seconds of the monotonic clock.
"""

import secrets
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from time import monotonic
from typing import NamedTuple

from switchd.core.link.timetable import SECOND
from switchd.core.packet import Packet
from switchd.daemon.seam import Outlet
from switchd.daemon.transports.mqtt.client.outgoing import LossReason, Outgoing
from switchd.daemon.transports.mqtt.client.sender import MOST_IN_FLIGHT
from switchd.daemon.transports.mqtt.messages import DeviceMessage
from switchd.daemon.transports.mqtt.uplink.gate import CAUSE
from switchd.daemon.transports.mqtt.uplink.packing.lane import BATCH_CHUNK_BYTES, Lane, is_large
from switchd.daemon.transports.mqtt.uplink.packing.parcel import Parcel, Progress, as_packed
from switchd.protocol import parcels
from switchd.protocol.limits import MIB
from switchd.protocol.rules import Rule

SAVE_SECONDS = 1  # How often a large parcel's progress goes to the store.
MOST_REWINDS = 3  # A broker that never keeps a session must not keep a parcel from ending.
MARGIN_SECONDS = 1  # A batch goes this long before its first deadline.
TIMED_CHUNKS, TIMED_SECONDS = 8, 1  # A rate is believed after so many.
RATE_MARGIN = 1.25  # A parcel is begun if it would arrive in time at this many times the rate.
TURN_SECONDS = 0.1  # A port that sends nothing for this long loses its turn.
MOST_MESSAGE_BYTES = 6 * MIB  # With its properties. That fits the most chunks of the least size.
CHUNK_OVERHEAD = 64  # Its header, its topic after the prefix, and what MQTT adds.


class OutboxCalls(NamedTuple):
    """What the packer needs of the outbox."""

    settle: Callable[[Outgoing, LossReason | None, str], None]
    is_stale: Callable[[Outgoing, int], bool]
    is_held: Callable[[str], bool]  # Whether a stream waits to be tried again.
    wake: Callable[[], None]
    commit_retained: Callable[[Outgoing], None]  # Clears the retain flag if a newer one was sealed.


def _ids() -> Iterator[bytes]:
    while True:
        series = secrets.token_bytes(parcels.SERIES_BYTES)
        yield from (series + number.to_bytes(4) for number in range(2**32))


def _priority(message: Outgoing) -> tuple[bool, float, int]:
    return message.urgent, message.weight, -message.serial


class Packer:
    def __init__(self, outlet: Outlet, prefix: str, outbox: OutboxCalls) -> None:
        self._outlet, self._port, self._prefix, self._outbox = outlet, outlet.port, prefix, outbox
        self._rule_of: Callable[[str], Rule | None] | None = None
        self._pairs: dict[int, tuple[Lane, Lane]] = {}  # Small and large, by the rule's identity.
        self._lanes: deque[Lane] = deque()  # In the order of their turns.
        self._in_port: dict[int, Lane] = {}  # By the number of the packet.
        self._outdated: dict[Lane, set[int]] = {}  # Serials of messages whose rule has changed.
        self._progress = Progress(outlet.port.values)
        self._cancellations: deque[Outgoing] = deque(maxlen=MOST_IN_FLIGHT)
        self._ids = _ids()
        # After a chunk, the port may send as many bytes of messages that are no heavier.
        self._credit, self._chunk_weight = 1, inf
        self._turn_ends = inf
        self._count = self._bytes = 0
        self._most_chunk_bytes = parcels.MAX_CHUNK_BYTES

    def follow(self, rule_of: Callable[[str], Rule | None]) -> None:
        """Begin to pack. `rule_of` takes a topic without the prefix."""
        if self._rule_of is None:
            self._outlet.watch_buffer(self._entered_port, self._left_port)
        self._rule_of = rule_of

    def __iter__(self) -> Iterator[Outgoing]:
        for lane in self._lanes:
            yield from lane.unsettled()

    def rules_changed(self) -> None:
        """Send first what waits here under an earlier rule, so that its topics keep their order."""
        self._outdated.clear()
        for lane in self._lanes:
            for message in lane.unsettled():
                topic = message.topic.removeprefix(self._prefix)
                if self._rule_of and self._rule_of(topic) is not lane.rule:
                    self._outdated.setdefault(lane, set()).add(message.serial)
        self._outbox.wake()

    def _pair_for(self, topic: str) -> tuple[Lane, Lane] | None:
        if self._rule_of is None or (rule := self._rule_of(topic)) is None or not rule.is_packed:
            return None
        if id(rule) not in self._pairs:
            self._pairs[id(rule)] = pair = Lane(rule, False), Lane(rule, True)
            self._lanes += pair
        return self._pairs[id(rule)]

    def _entered_port(self, packet: Packet) -> None:
        device = packet.payload
        if isinstance(device, DeviceMessage) and (pair := self._pair_for(device.topic)):
            self._in_port[packet.number] = lane = pair[is_large(pair[0].rule, len(device.body))]
            lane.in_port += 1
        if self._count:
            self._outbox.wake()

    def _left_port(self, packet: Packet) -> None:
        if (lane := self._in_port.pop(packet.number, None)) is not None:
            lane.in_port -= 1
        if self._count:
            self._outbox.wake()

    def takes(self, message: Outgoing) -> bool:
        """Take a message if its rule asks for that. Otherwise count it against the port's turn."""
        topic, self._turn_ends = message.topic.removeprefix(self._prefix), inf
        if (pair := self._pair_for(topic)) is None:
            if self._count and message.weight <= self._chunk_weight:
                self._credit -= message.size
            return False
        self._count += 1
        self._bytes += message.size
        message.is_packed = True
        try:
            if message.size > MOST_MESSAGE_BYTES:
                raise parcels.Damaged("its properties are too large")
            parcels.check(self._prefix, as_packed(message, self._prefix))
        except parcels.Damaged as error:
            self._settle(message, "refused", f"it cannot be packed: {error}")
        else:
            self._queue(message, *pair)
            self._make_room()
        return True

    def _queue(self, message: Outgoing, small: Lane, large: Lane) -> None:
        stream = small.stream_of(message)
        if small.rule.latest:
            self._replace_under_way(large, message.topic)
        if is_large(small.rule, len(message.payload)) or large.holds_back(stream):
            lane, messages = large, [*small.remove_stream(stream), message]
        else:
            lane, messages = small, [message]
            self._time_batch(small, message)
        for moved in messages:
            if (older := lane.add(moved)) is not None:
                self._settle(older, "superseded", "")

    def _time_batch(self, lane: Lane, message: Outgoing) -> None:
        now, span = monotonic(), (lane.rule.batch_ms or 0) / 1000
        left = (message.due - message.left_port) / SECOND if message.is_packet else inf
        latest_due = now + min(span, max(left - MARGIN_SECONDS, left / 2))
        due = min(latest_due, now + span - message.stay / SECOND)
        if len(lane):
            due, latest_due = min(due, lane.due), min(latest_due, lane.latest_due)
        lane.due, lane.latest_due = due, latest_due

    def _replace_under_way(self, lane: Lane, topic: str) -> None:
        """Give up a large message for a newer one, but not so often that none would arrive."""
        parcel = lane.open_parcel()
        if parcel is None or parcel.messages[0].topic != topic or not lane.is_single(parcel):
            return
        if 2 * parcel.made <= parcel.total and not lane.has_just_replaced:
            lane.has_just_replaced = True
            self._give_up(lane, parcel, "superseded", "")

    def _make_room(self) -> None:
        """Drop waiting messages by the port's policy, until the rest would fit in its buffer."""
        port = self._port
        while self._is_over(self._count, self._bytes):
            if self._count == 1 or not (lanes := [lane for lane in self._lanes if len(lane)]):
                return
            if port.overflow == "drop-tail":
                lane = max(lanes, key=lambda lane: lane.last().serial)
            else:
                lane = min(lanes, key=lambda lane: _priority(lane.last()))
                if lane.last().urgent and not self._is_over_with_urgent():
                    return
            self._settle(lane.remove(lane.last()), "queue_full", "too much waits to be packed")

    def _is_over(self, count: int, size: int) -> bool:
        return count > self._port.capacity or size > self._port.buffer_bytes

    def _is_over_with_urgent(self) -> bool:
        """Say whether too much is held, leaving out ordinary messages that are under way."""
        under_way = [parcel for lane in self._lanes for parcel in lane.parcels]
        sizes = [m.size for parcel in under_way for m in parcel.messages if not m.urgent]
        return self._is_over(self._count - len(sizes), self._bytes - sum(sizes))

    def _is_half_full(self) -> bool:
        return 2 * self._count >= self._port.capacity or 2 * self._bytes >= self._port.buffer_bytes

    def _due_at(self, lane: Lane) -> float:
        """Return when a lane has its next chunk."""
        if self._outbox.is_held(lane.stream):
            return inf
        if lane.open_parcel() is not None:
            return 0
        if not len(lane):
            return inf
        if lane.for_large:  # The small lane's parcel may hold earlier messages of its topic.
            return inf if self._pairs[id(lane.rule)][0].open_parcel() else 0
        is_last = lane in self._outdated or (self._port.closing and not lane.in_port)
        if is_last or lane.is_full() or self._is_half_full():
            return 0
        return lane.latest_due if lane.in_port else lane.due

    @property
    def next_due(self) -> float:
        if self._cancellations:
            return 0
        if not self._count or self._outlet.down_by - {CAUSE}:
            return inf
        return min(map(self._due_at, self._lanes))

    def moments(self) -> tuple[float, float]:
        """Return when to call `take` again."""
        return self.next_due, self._turn_ends

    def _port_has_others(self) -> bool:
        """Say whether the port holds anything that would not just wait here."""
        waiting = sum(lane.in_port for lane in self._lanes if self._is_busy(lane))
        return self._port.pending_packets > waiting

    def _is_busy(self, lane: Lane) -> bool:
        """Say whether another message for this lane should stay in the port, and not wait here."""
        if lane.rule.latest:  # A newer message must come here to replace an older one.
            return False
        if lane.rule.newest_first:  # Likewise, to go before the older ones that are here.
            return len(lane) > 0 and self._is_half_full()
        if lane.for_large or not lane.rule.batch_ms:
            return len(lane) > 0 or lane.open_parcel() is not None
        return lane.is_full() or (len(lane) > 0 and self._is_half_full())

    def lets_port_send(self, now: float) -> bool:
        if not self._count:
            return True
        if any(not self._outbox.is_held(lane.stream) for lane in self._outdated):
            return False
        if self.next_due <= now:
            return self._credit > 0 and self._port_has_others()
        return not self._port.pending_packets or self._port_has_others()

    def take(self, now: float) -> Outgoing | None:
        """Return the next chunk, if one is due and it is not the port's turn. Lanes take turns."""
        if self._cancellations:
            return self._cancellations.popleft()
        while self.next_due <= now:
            if self.lets_port_send(now):
                self._turn_ends = min(self._turn_ends, now + TURN_SECONDS)
                if now < self._turn_ends:
                    return None
            while self._due_at(lane := self._lanes[0]) > now:
                self._lanes.rotate(-1)
            self._lanes.rotate(-1)
            if (chunk := self._next_chunk(lane)) is not None:
                return chunk
        return None

    def take_urgent(self, now: float) -> Outgoing | None:
        """Return the next chunk of an urgent rule, whoever's turn it is."""
        if self.next_due > now or self._outlet.down_by - {CAUSE}:
            return None
        for lane in [lane for lane in self._lanes if lane.rule.urgent]:
            while self._due_at(lane) <= now:
                if (chunk := self._next_chunk(lane)) is not None:
                    self._lanes.remove(lane)
                    self._lanes.append(lane)
                    return chunk
        return None

    def _next_chunk(self, lane: Lane) -> Outgoing | None:
        if (parcel := lane.open_parcel() or self._seal(lane)) is None:
            return None
        chunk = parcel.next_chunk(partial(self._chunk_settled, lane))
        chunk.urgent, self._turn_ends = lane.rule.urgent, inf
        self._credit, self._chunk_weight = chunk.size, parcel.messages[0].weight
        return chunk

    def _seal(self, lane: Lane) -> Parcel | None:
        """Make the lane's next parcel. Returns None if all of its messages were given up."""
        now, messages = self._port.clock.time(), []
        for message in lane.take_batch():
            if self._is_stale(message, now):
                self._settle(message, "expired", "")
            else:
                messages.append(message)
                if message.retain and lane.rule.newest_first:
                    self._outbox.commit_retained(message)
        if not messages:
            return None
        size = min(lane.rule.chunk_bytes or BATCH_CHUNK_BYTES, self._most_chunk_bytes)
        parcel = Parcel(messages, self._prefix, lane.stream, size, self._port.clock)
        lane.parcels.append(parcel)
        lane.timed_from, lane.saved_at = None, monotonic()
        if lane.is_single(parcel):
            self._progress.resume(parcel)
            # Under overload each would otherwise begin too late, and none would ever arrive.
            if (len(lane) or lane.in_port) and not self._has_time(lane, parcel):
                self._give_up(lane, parcel, "expired", "it could not have crossed by its deadline")
                return None
        parcel.id = parcel.id or next(self._ids)
        return parcel

    def _has_time(self, lane: Lane, parcel: Parcel) -> bool:
        if lane.rate is None or not self._port.clock.running:
            return True
        return parcel.bytes_left() <= RATE_MARGIN * lane.rate * (parcel.keep_seconds() - 1)

    def _chunk_settled(
        self, lane: Lane, parcel: Parcel, number: int, loss: LossReason | None
    ) -> None:
        if loss is not None:
            why = f"the broker did not take its chunk on {self._prefix}{parcels.TOPIC}"
            return self._give_up(lane, parcel, loss, why, tells_receiver=False)
        size = parcel.unanswered[number].size
        parcel.was_taken(number)
        if parcel.taken == parcel.total:
            self._close(lane, parcel)
            lane.has_just_replaced = False
            for message in parcel.messages:
                self._settle(message, None, "")
        elif lane.is_single(parcel):
            self._note_progress(lane, parcel, size)

    def _note_progress(self, lane: Lane, parcel: Parcel, chunk_bytes: int) -> None:
        now = monotonic()
        self._save_progress(lane, parcel)
        if parcel is lane.parcels[-1]:
            since, taken = lane.timed_from = lane.timed_from or (now, parcel.taken)
            if parcel.taken - taken >= TIMED_CHUNKS and now - since >= TIMED_SECONDS:
                lane.rate = (parcel.taken - taken) * chunk_bytes / (now - since)

    def _save_progress(self, lane: Lane, parcel: Parcel) -> None:
        is_time = monotonic() - lane.saved_at > SAVE_SECONDS or self._port.closing
        if is_time and parcel.taken != parcel.saved:
            lane.saved_at = monotonic()
            self._progress.save(parcel)

    def start_again(self) -> None:
        """Send each parcel from its start again, after the broker has lost our session.

        It may have lost the receiver's chunks too.
        """
        self._progress.forget_all()
        for lane in self._lanes:
            if any(parcel.taken and parcel.rewinds < MOST_REWINDS for parcel in lane.parcels):
                for parcel in lane.parcels:
                    parcel.rewind()

    def connected(self, most_packet_bytes: int | None) -> None:
        """Prepare for a new connection, to a broker with this limit."""
        room = (most_packet_bytes or inf) - len(self._prefix.encode()) - CHUNK_OVERHEAD
        self._most_chunk_bytes = int(
            min(max(room, parcels.MIN_CHUNK_BYTES), parcels.MAX_CHUNK_BYTES)
        )
        for lane in self._lanes:
            lane.rate = lane.timed_from = None
            lane.latest_due = max(lane.latest_due, monotonic() + MARGIN_SECONDS)
        self.review(was_away=True)

    def review(self, was_away: bool = False) -> None:
        """Give up the messages whose deadline has passed. Call it twice a second."""
        now = self._port.clock.time()
        for lane in self._lanes:
            is_stalled = was_away or self._outbox.is_held(lane.stream)
            if is_stalled:
                lane.timed_from = None
            for parcel in list(lane.parcels):
                if lane.is_single(parcel):  # Its chunks may have stopped, as for a spent budget.
                    self._save_progress(lane, parcel)
                stale = [self._is_stale(message, now) for message in parcel.messages]
                if all(stale) and (is_stalled or parcel.made < parcel.total):
                    loss: LossReason = "unconfirmed" if parcel.may_have_arrived() else "expired"
                    self._give_up(lane, parcel, loss, "its deadline passed on the way")
                elif any(stale) and is_stalled:
                    self._unseal_from(lane, parcel, now)
                    break
            while len(lane) and self._is_stale(first := next(iter(lane)), now):
                self._settle(lane.remove(first), "expired", "")

    def _unseal_from(self, lane: Lane, first: Parcel, now: int) -> None:
        """Take a batch apart to drop its stale messages, and the later batches to keep order."""
        for parcel in reversed(lane.parcels[lane.parcels.index(first) :]):
            loss: LossReason = "unconfirmed" if parcel.may_have_arrived() else "expired"
            self._abandon(lane, parcel, tells_receiver=True)
            for message in reversed(parcel.messages):
                if self._is_stale(message, now):
                    self._settle(message, loss, "")
                elif not lane.put_back(message):
                    self._settle(message, "superseded", "")
        lane.due = lane.latest_due = 0

    def _is_stale(self, message: Outgoing, now: int) -> bool:
        return message.is_packet and self._outbox.is_stale(message, now)

    def _give_up(
        self, lane: Lane, parcel: Parcel, loss: LossReason, why: str, tells_receiver: bool = True
    ) -> None:
        self._abandon(lane, parcel, tells_receiver)
        for message in parcel.messages:
            self._settle(message, loss, why)

    def _abandon(self, lane: Lane, parcel: Parcel, tells_receiver: bool) -> None:
        if tells_receiver and parcel.id:
            self._cancellations.append(parcel.cancellation())
        parcel.withdraw()
        self._close(lane, parcel)

    def _close(self, lane: Lane, parcel: Parcel) -> None:
        lane.parcels.remove(parcel)
        if lane.is_single(parcel):
            self._progress.forget(parcel)

    def _settle(self, message: Outgoing, loss: LossReason | None, why: str) -> None:
        self._count -= 1
        self._bytes -= message.size
        for lane, serials in list(self._outdated.items()):
            serials.discard(message.serial)
            if not serials:
                del self._outdated[lane]
        self._outbox.settle(message, loss, why)
