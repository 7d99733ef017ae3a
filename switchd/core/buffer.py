"""What a scheduler sees: the pending packets, to read and not to change."""

from collections.abc import Iterator
from functools import partial
from math import fsum, inf, nextafter
from operator import add, attrgetter

from switchd.core import chain
from switchd.core.packet import Packet
from switchd.core.tree import Fold, PacketTree


def _least(field: str) -> Fold[Packet]:
    """Ties go to the first, which is the earliest."""
    index = Packet._fields.index(field)
    least = partial(min, key=attrgetter(field))
    return Fold(least, lambda earlier, later: later if later[index] < earlier[index] else earlier)


_WEIGHT_OF = attrgetter("weight")
HEAVIEST = _least("negated_weight")
LIGHTEST = _least("weight")
OLDEST = _least("number")
WEIGHT: Fold[float] = Fold(lambda packets: fsum(map(_WEIGHT_OF, packets)), add)


class Buffer:
    """The packets pending in `slot`. Only iteration takes time in proportion to their number.

    A scheduler is never asked about an empty buffer, so the methods that return a packet may
    count on there being one.
    """

    __slots__ = ("_tree", "slot")

    def __init__(self, tree: PacketTree, slot: int = 0) -> None:
        self._tree = tree
        self.slot = slot

    def __len__(self) -> int:
        return self._tree.size

    def __iter__(self) -> Iterator[Packet]:
        """Earliest first."""
        return iter(self._tree)

    def __contains__(self, packet: object) -> bool:
        return isinstance(packet, Packet) and packet in self._tree

    def sample(self, count: int) -> list[Packet]:
        """At most this many packets, evenly spaced in the order of deadlines."""
        stride, skip = -(-len(self) // count) or 1, 0
        sample: list[Packet] = []
        for packets in self._tree.root.leaves():
            sample += packets[skip::stride]
            skip = (skip - len(packets)) % stride
        return sample

    def weight(self) -> float:
        """The weight of all pending packets."""
        return WEIGHT.of(self._tree.root)

    def earliest(self) -> Packet:
        """The first to expire; ties go to the heavier, then the older."""
        return self._tree.head[0]

    def heaviest(self) -> Packet:
        """Ties go to the earlier, then the older."""
        return HEAVIEST.of(self._tree.root)

    def lightest(self) -> Packet:
        """Ties go to the earlier, then the older."""
        return LIGHTEST.of(self._tree.root)

    def oldest(self) -> Packet:
        """The first to have been admitted."""
        return OLDEST.of(self._tree.root)

    def heaviest_expiring(self, after: float = -inf, by: float = inf) -> Packet | None:
        """The heaviest packet with after < expires ≤ by."""
        return HEAVIEST.over(self._tree.expiring(after, by))

    def earliest_at_least(self, weight: float) -> Packet | None:
        """The earliest packet of at least this weight. It is always on the chain."""
        return chain.first_reaching(self._tree.root.staircase(), weight)

    def chain(self) -> Iterator[Packet]:
        """The heaviest packet, then the heaviest that is due strictly before it, and so on."""
        if not self._tree.size:
            return iter(())
        return chain.descend(self._tree.root.staircase())

    def chain_rank(self, packet: Packet) -> int:
        """The i for which this chain packet is hᵢ, counting from 1."""
        return chain.count_above(self._tree.root.staircase(), nextafter(packet.weight, 0))

    def chain_mass(self, packet: Packet) -> float:
        """The sum of 1 − wᵢ₊₁/wᵢ over the chain packets above this chain packet."""
        return chain.mass_above(self._tree.root.staircase(), packet.weight)

    def chain_at(self, mass: float) -> Packet:
        """The last chain packet whose `chain_mass` is at most `mass`, for 0 ≤ mass < 1."""
        root = self._tree.root
        if root.height:
            return chain.step_at(root.staircase(), mass)
        return chain.step_down(chain.staircase(root.packets), mass)

    def _length_and_chain_at(self, mass: float) -> tuple[int, Packet]:
        """`chain_at`, and from the same pass the length of the chain."""
        root = self._tree.root
        if root.height:
            return chain.count_above(root.staircase(), 0.0), self.chain_at(mass)
        return len(steps := chain.staircase(root.packets)), chain.step_down(steps, mass)
