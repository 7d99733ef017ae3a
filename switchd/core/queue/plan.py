"""The plan: the heaviest set of pending packets that could all be sent if nothing more came.

On a slot link the sets that can be sent form a matroid, so each arrival, departure or slot changes
the plan by one exchange at most, which takes O(log n). Among equal weights the earlier, then the
older, is kept. A byte link has no such structure, and its plan is in `byte_plan.py`.

Times here are values of `expires`, one more than a last slot. A time is *tight* when the plan's
packets that expire by then fill every slot before it. `slot` and infinity count as tight.
"""

from abc import abstractmethod
from collections.abc import Iterator
from math import inf
from typing import Final, final

from mypy_extensions import mypyc_attr

from switchd.core.link.supply import SteadySupply, Supply
from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.queue.summaries import HEAVIEST, Balance, Lightest, first_weighing
from switchd.core.queue.tree import Tree


@final
class LatestStart(Balance[Packet]):
    """Gives for each packet the last position from which it, and all before it, could be sent."""

    def __init__(self, supply: Supply) -> None:
        self.supply = supply

    def balances(self, entries: list[Packet]) -> tuple[int, list[int]]:
        carried, balances = 0, []
        for packet in entries:
            carried -= packet.remaining
            balances.append(carried + self.supply.before(packet.expires))
        return carried, balances


MOST_MOVES: Final = 16  # Of packets into or out of the plan, in one part of an update.
_LATEST_START: Final = LatestStart(SteadySupply(0, 1, 1))
_WEAKEST: Final = Lightest[Packet](ties_to_last=True)


@mypyc_attr(serializable=True)
class BasePlan:
    """What a plan answers on either kind of link. Each pending packet is inside it or outside."""

    def __init__(self) -> None:
        self.slot = 0
        self._inside: Tree[Packet] = Tree()
        self._outside: Tree[Packet] = Tree()

    @abstractmethod
    def queue(self, packet: Packet) -> None:
        """Add a packet that has just become pending, by the next `update` at the latest."""

    @abstractmethod
    def discard(self, packet: Packet) -> None:
        """Forget a packet, whether or not it is in the plan or has expired."""

    @abstractmethod
    def update(self, buffer: Buffer) -> None:
        """Bring the plan up to the buffer's next pick."""

    @abstractmethod
    def update_some(self, buffer: Buffer) -> bool:
        """Do a small part of `update`. True if more is left."""

    @abstractmethod
    def decide(self, buffer: Buffer, packet: Packet | None) -> None:
        """Take note of the packet that was picked."""

    @abstractmethod
    def substitute(self, packet: Packet) -> Packet | None:
        """Return out(p), the packet that would enter the plan if this one left it."""

    def __len__(self) -> int:
        return self._inside.size

    def __iter__(self) -> Iterator[Packet]:
        """Iterate over the plan's packets, earliest first."""
        return iter(self._inside)

    def earliest(self) -> Packet:
        return self._inside.head[0]

    def earliest_at_least(self, weight: float) -> Packet | None:
        return first_weighing(self._inside, weight)

    def heaviest(self, after: float = -inf, by: float = inf) -> Packet | None:
        return HEAVIEST.over(self._inside.expiring(after, by))

    def lightest(self, by: float) -> Packet | None:
        return _WEAKEST.over(self._inside.expiring(by=by))

    def heaviest_outside(self, after: float) -> Packet | None:
        return HEAVIEST.over(self._outside.expiring(after))


@final
class Plan(BasePlan):
    """The plan of a slot link."""

    def add(self, packet: Packet) -> None:
        self._inside.add(packet)
        self._shed()

    def queue(self, packet: Packet) -> None:
        self.advance_some(packet.arrival)
        self.add(packet)

    def discard(self, packet: Packet) -> None:
        if not self._outside.discard(packet) and self._inside.discard(packet):
            substitute = self.heaviest_outside(self.last_tight()) if self._outside.size else None
            if substitute is not None:
                self._outside.remove(substitute)
                self._inside.add(substitute)

    def advance(self, slot: int) -> None:
        if slot > self.slot:
            self.slot = slot
            self._shed()
            outside = self._outside
            while outside.size and outside.head[0].expires <= slot:
                outside.remove(outside.head[0])

    def advance_some(self, slot: int) -> bool:
        """Advance towards this slot, moving only a few packets. True if it is not yet reached."""
        reach = slot
        if slot > self.slot + MOST_MOVES and self._inside.size > MOST_MOVES:
            reach = min(slot, _LATEST_START.of(self._inside.root)[1] + MOST_MOVES)
        self.advance(reach)
        return reach < slot

    def update(self, buffer: Buffer) -> None:
        self.advance(buffer.slot)

    def update_some(self, buffer: Buffer) -> bool:
        return self.advance_some(buffer.slot)

    def decide(self, buffer: Buffer, packet: Packet | None) -> None:
        if packet is not None:
            self.discard(packet)

    def next_tight(self, time: float) -> int | float:
        """Return the first tight time from this one on."""
        packet = _LATEST_START.first_at_most(self._inside, self.slot, after=time - 1)
        return inf if packet is None else packet.expires

    def last_tight(self, before: float = inf) -> int:
        """Return the last tight time before this one."""
        packet = _LATEST_START.last_at_most(self._inside, self.slot, by=before - 1)
        return self.slot if packet is None else packet.expires

    def min_weight(self, time: float) -> float:
        """Return minwt, the weight that a newcomer expiring then must beat to enter the plan."""
        tight = self.next_tight(time)
        packet = None if tight == inf else self.lightest(by=tight)
        return 0.0 if packet is None else packet.weight

    def min_weights(self) -> list[tuple[int, float]]:
        """Return minwt as a staircase of (time, minwt of the slots before it), from the latest."""
        steps = []
        tight = self.last_tight()
        while lightest := self.lightest(by=tight):
            steps.append((tight, lightest.weight))
            tight = self.last_tight(before=lightest.expires)
        return steps

    def substitute(self, packet: Packet) -> Packet | None:
        return self.heaviest_outside(after=self.last_tight(before=packet.expires))

    def most_valuable(self, factor: float) -> tuple[Packet, float]:
        """Return the plan's packet of greatest w_p + factor·w(out(p)), and that value.

        out(p) can only be heavier for an earlier p, so the search goes down the plan's chain, and
        ends when not even the heaviest substitute could make up for the weight given away.
        """
        best, best_value = self.earliest(), 0.0
        most = factor * weight_of(self.heaviest_outside(-inf))
        tight: int | float = inf
        while (packet := self.heaviest(by=tight)) and packet.weight + most > best_value:
            tight = self.last_tight(before=packet.expires)
            bonus = factor * weight_of(self.heaviest_outside(tight))
            if packet.weight + bonus > best_value:
                best, best_value = packet, packet.weight + bonus
            # Only a substitute at least this heavy could make an earlier packet the best.
            needed = max(bonus, best_value - packet.weight) / factor
            rival = self._last_outside_above(needed)
            tight = -inf if rival is None else min(tight, self.next_tight(rival.expires))
        return best, best_value

    def _last_outside_above(self, weight: float) -> Packet | None:
        node = self._outside.root
        while node.height:
            node = node.right if HEAVIEST.of(node.right).weight > weight else node.left
        return next((p for p in reversed(node.entries) if p.weight > weight), None)

    def _shed(self) -> None:
        """Move the lightest packets out, while more are due by some time than there are slots."""
        inside = self._inside
        while overfull := _LATEST_START.first_at_most(inside, self.slot - 1, after=-inf):
            packet = self.lightest(by=overfull.expires) or overfull
            inside.remove(packet)
            self._outside.add(packet)


def weight_of(packet: Packet | None) -> float:
    return 0.0 if packet is None else packet.weight
