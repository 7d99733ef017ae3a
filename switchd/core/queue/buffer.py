"""What a scheduler sees: the pending packets and the link, to read and not to change."""

from collections.abc import Iterator
from math import ceil, inf, nextafter
from operator import index
from random import Random
from typing import Any, Literal, final

from mypy_extensions import mypyc_attr

from switchd.core.link.kinds import Link
from switchd.core.link.supply import NEVER, Supply
from switchd.core.link.transmitter import Transmitter
from switchd.core.packet import Packet
from switchd.core.queue import chain
from switchd.core.queue.summaries import HEAVIEST, LIGHTEST, OLDEST, TOTALS, first_weighing
from switchd.core.queue.tree import Tree

Purpose = Literal["totals", "picks", "overflow"]


@final
@mypyc_attr(serializable=True)
class Buffer:
    """The packets pending in `slot`. Only iteration takes time in proportion to their number.

    A scheduler is never asked about an empty buffer, so the methods that return a packet may
    count on there being one. "Heavy" and "light" go by density, which on a slot link is the weight.
    Some parameters are typed `Any`, since compiled code would refuse the like of numpy's integers.
    """

    def __init__(self, tree: Tree[Packet], transmitter: Transmitter) -> None:
        self._tree, self._transmitter = tree, transmitter

    @property
    def slot(self) -> int:
        return self._transmitter.slot

    @property
    def slot_seconds(self) -> float:
        return self._transmitter.slot_seconds

    @property
    def counts_bytes(self) -> bool:
        return self._transmitter.counts_bytes

    @property
    def mtu(self) -> int:
        """The most of a packet's `remaining` that one pick sends."""
        return self._transmitter.mtu

    @property
    def supply(self) -> Supply:
        """What the link is expected to offer."""
        return self._transmitter.expected()

    @property
    def position(self) -> int:
        """The byte of `supply` at which the link is next free; 0 on a slot link."""
        return self._transmitter.expected_position() if self.counts_bytes else 0

    def use(self, link: Link) -> None:
        """Change the link from this slot on. It is not for schedulers."""
        self._transmitter.use(link)

    def room(self, expires: Any) -> int:
        """Return the bytes, or on a slot link the slots, expected from the next pick until then."""
        if type(expires) is not int:  # A plug-in may give any kind of number.
            expires = ceil(min(expires, NEVER))
        return max(0, self._transmitter.room(expires))

    def __len__(self) -> int:
        return self._tree.size

    def __iter__(self) -> Iterator[Packet]:
        """Iterate over the packets, earliest first."""
        return iter(self._tree)

    def __contains__(self, packet: object) -> bool:
        return isinstance(packet, Packet) and self._tree.holds(packet)

    def sample(self, count: Any) -> list[Packet]:
        """Return at most this many packets, evenly spaced in the order of deadlines."""
        stride, skip = -(-len(self) // index(count)) or 1, 0
        sample: list[Packet] = []
        for packets in self._tree.root.leaves():
            sample += packets[skip::stride]
            skip = (skip - len(packets)) % stride
        return sample

    def weight(self) -> float:
        """Return the weight of all pending packets."""
        return TOTALS.of(self._tree.root)[0]

    def earliest(self) -> Packet:
        """Return the first packet to expire; ties go to the heavier, then the older."""
        return self._tree.head[0]

    def heaviest(self) -> Packet:
        """Return the densest packet; ties go to the earlier, then the older."""
        return HEAVIEST.of(self._tree.root)

    def lightest(self) -> Packet:
        """Return the least dense packet; ties go to the earlier, then the older."""
        return LIGHTEST.of(self._tree.root)

    def oldest(self) -> Packet:
        """Return the packet that was admitted first."""
        return OLDEST.of(self._tree.root)

    def heaviest_expiring(self, after: float = -inf, by: float = inf) -> Packet | None:
        """Return the heaviest packet with after < expires ≤ by."""
        return HEAVIEST.over(self._tree.expiring(after, by))

    def earliest_at_least(self, weight: float) -> Packet | None:
        """Return the earliest packet whose own weight is at least this, on either kind of link."""
        return first_weighing(self._tree, weight)

    def earliest_as_dense(self, density: float) -> Packet | None:
        """Return the earliest packet of at least this density. It is always on the chain."""
        return chain.first_reaching(self._tree.root.staircase(), density)

    def chain(self) -> Iterator[Packet]:
        """Yield the heaviest packet, then the heaviest due strictly before it, and so on."""
        return chain.descend(self._tree.root.staircase()) if self._tree.size else iter(())

    def chain_rank(self, packet: Any) -> int:
        """Return the i for which this chain packet is hᵢ, counting from 1."""
        return chain.count_above(self._tree.root.staircase(), nextafter(packet.density, 0))

    def chain_mass(self, packet: Any) -> float:
        """Return the sum of 1 − wᵢ₊₁/wᵢ over the chain packets above this chain packet."""
        return chain.mass_above(self._tree.root.staircase(), packet.density)

    def chain_at(self, mass: float) -> Packet:
        """Return the last chain packet whose `chain_mass` is at most `mass`, for 0 ≤ mass < 1."""
        root = self._tree.root
        if root.height:
            return chain.step_at(root.staircase(), mass)
        return chain.step_in(root.entries, mass)


def draw_from_chain(buffer: Buffer, random: Random) -> Packet:
    """Draw a chain packet, each with its mass as its probability while probability lasts."""
    return buffer.chain_at(random.random())


def chain_length(buffer: Buffer) -> int:
    root = buffer._tree.root
    if root.height:
        return chain.count_above(root.staircase(), 0.0)
    return len(chain.staircase(root.entries))


def prepare(buffer: Buffer, purpose: Purpose) -> Iterator[None]:
    """Bring summaries up to date a little at a time. Otherwise the first question does it all."""
    for part in buffer._tree.parts():
        if purpose == "totals":
            TOTALS.of(part)
        elif purpose == "overflow":
            LIGHTEST.of(part)
        else:
            part.staircase()
            HEAVIEST.of(part)
            OLDEST.of(part)
        yield None
