"""How packets enter a port: each is counted, and then queued, held back or dropped.

The scheduler neither sees nor hears of a packet while it is urgent or held back, so to the
scheduler the time that urgent packets take is like an outage.
"""

from collections.abc import Callable
from typing import Any, Literal, final

from mypy_extensions import mypyc_attr

from switchd.core.link.transmitter import Transmitter
from switchd.core.packet import MAX_SIZE, Packet, checked_size, density_of, size_on_link
from switchd.core.port.books import Ledger, count
from switchd.core.port.departures import Departures
from switchd.core.port.overflow import lightest_holder, victims_for
from switchd.core.port.picker import Picker
from switchd.core.port.watchers import Watchers
from switchd.core.queue.aside import Hold
from switchd.core.queue.backlog import Backlog

Overflow = Literal["drop-lightest", "drop-tail"]


@final
@mypyc_attr(serializable=True)
class Intake:
    def __init__(
        self,
        transmitter: Transmitter,
        backlog: Backlog,
        ledger: Ledger,
        watchers: Watchers,
        picker: Picker,
        departures: Departures,
    ) -> None:
        self._transmitter, self._backlog, self._ledger = transmitter, backlog, ledger
        self._watchers, self._picker = watchers, picker
        self._departures = departures
        self.capacity: Any = None
        self.buffer_bytes: Any = None
        self.overflow: Overflow = "drop-lightest"
        self.lacks_bytes = False  # True while it drops packets for want of bytes.
        self.must_evict = False  # True while packets are still to be dropped for a newcomer.
        # Says whether the driver will have them dropped in turns, by its next `run_until`.
        self.put_off: Callable[[], bool] | None = None
        self._admitted = 0

    def admit(
        self,
        weight: float,
        deadline: int,
        flow: Any,
        id: Any,
        payload: Any = None,
        size: Any = None,
        stream: Any = None,
        in_order: bool = False,
        replaces: bool = False,
        held: int = 0,
        urgent: bool = False,
        newest_first: bool = False,
        every: Any = None,
    ) -> Packet:
        if stream is not None:
            hash(stream)  # If it cannot be a key, that shows before anything is counted.
        while self.must_evict and not self.lacks_bytes:
            self.evict_one()
        link = self._transmitter
        density, length, piece = weight, 1, 1
        if link.counts_bytes:
            if type(size) is not int or not 0 < size <= MAX_SIZE:
                size = checked_size(size, link.overhead)
            size = length = size_on_link(size, link.overhead, link.mtu, link.header)
            density, piece = density_of(weight, length), min(length, link.mtu)
        elif size is not None:
            size = checked_size(size, None)
        margin = link.margin if link.margin < deadline else deadline
        deadline -= margin
        self._admitted += 1
        packet = Packet(
            link.slot + deadline, -density, self._admitted, weight, link.slot, flow, id, payload,
            size, stream, length, piece, None, link.counts_bytes, held, margin, urgent,
        )  # fmt: skip
        count(packet, self._ledger.page(packet).received)
        self._backlog.held += held
        if self._watchers.on_admit is not None:
            self._watchers.admitted(packet)
        part: Packet | None = packet
        if not deadline:
            self._departures.write_off(packet, "late", packet.arrival)
            part = None
        elif every is not None and self._must_hold(packet, every[0], replaces):
            self._hold(Hold(packet, every[0], every[1], in_order, replaces, newest_first))
            part = None
        elif replaces:
            part = self._replace(packet)
        elif (held or self.capacity is not None) and not self._make_room(
            packet, None, newest_first
        ):
            part = None
        if part is not None:
            if every is not None:
                self._backlog.aside.begin_interval(every[0], link.slot, every[1])
            if urgent or in_order or replaces or newest_first:
                self._queue(part, in_order, replaces, newest_first)
            else:
                self._backlog.waiting.add(part)
                if self._picker.admitted is not None:
                    self._picker.tell(self._picker.admitted, part)
        if self.must_evict and (self.put_off is None or not self.put_off()):
            while self.must_evict and not self.lacks_bytes:
                self.evict_one()
        if self._watchers.error is not None:
            self._watchers.raise_held()
        return packet

    def _queue(self, part: Packet, in_order: bool, replaces: bool, newest_first: bool) -> None:
        """Let a new part wait for its turn."""
        backlog = self._backlog
        if newest_first:
            backlog.put_first(part)
        elif in_order or replaces:
            if backlog.aside.size and (hold := backlog.aside.hold_of(part.stream)) is not None:
                self.release(hold)  # Or it would be overtaken.
            if part.urgent:
                self._make_urgent(backlog.ordinary_tail(part.stream))
            backlog.keep_in_order(part, replaces)
        if part.urgent:
            backlog.aside.add_urgent(part)
        else:
            backlog.waiting.add(part)
            self._picker.tell(self._picker.admitted, part)

    def _make_urgent(self, parts: list[Packet]) -> None:
        """Take from the scheduler the parts that an urgent packet may not overtake."""
        for part in parts:
            part.urgent = part.whole.urgent = True
            if part is not self._backlog.sending:
                self._backlog.waiting.remove(part)
                self._backlog.aside.add_urgent(part)
                self._picker.tell(self._picker.dropped, part)

    def _must_hold(self, packet: Packet, key: Any, replaces: bool) -> bool:
        aside = self._backlog.aside
        if aside.interval_end(key) <= packet.arrival:
            return False
        # To take the place of one that has been let through already adds nothing to the count.
        takes_a_turn = replaces and self._backlog.replaceable(packet.stream) is not None
        return aside.hold_of(key) is not None or not takes_a_turn

    def _hold(self, hold: Hold) -> None:
        """Hold a newcomer back until its interval ends, in place of the one that was."""
        aside, packet = self._backlog.aside, hold.packet
        self._ledger.flows.list_reason("superseded")
        last, until = aside.hold_of(hold.key), aside.interval_end(hold.key)
        old = None if last is None else last.packet
        if self._make_room(packet, old, hold.newest_first):
            if old is not None and aside.holds(old):
                self._departures.drop(old, "superseded", packet.arrival)
            aside.add_held(hold, until)

    def release(self, hold: Hold) -> None:
        """Queue a packet that was held back."""
        aside = self._backlog.aside
        aside.remove(hold.packet)
        aside.begin_interval(hold.key, self._transmitter.slot, hold.slots)
        self._queue(hold.packet, hold.in_order, hold.replaces, hold.newest_first)

    def _make_room(self, packet: Packet, old: Packet | None, newest_first: bool = False) -> bool:
        """Drop the newcomer or lighter packets if the buffer is full. True if the newcomer stays.

        `old` is the packet that it will replace, which frees a place and its bytes.
        """
        excess = 0
        if packet.held and self.buffer_bytes is not None:
            excess = self._backlog.held - self.buffer_bytes - (0 if old is None else old.held)
        has_place = (
            old is not None or self.capacity is None or self._backlog.count() < self.capacity
        )
        if has_place and excess <= 0:
            return True
        victims = self._victims(packet, excess, old, newest_first)
        if victims is None:
            self.must_evict = True
            return True
        lacked_bytes, self.lacks_bytes = self.lacks_bytes, excess > 0
        for victim in victims:
            if self._backlog.holds(victim):  # A watcher may have withdrawn it.
                self._departures.drop(victim, "overflow", packet.arrival)
        if not victims:
            self._departures.write_off(packet, "overflow", packet.arrival)
        self.lacks_bytes = lacked_bytes
        return bool(victims)

    def evict_one(self) -> None:
        """Drop the lightest packet that holds bytes, for a newcomer that has been queued."""
        victim = lightest_holder(self._backlog.waiting)
        if victim is not None and self._backlog.held > self.buffer_bytes:
            self.lacks_bytes = True
            self._departures.drop(victim, "overflow", self._transmitter.slot)
            self.lacks_bytes = False
        else:
            self.must_evict = False

    def _victims(
        self, packet: Packet, excess: int, old: Packet | None, newest_first: bool
    ) -> list[Packet] | None:
        """List what to drop to free a place and `excess` bytes; None if that is too many."""
        if self.overflow != "drop-lightest":
            return []
        if excess > self._backlog.held - packet.held:  # It would not fit in an empty buffer.
            return []
        return victims_for(self._backlog, packet, excess, old, newest_first)

    def _replace(self, packet: Packet) -> Packet | None:
        """Drop the stream's last packet. Returns what is to wait: the newcomer or its stand-in."""
        self._ledger.flows.list_reason("superseded")
        old = self._backlog.replaceable(packet.stream)
        if not self._make_room(packet, old):
            return None
        if old is None or not self._backlog.holds(old):
            return packet
        self._departures.drop(old, "superseded", packet.arrival)
        # It takes the old packet's turn, or a busy stream would never have one.
        expires = min(old.expires, packet.expires)
        return self._backlog.new_part(packet, expires, old.number, packet.remaining)
