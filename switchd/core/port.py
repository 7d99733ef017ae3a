"""One output port. The daemon and every offline tool drive this same object.

`slot` is the next slot to be decided. In each slot come arrivals, transmission, and expiry. A slot
link sends one packet at most in a slot; a byte link sends as many bytes as its bandwidth offers.
"""

from collections import defaultdict
from dataclasses import replace
from math import inf

from switchd.core.backlog import Backlog
from switchd.core.backlog import Overflow as Overflow
from switchd.core.bandwidth import Bandwidth
from switchd.core.books import Books
from switchd.core.errors import InputError, SchedulerError, quote
from switchd.core.link import ByteLink, LinkChange
from switchd.core.packet import DropReason, Packet, rest_of
from switchd.core.scheduler import Drop, Scheduler, distribution

# A scheduler that waits longer, with packets pending, would take for ever over a far deadline.
MAX_IDLE_SLOTS = 1_000_000


class Port(Backlog):
    """A buffer of `capacity` packets (None for no limit) and the scheduler that empties it.

    Set `on_admit`, `on_transmit` or `on_drop` to watch packets. A scheduler's failure raises
    SchedulerError, unless `on_failure` is set: that returns the scheduler to go on with.
    A change of the link that a watcher makes while a slot is played holds from the next slot.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        *,
        capacity: int | None = None,
        overflow: Overflow = "drop-lightest",
        seed: int = 0,
        max_flows: int | None = None,
        link: ByteLink | None = None,
        slot_seconds: float = 0.001,
    ) -> None:
        if link is not None and not isinstance(link, ByteLink):
            raise InputError(f"{quote(link)} is not a ByteLink")
        super().__init__(capacity, overflow, seed, Books(max_flows, link is not None), link)
        self.up = True
        self._offered_shift = 0  # From positions in the present bandwidth to bytes offered.
        self._in_slot = False
        self._next_bandwidth: Bandwidth | None = None
        if link is None:
            self.slot_seconds = slot_seconds
        else:
            self.buffer.use(link)
        self.set_scheduler(scheduler)

    @property
    def slot_seconds(self) -> float:
        return self.buffer.slot_seconds

    @slot_seconds.setter
    def slot_seconds(self, seconds: float) -> None:
        if self.link is not None:
            raise InputError("the slots of a link with a bandwidth keep their length")
        if not 0 < seconds < inf:
            raise InputError(f"a slot must last more than 0 seconds, not {quote(seconds)}")
        self.buffer.slot_seconds = seconds

    @property
    def offered_bytes(self) -> int:
        """What the link could have carried before `slot`; 0 on a slot link."""
        if self.link is None:
            return 0
        return self._offered_shift + self.buffer.supply.before(self.slot)

    def set_up(self, up: bool) -> None:
        """While the link is down, slots pass, nothing is picked, and deadlines run."""
        self.up = bool(up)

    def set_bandwidth(self, bandwidth: Bandwidth) -> None:
        """The beginning of `slot` becomes this bandwidth's time 0. A piece on the link goes on."""
        if self.link is None:
            raise InputError("a slot link has no bandwidth to change")
        link = replace(self.link, bandwidth=bandwidth)
        if self._in_slot:
            self._next_bandwidth = bandwidth
            return
        now = self.buffer.supply.before(self.slot)
        self._offered_shift += now
        self.buffer.position -= now
        self.link = link
        self.buffer.use(link)

    def change(self, change: LinkChange) -> None:
        """Play up to the change's slot, and make it."""
        self.run_until(change.slot)
        if change.bandwidth is not None:
            self.set_bandwidth(change.bandwidth)
        if change.up is not None:
            self.set_up(change.up)

    def step(self) -> Packet | None:
        """Play one slot. Returns the packet that was sent; of several, the last."""
        if self.link is not None:
            return self._run_bytes(self.slot + 1)
        buffer, tree = self.buffer, self._tree
        slot = buffer.slot
        packet = self._pick() if self.up else None
        if packet is not None:
            self._transmit(packet, slot)
        buffer.slot = slot + 1
        if tree.size and tree.head[0].expires <= slot + 1:
            self._expire(slot)
        if self._error is not None:
            self._raise()
        return packet

    def run_until(self, slot: int) -> None:
        """Play every slot before `slot`. Those in which nothing can happen take no time."""
        if self.link is not None:
            self._run_bytes(slot)
            return
        buffer, tree = self.buffer, self._tree
        while buffer.slot < slot:
            if not tree.size:
                buffer.slot = slot
                return
            if not self.up:
                buffer.slot = min(slot, tree.head[0].expires) - 1
            self.step()

    def drain(self) -> None:
        """Play until nothing is pending."""
        while (slot := self.next_event()) is not None:
            self.run_until(slot + 1)

    def next_event(self) -> int | None:
        """The next slot in which anything can happen without an arrival; None if there is none."""
        buffer, tree, sending = self.buffer, self._tree, self._sending
        slot: float = tree.head[0].expires - 1 if tree.size else inf
        if sending is not None:
            slot = min(slot, sending.expires - 1)
        elif not tree.size:
            return None
        if not self.up:
            return int(slot)
        if self.link is None:
            return buffer.slot
        # The last byte of the piece on the link, or else the first byte of the next.
        return int(min(slot, buffer.supply.slot_of(buffer.position - (sending is not None))))

    def decision(self) -> dict[Packet | None, float]:
        """The probability of each choice at the next pick. None is for idling, or for a `Drop`."""
        if not self._tree.size:
            return {}
        try:
            choices = distribution(self.scheduler.choose(self.buffer), self.buffer)
        except BaseException as error:
            self._fail(error)
            return self.decision()
        odds: defaultdict[Packet | None, float] = defaultdict(float)
        for choice, probability in choices.items():
            packet = self._next_of_stream(choice) if isinstance(choice, Packet) else None
            odds[packet] += probability
        return dict(odds)

    def _pick(self) -> Packet | None:
        """Take the packet to send out of the buffer. None leaves the rest of the slot idle."""
        buffer, tree = self.buffer, self._tree
        while tree.size:
            reason: DropReason | None = None
            try:
                packet = self.scheduler.draw(buffer, self._random)
                if isinstance(packet, Packet):
                    if self._in_order:
                        packet = self._next_of_stream(packet)
                    if self.link is not None and packet.remaining > buffer.room(packet.expires):
                        reason = "expired"
                elif packet is None:
                    self._note_idle()
                elif isinstance(packet, Drop):
                    packet, reason = packet.packet, "aqm"
                else:
                    raise _not_pending(packet)
                if reason is None:
                    if self._on_decided is not None:
                        self._on_decided(buffer, packet)
                    if packet is None or tree.discard(packet):
                        return packet
                if packet is None or packet not in buffer:
                    raise _not_pending(packet)
            except BaseException as error:
                self._fail(error)
                return self._pick()
            assert reason is not None
            self.flows.list_reason(reason)
            self._drop(packet, reason, buffer.slot)
        return None

    def _transmit(self, packet: Packet, slot: int) -> None:
        tally = (self.flows.get(packet.flow) or self.flows.page_for(packet.flow)).transmitted
        tally.packets += 1
        tally.weight += packet.weight
        if self.link is not None:
            tally.bytes += packet.remaining  # type: ignore[operator]
        if self._in_order:
            self._leave_stream(packet)
        if self.on_transmit is not None:
            try:
                self.on_transmit(packet, slot)
            except BaseException as error:
                self._hold(error)

    def _run_bytes(self, until: int) -> Packet | None:
        """Go from each slot in which something happens to the next. Returns the last one sent."""
        sent = None
        while (slot := self.next_event()) is not None and slot < until:
            self._skip_to(slot)
            sent = self._play_bytes(slot) or sent
            if self._error is not None:
                self._raise()
        self._skip_to(until)
        return sent

    def _skip_to(self, slot: int) -> None:
        buffer = self.buffer
        if slot > buffer.slot:
            now = buffer.supply.before(slot)
            if not self.up:  # These bytes are not offered, and a piece on the link waits.
                missed = now - buffer.supply.before(buffer.slot)
                self._offered_shift -= missed
                buffer.position += missed
            elif buffer.position < now:
                buffer.position = now
            buffer.slot = slot

    def _play_bytes(self, slot: int) -> Packet | None:
        buffer, sent = self.buffer, None
        if self.up:
            self._in_slot = True
            try:
                sent = self._send_bytes(slot, end := buffer.supply.before(slot + 1))
            finally:
                self._in_slot = False
            buffer.slot, buffer.position = slot + 1, max(buffer.position, end)
            if self._next_bandwidth is not None:
                self.set_bandwidth(self._next_bandwidth)
                self._next_bandwidth = None
        else:
            self._skip_to(slot + 1)
        if self._sending is not None and self._sending.expires <= slot + 1:
            self._drop(self._sending, "expired", slot)
        self._expire(slot)
        return sent

    def _send_bytes(self, slot: int, end: int) -> Packet | None:
        """Finish and begin pieces, up to position `end`."""
        buffer, sent = self.buffer, None
        while True:
            packet = self._sending
            if packet is None:
                if buffer.position >= end or (packet := self._pick()) is None:
                    return sent
                self._sending = packet
                buffer.position += packet.piece
            if buffer.position > end:
                return sent
            self._sending = None
            if packet.remaining > packet.piece:
                rest = self._rests[packet.number] = rest_of(packet)
                self._tree.add(rest)
                if listener := self._on_admitted if packet is self._inherited else self._on_resumed:
                    self._tell(listener, rest)
            else:
                sent = self._rests.pop(packet.number, packet).whole
                self._transmit(sent, slot)

    def _note_idle(self) -> None:
        """Slots in a row are those with no unused or used byte between them."""
        start, stop = self.slot, self.slot + 1
        if self.link is not None:
            start, stop = self.buffer.position, self.buffer.supply.before(stop)
        self._idle_slots = self._idle_slots + 1 if start == self._idle_until else 1
        self._idle_until = stop
        if self._idle_slots > MAX_IDLE_SLOTS:
            raise SchedulerError(f"it has sent nothing for {MAX_IDLE_SLOTS:,} slots in a row")


def _not_pending(choice: object) -> SchedulerError:
    return SchedulerError(f"it chose {quote(choice)}, not a pending packet")
