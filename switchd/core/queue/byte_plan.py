"""The plan on a byte link: take packets densest first, and skip each that no longer fits.

An arrival that fits, one that denser packets keep out, and sending the earliest packet all leave
the rest of the plan as it is. Any other change can cascade. A small backlog is then planned afresh.
A large one is repaired in O(log n): the plan still fits, but may leave a small gap unfilled.

A repair depends on the moment at which it is made, and a mere look must not change a run. So what
`update` does is undone unless a decision follows it.

An update is a generator that yields after each bit of work, so that it can be done in turns.
"""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import accumulate
from math import inf
from operator import sub
from typing import final

from switchd.core.link.supply import NEVER, Supply
from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.queue.fitting import densest_that_fit
from switchd.core.queue.plan import MOST_MOVES, BasePlan, LatestStart
from switchd.core.queue.summaries import HEAVIEST
from switchd.core.queue.tree import Tree

SMALL_BACKLOG = 64
REFILL_TRIES = 2  # How many packets may fail to enter before a repair ends.


def _densest_first(packet: Packet) -> tuple[float, int, int]:
    return -packet.density, packet.expires, packet.number


@final
class BytePlan(BasePlan):
    """The plan of a byte link. If no pending packet can finish, it holds the densest."""

    def __init__(self) -> None:
        super().__init__()
        self._new: dict[int, Packet] = {}  # Since the last decision.
        self._latest_start: LatestStart | None = None
        self._position = 0
        self._expected = 0  # The position of the next pick, if the link goes on as planned.
        self._awaited: int | None = None  # The number of the packet whose rest is to come.
        self._freed = False  # Whether bytes that were planned for have become free.
        self._updated_for: Supply | None = None  # Set while there is an update to undo.
        self._saved: tuple[Tree[Packet], Tree[Packet], LatestStart | None]
        self._saved = self._inside, self._outside, self._latest_start
        self._moves: list[tuple[Packet, Tree[Packet] | None, Tree[Packet]]] = []
        self._work: Iterator[None] | None = None  # The rest of the update.
        # A plan made afresh for the last update's pick. It outlasts drops of packets outside it.
        self._fresh: tuple[Supply, Tree[Packet], Tree[Packet]] | None = None

    def queue(self, packet: Packet) -> None:
        self._undo()
        self._new[packet.number] = packet
        self._fresh = None

    def discard(self, packet: Packet) -> None:
        self._undo()
        if self._fresh is not None and not self._fresh[2].discard(packet):
            self._fresh = None
        if self._new.pop(packet.number, None) is None and not self._outside.discard(packet):
            self._freed |= self._inside.discard(packet)
        elif packet.number == self._awaited:
            self._freed = True

    def decide(self, buffer: Buffer, packet: Packet | None) -> None:
        self.update(buffer)
        self._updated_for = self._awaited = self._fresh = None
        self._moves.clear()
        self._new.clear()
        self._expected, self._freed = buffer.position, False
        if packet is not None:
            if packet is self.earliest():
                self._expected += packet.piece
            if not self._inside.discard(packet):
                self._outside.discard(packet)
            if packet.remaining > packet.piece:
                self._awaited = packet.number

    def update(self, buffer: Buffer) -> None:
        while self.update_some(buffer):
            pass

    def update_some(self, buffer: Buffer) -> bool:
        if self._updated_for is not buffer.supply or self._position != buffer.position:
            self._undo()
            if self._position != buffer.position:
                self._fresh = None
            self._updated_for, self._position = buffer.supply, buffer.position
            self._saved = self._inside, self._outside, self._latest_start
            self._work = self._updating(buffer)
        if self._work is not None:
            for steps, _ in enumerate(self._work, 1):
                if steps == MOST_MOVES:
                    return True
            self._work = None
        return False

    def _updating(self, buffer: Buffer) -> Iterator[None]:
        if self._latest_start is None or self._latest_start.supply is not buffer.supply:
            self._latest_start = LatestStart(buffer.supply)
            yield from self._rebuild(buffer)
        elif len(self._new) > max(2, len(buffer) // 8):
            yield from self._rebuild(buffer)
        else:
            yield from self._repair(buffer)
        if not self._inside.size and self._outside.size:
            self._move(HEAVIEST.of(self._outside.root), self._outside, self._inside)

    def substitute(self, packet: Packet) -> Packet | None:
        """Return the densest packet that would fit if this one left the plan. This takes O(n)."""
        others = [other for other in self._inside if other is not packet]
        assert self._latest_start is not None
        before = self._latest_start.supply.before
        times = [other.expires for other in others]
        loads = [0, *accumulate([other.remaining for other in others])]
        slacks = map(sub, map(before, reversed(times)), reversed(loads))
        least: list[int] = [NEVER, *accumulate(slacks, min)][::-1]  # From each packet on.
        for outsider in sorted(self._outside, key=_densest_first):
            place = bisect_right(times, outsider.expires)
            latest = min(before(outsider.expires) - loads[place], least[place])
            if self._position + outsider.remaining <= latest:
                return outsider
        return None

    def _rebuild(self, buffer: Buffer) -> Iterator[None]:
        if self._fresh is None or self._fresh[0] is not buffer.supply:
            taken: list[Packet] = []
            skipped: list[Packet] = []
            yield from densest_that_fit(buffer, taken, skipped)
            self._fresh = buffer.supply, Tree(taken), Tree(skipped)
            for part in self._fresh[1].parts():  # Or the next repair would sum it all at once.
                assert self._latest_start is not None
                self._latest_start.of(part)
                yield None
        _, self._inside, self._outside = self._fresh

    def _repair(self, buffer: Buffer) -> Iterator[None]:
        """Repair the plan, or make it afresh if it changes and the backlog is small."""
        is_small = len(buffer) <= SMALL_BACKLOG
        changed = self._freed or self._position != self._expected
        if self._awaited is not None and self._awaited not in self._new:
            changed = True
        evicted: list[Packet] = []
        if changed:
            yield from self._evict(None, evicted)
        changed = changed and self._outside.size > 0
        new, awaited = list(self._new.values()), self._awaited
        for packet in sorted(new, key=lambda packet: packet.number != awaited):
            if is_small and (changed or evicted):
                break
            yield from self._enter(packet, None, evicted)
        if changed or evicted:
            yield from self._rebuild(buffer) if is_small else self._refill(evicted)

    def _refill(self, evicted: list[Packet]) -> Iterator[None]:
        # The last to go freed enough; those before it may have gone for nothing.
        for packet in sorted(evicted[:-1], key=_densest_first):
            yield from self._enter(packet, self._outside, [])
            if not self._inside.holds(packet):
                break
        after, tries = -inf, REFILL_TRIES
        while tries and (best := self.heaviest_outside(after)):
            yield from self._enter(best, self._outside, [])
            if not self._inside.holds(best):
                after, tries = float(best.expires), tries - 1

    def _enter(
        self, packet: Packet, source: Tree[Packet] | None, displaced: list[Packet]
    ) -> Iterator[None]:
        """Add a packet unless denser ones keep it out. Those that it displaces are listed."""
        self._move(packet, source, self._inside)
        evicted: list[Packet] = []
        yield from self._evict(packet, evicted)
        if not evicted or evicted[-1] is not packet:
            displaced.extend(evicted)
        else:
            for other in evicted[:-1]:
                self._move(other, self._outside, self._inside)
                yield None
        yield None

    def _evict(self, newcomer: Packet | None, evicted: list[Packet]) -> Iterator[None]:
        """Evict the least dense packets until the plan fits, or until the newcomer is evicted."""
        inside, balance = self._inside, self._latest_start
        assert balance is not None
        before = balance.supply.before
        if newcomer and self._position + newcomer.remaining > before(newcomer.expires):
            self._move(newcomer, inside, self._outside)
            evicted.append(newcomer)
            return
        while overfull := balance.first_at_most(inside, self._position - 1, after=-inf):
            evicted.append(packet := self.lightest(by=overfull.expires) or overfull)
            self._move(packet, inside, self._outside)
            if packet is newcomer:
                break
            yield None

    def _move(self, packet: Packet, source: Tree[Packet] | None, target: Tree[Packet]) -> None:
        if source is not None:
            source.remove(packet)
        target.add(packet)
        self._moves.append((packet, source, target))

    def _undo(self) -> None:
        if self._updated_for is not None:
            self._updated_for = self._work = None
            while self._moves:
                packet, source, target = self._moves.pop()
                target.remove(packet)
                if source is not None:
                    source.add(packet)
            self._inside, self._outside, self._latest_start = self._saved
