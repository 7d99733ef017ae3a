"""The summaries that a tree caches in its nodes, apart from the chain."""

from abc import abstractmethod
from math import fsum
from operator import attrgetter
from typing import Any, Final, Generic, TypeVar

from mypy_extensions import mypyc_attr

from switchd.core.packet import Entry, Packet
from switchd.core.queue.tree import Node, Tree

E = TypeVar("E", bound=Entry)
T = TypeVar("T")


@mypyc_attr(serializable=True, allow_interpreted_subclasses=True)
class Summary(Generic[E, T]):
    """Tells how to summarise a sorted list, and how to join an earlier and a later summary."""

    @abstractmethod
    def of_leaf(self, entries: list[E]) -> T: ...

    @abstractmethod
    def join(self, earlier: T, later: T) -> T: ...

    def of(self, node: Node[E]) -> T:
        if node.summaries is None:
            node.summaries = {}
        summary: T | None = node.summaries.get(self)
        if summary is None:
            if node.height:
                summary = self.join(self.of(node.left), self.of(node.right))
            else:
                summary = self.of_leaf(node.entries)
            node.summaries[self] = summary
        return summary

    def over(self, nodes: list[Node[E]]) -> T | None:
        """Return the summary of what `Tree.expiring` gave, or None if that was nothing."""
        summary: T | None = None
        for node in nodes:
            summary = self.of(node) if summary is None else self.join(summary, self.of(node))
        return summary


class Selection(Summary[E, E]):
    """A summary that is one of the entries."""

    def join(self, earlier: E, later: E) -> E:
        return self.of_leaf([earlier, later])


class Heaviest(Selection[E]):
    """The densest entry. Ties go to the first."""

    def of_leaf(self, entries: list[E]) -> E:
        if not entries:
            raise ValueError("the buffer is empty")
        best = entries[0]
        for entry in entries:
            if entry.density > best.density:
                best = entry
        return best


class Lightest(Selection[E]):
    def __init__(self, ties_to_last: bool = False) -> None:
        self._ties_to_last = ties_to_last

    def of_leaf(self, entries: list[E]) -> E:
        best = entries[0]
        for entry in entries:
            if entry.density <= best.density and (
                self._ties_to_last or entry.density < best.density
            ):
                best = entry
        return best


class _Oldest(Selection[Packet]):
    def of_leaf(self, entries: list[Packet]) -> Packet:
        best = entries[0]
        for entry in entries:
            if entry.number < best.number:
                best = entry
        return best


class _GreatestWeight(Selection[Packet]):
    def of_leaf(self, entries: list[Packet]) -> Packet:
        return max(entries, key=attrgetter("weight"))


class _Totals(Summary[Packet, tuple[float, int]]):
    """The weight and the bytes, with each packet counted whole."""

    def of_leaf(self, entries: list[Packet]) -> tuple[float, int]:
        return fsum([p.weight for p in entries]), sum(p.whole.remaining for p in entries)

    def join(self, earlier: tuple[float, int], later: tuple[float, int]) -> tuple[float, int]:
        return earlier[0] + later[0], earlier[1] + later[1]


HEAVIEST: Final = Heaviest[Packet]()
LIGHTEST: Final = Lightest[Packet]()
OLDEST: Final = _Oldest()
TOTALS: Final = _Totals()
_GREATEST_WEIGHT: Final = _GreatestWeight()


def first_weighing(tree: Tree[Packet], weight: float) -> Packet | None:
    """Return the earliest packet whose own weight, rather than its density, is at least this."""
    node = tree.root
    while node.height:
        node = node.left if _GREATEST_WEIGHT.of(node.left).weight >= weight else node.right
    for packet in node.entries:
        if packet.weight >= weight:
            return packet
    return None


class Balance(Summary[E, tuple[int, int]]):
    """Finds where a running balance of room and demand is used up.

    A node's summary is what it carries forward, and its lowest balance.
    """

    @abstractmethod
    def balances(self, entries: list[E]) -> tuple[int, list[int]]:
        """Return what a leaf carries forward, and the balance at each of its entries."""

    def of_leaf(self, entries: list[E]) -> tuple[int, int]:
        carried, balances = self.balances(entries)
        lowest = balances[0]
        for balance in balances:
            if balance < lowest:
                lowest = balance
        return carried, lowest

    def join(self, earlier: tuple[int, int], later: tuple[int, int]) -> tuple[int, int]:
        return earlier[0] + later[0], min(earlier[1], earlier[0] + later[1])

    def first_at_most(self, tree: Tree[E], limit: int, after: float) -> E | None:
        """Return the first entry with expires > `after` at which the balance is `limit` or less."""
        if not tree.size or self.of(tree.root)[1] > limit:
            return None
        nodes = tree.expiring(after)
        limit -= self.of(tree.root)[0] - sum(self.of(node)[0] for node in nodes)
        for node in nodes:
            carried, lowest = self.of(node)
            if lowest <= limit:
                return self._descend(node, limit, last=False)
            limit -= carried
        return None

    def last_at_most(self, tree: Tree[E], limit: int, by: float) -> E | None:
        """Return the last entry with expires ≤ `by` at which the balance is `limit` or less."""
        found: Any = None
        for node in tree.expiring(by=by):
            carried, lowest = self.of(node)
            if lowest <= limit:
                found = node, limit
            limit -= carried
        return None if found is None else self._descend(found[0], found[1], last=True)

    def _descend(self, node: Node[E], limit: int, last: bool) -> E:
        while node.height:
            carried, lowest = self.of(node.left)
            if carried + self.of(node.right)[1] <= limit if last else lowest > limit:
                node, limit = node.right, limit - carried
            else:
                node = node.left
        balances = self.balances(node.entries)[1]
        index = len(balances) - 1 if last else 0
        while balances[index] > limit:
            index += -1 if last else 1
        return node.entries[index]
