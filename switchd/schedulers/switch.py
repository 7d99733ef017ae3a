"""The best deterministic ratio when every deadline is 2.

Chrobak, Jawor, Sgall and Tichý proved that ratio. This rule is the project's own derivation, and
may differ from theirs. It keeps one number, d: the weight that the optimum still holds.

In each slot, a is the heaviest weight that is due now, and b ≥ c are the two heaviest that could
wait; each is 0 if absent. The new d is the median of d, b and c. With u = max(a, c), the rule sends
u if Φ(b, d) − RATIO·u ≤ Φ(c, d) − RATIO·b, and otherwise b.

In that slot the optimum grows by max(old d, b). That growth plus the smaller side of the comparison
is at most Φ(a, old d), and Φ(0, 0) = 0, which gives the ratio. The inequality is piecewise linear,
and the tests check its 96 pieces with linear programs.
"""

from math import inf

from switchd.core.guarantee import Guarantee, InputClass
from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.queue.plan import weight_of
from switchd.core.queue.summaries import Summary
from switchd.core.queue.tree import Tree
from switchd.core.scheduler import Scheduler

RATIO = 1.3772028539729584  # The largest root of x³ + x² − 4x + 1.

_ALPHA_1 = RATIO * (RATIO - 1) / (2 - RATIO)
_BETA_1 = (3 - 2 * RATIO) / (2 - RATIO)
_ALPHA_2 = RATIO * (RATIO - 1) / (RATIO - _ALPHA_1)
_BETA_2 = 1 - (RATIO - 1) * (1 - _BETA_1) / (RATIO - _ALPHA_1)

# Φ(a, d) is the greatest β·d − α·a over these (α, β).
PIECES = ((RATIO, 1.0), (_ALPHA_2, _BETA_2), (_ALPHA_1, _BETA_1), (2 * (RATIO - 1), 0.0))


def potential(a: float, d: float) -> float:
    """Return Φ, how far the optimum can still outrun RATIO times our gain if we hold a and it d."""
    return max(beta * d - alpha * a for alpha, beta in PIECES)


class _TwoHeaviest(Summary[Packet, list[Packet]]):
    def of_leaf(self, entries: list[Packet]) -> list[Packet]:
        return sorted(entries, key=lambda packet: -packet.weight)[:2]

    def join(self, earlier: list[Packet], later: list[Packet]) -> list[Packet]:
        return self.of_leaf(earlier + later)


_TWO_HEAVIEST = _TwoHeaviest()


class Switch(Scheduler):
    """Send the heaviest packet that could wait, or keep it, whichever leaves less at risk."""

    guarantees = (Guarantee(RATIO, InputClass(uniform=2)),)
    source = "switchd, for the ratio of Chrobak et al."
    reconstructed = True
    on_bytes = False

    def __init__(self) -> None:
        self._pending: Tree[Packet] = Tree()
        self._d = 0.0
        self._d_slot = -inf  # The one slot for which d holds.

    def choose(self, buffer: Buffer) -> Packet | None:
        b, c, d = self._look(buffer.slot)
        a = buffer.heaviest_expiring(by=buffer.slot + 1)
        u = a if weight_of(a) >= weight_of(c) else c
        if u is None or b is None:
            return u or b
        keeping = potential(b.weight, d) - RATIO * u.weight
        return u if keeping <= potential(weight_of(c), d) - RATIO * b.weight else b

    def _look(self, slot: int) -> tuple[Packet | None, Packet | None, float]:
        """Return the two heaviest that could wait (on 2-uniform input, arrivals), and the new d."""
        heaviest = _TWO_HEAVIEST.over(self._pending.expiring(after=slot + 1)) or []
        b, c = [*heaviest, None, None][:2]
        d = self._d if slot == self._d_slot else 0.0
        return b, c, sorted((d, weight_of(b), weight_of(c)))[1]

    def admitted(self, packet: Packet) -> None:
        self._pending.add(packet)

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        self._d, self._d_slot = self._look(buffer.slot)[2], buffer.slot + 1
        if packet is not None:
            self._pending.remove(packet)

    def dropped(self, packet: Packet) -> None:
        self._pending.remove(packet)
