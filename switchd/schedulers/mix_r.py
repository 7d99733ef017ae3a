from collections.abc import Callable, Iterator

from switchd.core.guarantee import Guarantee, InputClass, R
from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer, draw_from_chain
from switchd.core.scheduler import Scheduler

ALMOST_ONE = 1 - 1e-12  # A probability under the difference is rounding, not a chance.


def ratio_for(n: int) -> float:
    """Return Mix-R's ratio if no slot gives more than n packets a positive probability."""
    return 1 / (1 - (1 - 1 / n) ** n)


def chain_odds(
    chain: Iterator[Packet],
    share: Callable[[float, float], float] = lambda upper, lower: 1 - lower / upper,
) -> Iterator[tuple[Packet, float]]:
    """Give hᵢ the probability share(wᵢ, wᵢ₊₁) while that lasts, and the last packet the rest."""
    rest = 1.0
    packet = next(chain)
    for lighter in chain:
        probability = share(packet.density, lighter.density)
        if probability >= rest:
            break
        yield packet, probability
        rest -= probability
        packet = lighter
    yield packet, rest


def last_with_a_chance(buffer: Buffer) -> Packet:
    """Return the paper's hₙ, the lightest packet that Mix-R might send."""
    return buffer.chain_at(ALMOST_ONE)


def probability_of(packet: Packet, buffer: Buffer) -> float:
    """Return Mix-R's probability for one chain packet, without walking the chain."""
    lighter = buffer.heaviest_expiring(by=packet.expires - 1)
    share = 1 if lighter is None else 1 - lighter.density / packet.density
    return max(0, min(share, 1 - buffer.chain_mass(packet)))


def expected_gain(buffer: Buffer) -> float:
    """Return Σ pᵢwᵢ. The sum telescopes, since pᵢwᵢ = wᵢ − wᵢ₊₁ above hₙ."""
    last = last_with_a_chance(buffer)
    return buffer.heaviest().density - last.density * buffer.chain_mass(last)


class MixR(Scheduler):
    """Down the chain, send hᵢ with probability 1 − wᵢ₊₁/wᵢ while probability lasts."""

    guarantees = (Guarantee(R), Guarantee(ratio_for(2), InputClass(bounded=2)))
    source = "Jeż"
    needs_deadlines = False
    _draws_alone = 1

    def choose(self, buffer: Buffer) -> dict[Packet, float]:
        return dict(chain_odds(buffer.chain()))

    draw = staticmethod(draw_from_chain)
