"""Keeping datagrams from starving a flow of chunks that is no lighter than they are.

A chunk has no real deadline, so a scheduler that goes by deadlines sends it only when nothing
else waits. If datagrams alone fill the link, that is never.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Protocol

from switchd.core.link.timetable import MILLISECOND
from switchd.core.packet import Packet
from switchd.daemon.seam import Inlet

# A flow starves once later packets have overtaken it for so long, and by so many full chunks.
STARVING_TIME, STARVING_CHUNKS = 500 * MILLISECOND, 16
ROUNDING = 1 + 1e-9  # Equal weights for each kB give densities that differ by less.


class Waiting(Protocol):
    """A chunk that has yet to leave the port."""

    cost: int
    density: float
    urgent: bool

    def offer(self) -> Packet | None: ...


class Share:
    """Offers one flow's chunks to the port.

    While the flow starves they wait here, and go as urgent packets: one byte for each byte of the
    other packets that are no denser. That ends once the scheduler has room for chunks again.
    """

    def __init__(
        self, inlet: Inlet, full_cost: int, soon: Callable[[Callable[[], None]], None]
    ) -> None:
        self._inlet, self._full_cost, self._soon = inlet, full_cost, soon
        # Oldest first, each with its packet if it is in the port.
        self._waiting: OrderedDict[Waiting, Packet | None] = OrderedDict()
        self._density = 0.0  # Of the latest chunk.
        self.is_starving = False
        self.withdrawing: Waiting | None = None
        self._credit = 0  # The cost of what has overtaken the flow, less what it has made up.
        self._overtaken_since = 0

    def offer(self, chunk: Waiting) -> None:
        chunk.urgent, self._density = False, chunk.density
        self._waiting[chunk] = None
        if not self.is_starving:
            packet = chunk.offer()
            if chunk in self._waiting:  # Or the port has already dropped it.
                self._waiting[chunk] = packet

    def forget(self, chunk: Waiting) -> None:
        self._waiting.pop(chunk, None)

    def note_own(self) -> None:
        """Note that the scheduler has chosen one of this flow's chunks."""
        self._credit = 0

    def note_chunk(self, packet: Packet) -> None:
        """Note that the scheduler has chosen a chunk of any flow, while this one starves."""
        if packet.density <= self._density * ROUNDING:
            self._soon(self.release)

    def note_other(self, packet: Packet, slot: int) -> None:
        """Note that a packet other than a chunk was sent, and see whether this flow starves."""
        if packet.urgent or packet.density > self._density * ROUNDING:
            return
        if not self._waiting:  # The next chunk is read only as the last one leaves.
            most = 2 * self._full_cost if self.is_starving else 0
            self._credit = min(self._credit + packet.remaining, most)
            return
        chunk, own = next(iter(self._waiting.items()))
        if not self.is_starving and own is not None and packet.number < own.number:
            return
        now = self._inlet.port.clock.start_time(slot)
        if not self._credit:
            self._overtaken_since = now
        self._credit += packet.remaining
        if (
            not self.is_starving
            and self._credit >= STARVING_CHUNKS * self._full_cost
            and now - self._overtaken_since >= STARVING_TIME
        ):
            self.is_starving, self._credit = True, chunk.cost
        if self.is_starving:
            self._soon(self._take_turn)

    def release(self) -> None:
        """Leave the flow to the scheduler again."""
        self.is_starving, self._credit = False, 0
        for chunk in [chunk for chunk, packet in self._waiting.items() if packet is None]:
            self.offer(chunk)

    def _take_turn(self) -> None:
        while self.is_starving and self._waiting:
            chunk, packet = next(iter(self._waiting.items()))
            if chunk.cost > self._credit:
                return
            self._credit -= chunk.cost
            del self._waiting[chunk]
            if packet is not None:
                self.withdrawing = chunk
                self._inlet.withdraw(packet)
                self.withdrawing = None
            chunk.urgent = True
            chunk.offer()
