"""One direction of the link as TCP uses it: a port, timers on that port's clock, and counts.

All of TCP's work is done between two slots, when the player calls `feed`. So the link stays as
full during a step of a manual clock, or after a stall, as it is in real time.
"""

from collections import defaultdict
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from math import ceil
from typing import Any

from pydantic import BaseModel, Field

from switchd.core.link.timetable import MILLISECOND
from switchd.core.packet import Packet
from switchd.daemon.engine.envelope import Envelope
from switchd.daemon.seam import Inlet, PortView
from switchd.daemon.settings.ip import IpSettings
from switchd.daemon.transports.ip.tcp.share import Share
from switchd.protocol.limits import MIB
from switchd.traffic.classes import Classifier

MEMORY_BYTES = 32 * MIB  # For the chunks of all connections. Past it, each gets one at a time.
LARGEST_CHUNK = 2**16
QUEUE_SLOTS = 3  # A flow keeps this much of the link's time in the port, in whole chunks.
# The machine is too slow for the link once so many chunks have been read with the clock so late.
MOST_LATE_CHUNKS, MOST_LATENESS = 500, 100 * MILLISECOND

Work = Callable[[], None]


class BytesStatus(BaseModel):
    """In bytes of payload, received = delivered + waiting + undelivered."""

    received: int
    delivered: int
    waiting: int
    undelivered: int = Field(description="Their connection was reset first.")
    resent_chunks: int
    missed_slots: int = Field(description="Left empty because this machine did not keep up.")


class Queued(Envelope):
    """An envelope that is told when its packet is leaving the port."""

    __slots__ = ()

    def leave_port(self) -> None:
        """Note that the packet is leaving. This may come a slot early, and more than once."""


class Direction:
    def __init__(self, settings: IpSettings, inlet: Inlet, opposite: PortView, mtu: int) -> None:
        self.inlet, self.port, self.opposite = inlet, inlet.port, opposite
        headers = self.cost_of(1) - 1
        fitting = mtu - headers if mtu > headers else mtu
        self.chunk_bytes = min(fitting, LARGEST_CHUNK, self.port.buffer_bytes)
        self.classifier = Classifier(settings.classes, self.port.link.counts_bytes)
        self.memory = 0
        # By flow, the `on_room` of each stream that has used up its room in the port.
        self.backlogged: defaultdict[str, dict[Work, None]] = defaultdict(dict)
        self._full_cost = self.cost_of(self.chunk_bytes)
        self.shares: defaultdict[str, Share] = defaultdict(
            lambda: Share(inlet, self._full_cost, self.soon)
        )
        self._allowance = self._least_allowance = 0
        self.received = self.delivered = self.undelivered = self.resent_chunks = 0
        self.missed_slots = self._received_on_time = 0
        self.is_overloaded = False
        self._postponed: dict[Work, None] = {}
        self._soon: dict[Work, None] = {}
        self._timers: list[tuple[int, int, Work]] = []  # A heap, by slot.
        self._numbers = count()
        inlet.add_feeder(self)
        self.port.on_transmit(self._note_transmission)
        self.port.on_change(self._note_change)
        inlet.mute_size_warning()  # The banner has its own.
        self.port.on_reset(self._restart)

    @property
    def waiting(self) -> int:
        return self.received - self.delivered - self.undelivered

    def status(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in BytesStatus.model_fields}

    def cost_of(self, size: int) -> int:
        """Return what a chunk takes of the link: bytes, or one slot of a slot link."""
        link = self.port.link
        return link.size_of(size or 1) if link.counts_bytes else 1

    def chunks_to_queue(self, queued: int, sharers: int) -> int:
        """Return how many chunks a connection may add to those in the port, which cost `queued`.

        `sharers` is the number of backlogged connections of its flow, itself included.
        """
        wanted = ceil((self._allowance / sharers - queued) / self._full_cost)
        packets, size = self.port.free_space()
        return max(min(wanted, packets, size // self.chunk_bytes), 0 if queued else 1)

    def soon(self, work: Work) -> None:
        """Call `work` once, before the port plays another slot."""
        self._soon[work] = None

    def after(self, span: int, work: Work) -> None:
        """Call `work` in a later slot, once `span` nanoseconds have passed on the port's clock."""
        clock, slot = self.port.clock, self.port.slot
        self._at(max(clock.slot_at(clock.start_time(slot) + span), slot + 1), work)

    def now(self, work: Work) -> None:
        """Call `work` as soon as the overdue slots have been played."""
        self._at(self.port.clock.slot(), work)
        if not self.port.clock.running:
            self.feed()

    def postpone(self, work: Work) -> None:
        """Leave the overdue slots empty, and call `work` in the slot that is due now."""
        if not self._postponed:
            self.missed_slots += (slot := self.port.clock.slot()) - self.port.slot
            self._at(slot, self._resume)
        self._postponed[work] = None

    @property
    def next_slot(self) -> int | None:
        return self.port.slot if self._soon else self._timers[0][0] if self._timers else None

    def feed(self) -> None:
        timers, soon, slot = self._timers, self._soon, self.port.slot
        self._follow_link()
        self._follow_clock()
        while timers and timers[0][0] <= slot:
            heappop(timers)[2]()
        # The next chunk must be there when the link comes free, and any sooner it would only queue.
        if (packet := self.port.about_to_leave()) is not None:
            _leave_port(packet.payload)
        if not self.port.pending_packets:
            self._release_shares()
        while soon:
            batch = list(soon)
            soon.clear()
            for work in batch:
                work()

    def _note_transmission(self, packet: Packet, slot: int) -> None:
        _leave_port(packet.payload)
        for share in self.shares.values():
            if not isinstance(packet.payload, Queued):
                share.note_other(packet, slot)
            elif share.is_starving and not packet.urgent:
                share.note_chunk(packet)

    def _note_change(self, change: dict[str, Any]) -> None:
        if "scheduler" in change:
            self._release_shares()

    def _release_shares(self) -> None:
        for share in self.shares.values():
            if share.is_starving:
                self.soon(share.release)

    def _follow_link(self) -> None:
        """Lengthen the queues as soon as the link offers more, as in a trace's burst."""
        self._allowance = allowance = self.port.offered_within(QUEUE_SLOTS)
        if allowance >= self._least_allowance + self._full_cost:
            self._least_allowance = allowance
            for streams in self.backlogged.values():
                self._soon.update(streams)
        self._least_allowance = min(self._least_allowance, allowance)

    def _follow_clock(self) -> None:
        """Notice when filling overdue slots only makes more of them overdue."""
        clock = self.port.clock
        if not clock.running or clock.lateness(self.port.slot) < MOST_LATENESS:
            self._received_on_time = self.received
        late_chunks = (self.received - self._received_on_time) // self.chunk_bytes
        self.is_overloaded = late_chunks > MOST_LATE_CHUNKS

    def _resume(self) -> None:
        self._soon.update(self._postponed)
        self._postponed.clear()

    def _at(self, slot: int, work: Work) -> None:
        heappush(self._timers, (slot, next(self._numbers), work))
        self.inlet.wake()

    def _restart(self) -> None:
        """Start the counts again with the port's, and let all timers run out in its slot 0."""
        self._timers[:] = sorted((0, number, work) for _, number, work in self._timers)
        for share in self.shares.values():
            self.soon(share.release)
        self.received = self.waiting
        self.delivered = self.undelivered = self.resent_chunks = self.missed_slots = 0


def _leave_port(envelope: object) -> None:
    if isinstance(envelope, Queued):
        envelope.leave_port()
