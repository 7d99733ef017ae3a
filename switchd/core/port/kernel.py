"""A port's parts, and its play loop.

In each slot come arrivals, transmission, and expiry. Slots in which nothing can happen are skipped.
"""

from typing import Any, Final, cast, final

from mypy_extensions import mypyc_attr

from switchd.core.errors import SchedulerError, quote
from switchd.core.link.kinds import Link
from switchd.core.link.transmitter import Transmitter
from switchd.core.pace import STEPS, Pace
from switchd.core.packet import DropReason, Packet
from switchd.core.port.books import Ledger
from switchd.core.port.departures import Departures
from switchd.core.port.intake import Intake
from switchd.core.port.picker import Picker
from switchd.core.port.watchers import Watchers
from switchd.core.queue.backlog import Backlog
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Drop

LARGE_BACKLOG: Final = 500  # Beyond this a scheduler may prepare its pick in turns.
MOST_SKIPPED: Final = 4096  # Pieces of a lone packet in one step.


@final
@mypyc_attr(serializable=True)
class Kernel:
    """The compiled inside of a `Port`, which checks the arguments and documents the methods."""

    def __init__(self, link: Link, seed: Any, max_flows: Any) -> None:
        self.transmitter = Transmitter(link)
        self.backlog = Backlog()
        self.buffer = Buffer(self.backlog.waiting, self.transmitter)
        self.ledger = Ledger(max_flows, link.counts_bytes)
        self.watchers = Watchers()
        self.picker = Picker(self.buffer, self.backlog, self.ledger, self.watchers, seed)
        parts = self.transmitter, self.backlog, self.ledger, self.watchers, self.picker
        self.departures = Departures(*parts)
        self.intake = Intake(*parts, self.departures)
        self.pace = Pace()
        self._is_sending = self._is_expiring = False
        self._next_link: Link | None = None

    def set_link(self, link: Link) -> None:
        """Change the link. A change that a watcher makes in a slot holds from the next."""
        if self._is_sending:
            self._next_link = link
        else:
            self._next_link = None
            self.transmitter.use(link)

    def next_event(self) -> int | None:
        event, link, aside = self._next_ordinary_event(), self.transmitter, self.backlog.aside
        if not aside.size:
            return event
        slot = aside.next_change() - 1
        if link.up and self.backlog.sending is None and aside.next_urgent() is not None:
            is_free = link.position < link.end
            slot = link.slot if is_free else min(slot, link.supply.slot_of(link.position))
        return slot if event is None else min(slot, event)

    def _next_ordinary_event(self) -> int | None:
        link, waiting, sending = self.transmitter, self.backlog.waiting, self.backlog.sending
        if sending is not None:
            expires, position = sending.expires, link.position - 1  # The piece's last byte.
            if waiting.size:
                expires = min(expires, waiting.head[0].expires)
        elif waiting.size:
            expires, position = waiting.head[0].expires, link.position
        else:
            return None
        if not link.up:
            return expires - 1
        return link.slot if position < link.end else min(expires - 1, link.supply.slot_of(position))

    def run_until(self, until: int) -> Packet | None:
        link, backlog = self.transmitter, self.backlog
        waiting, sent = backlog.waiting, None
        if self.pace.is_mid_slot:
            self.pace.begin()
            if self._is_expiring:
                self._end_slot(link.slot - 1)
        while self.intake.must_evict and not self.pace.must_stop():
            self.intake.evict_one()
        while link.slot < until and not self.pace.is_mid_slot:
            if not (link.up and waiting.size and link.position < link.end):
                event = self.next_event()
                link.move_to(until if event is None else min(event, until), link.up)
                if link.slot == until:
                    break
            slot, is_up, self.pace.steps = link.slot, link.up, 0
            if is_up:
                self._is_sending = True
                try:
                    sent = self._send(sent)
                finally:
                    self._is_sending = False
                if self.pace.is_mid_slot:
                    break
            link.move_to(slot + 1, is_up)
            if self._next_link is not None:
                self.set_link(self._next_link)
            if backlog.sending is not None and backlog.sending.expires <= link.slot:
                self.departures.drop(backlog.sending, "expired", slot)
            self._end_slot(slot)
        return sent

    def _end_slot(self, slot: int) -> None:
        """Drop the packets whose last slot this was, and queue those that were held until then."""
        waiting, aside = self.backlog.waiting, self.backlog.aside
        while waiting.size and waiting.head[0].expires <= slot + 1 and not self.pace.must_stop():
            self.departures.drop(waiting.head[0], "expired", slot)
        while aside.size and aside.earliest().expires <= slot + 1 and not self.pace.must_stop():
            self.departures.drop(aside.earliest(), "expired", slot)
        while (
            aside.size and (hold := aside.due(slot + 1)) is not None and not self.pace.must_stop()
        ):
            self.intake.release(hold)
        self._is_expiring = self.pace.is_mid_slot
        if self.watchers.error is not None and not self.pace.is_mid_slot:
            self.watchers.raise_held()

    def _send(self, sent: Packet | None) -> Packet | None:
        """Begin and finish pieces in this slot. Returns the last packet sent, or else `sent`."""
        link, backlog = self.transmitter, self.backlog
        while True:
            part = backlog.sending
            if part is None:
                if link.position >= link.end or (part := self._pick()) is None:
                    return sent
                link.position += part.piece
            if link.position > link.end:
                backlog.sending = part
                return sent
            backlog.sending = None
            remaining = part.remaining - part.piece
            resender = self.departures.resender
            if resender is not None and resender.is_lost(part, link.slot):
                remaining = part.remaining
            if remaining:
                if remaining > part.piece and resender is None and not backlog.count():
                    remaining -= self._skip_pieces(part, remaining)
                rest = backlog.new_part(part, part.expires, part.number, remaining)
                if rest.urgent:
                    backlog.aside.add_urgent(rest)
                else:
                    backlog.waiting.add(rest)
                    self.picker.tell_of_rest(rest)
            else:
                sent = self.departures.transmit(part)

    def _skip_pieces(self, part: Packet, remaining: int) -> int:
        """Send at once all but the last of a lone packet's pieces in a slot. Returns the bytes."""
        link = self.transmitter
        free = link.end - link.position
        pieces = min((min(free, remaining) - 1) // part.piece, MOST_SKIPPED)
        if pieces <= 0 or part.urgent or remaining > max(free, link.room(part.expires)):
            return 0
        if not self.picker.skip(pieces):
            return 0
        link.position += pieces * part.piece
        return pieces * part.piece

    def _pick(self) -> Packet | None:
        """Take the next packet out of the buffer; None if the slot or the turn has no more."""
        link, picker, waiting = self.transmitter, self.picker, self.backlog.waiting
        if self.backlog.aside.size and (urgent := self._pick_urgent()) is not None:
            return urgent
        while waiting.size and not self.pace.must_stop():
            reason: DropReason = "expired"
            try:
                if waiting.size > LARGE_BACKLOG and picker.prepare():
                    self.pace.steps = STEPS
                    continue
                choice = picker.draw()
                if isinstance(choice, Packet):
                    choice = part = self.backlog.first_of_stream(choice)
                    length = part.remaining
                    if length <= link.end - link.position or length <= link.room(part.expires):
                        if picker.decided is not None:
                            picker.decided(self.buffer, part)
                        if waiting.discard(part):
                            return part
                elif isinstance(choice, Drop):
                    choice, reason = cast(Any, choice).packet, "aqm"  # It need not be a packet.
                elif choice is None:
                    picker.idle(link.position, link.end)
                    return None
                if not (isinstance(choice, Packet) and waiting.holds(choice)):
                    raise SchedulerError(f"it chose {quote(choice)}, not a pending packet")
            except BaseException as error:
                picker.fail(error)
                continue
            if reason == "aqm":
                self.ledger.flows.list_reason(reason)
            self.departures.drop(choice, reason, link.slot)
            if self.backlog.aside.size and (urgent := self._pick_urgent()) is not None:
                return urgent  # A watcher of the drop has admitted it.
        return None

    def _pick_urgent(self) -> Packet | None:
        link = self.transmitter
        while (part := self.backlog.next_urgent()) is not None and not self.pace.must_stop():
            if part.remaining <= max(link.end - link.position, link.room(part.expires)):
                self.backlog.aside.remove(part)
                return part
            self.departures.drop(part, "expired", link.slot)
        return None
