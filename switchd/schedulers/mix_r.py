from math import e
from random import Random

from switchd.core.buffer import Buffer
from switchd.core.guarantee import Guarantee, InputClass
from switchd.core.packet import Packet
from switchd.core.scheduler import Scheduler

LIMIT_RATIO = e / (e - 1)


def ratio_for(n: int) -> float:
    """Mix-R's ratio if no slot gives more than n packets a positive probability."""
    return 1 / (1 - (1 - 1 / n) ** n)


class MixR(Scheduler):
    """Down the chain, send hᵢ with probability 1 − wᵢ₊₁/wᵢ while probability lasts."""

    guarantees = (Guarantee(LIMIT_RATIO), Guarantee(ratio_for(2), InputClass(bounded=2)))
    source = "Jeż"
    needs_deadlines = False

    def choose(self, buffer: Buffer) -> dict[Packet, float]:
        odds = {}
        rest = 1.0
        chain = buffer.chain()
        packet = next(chain)
        for lighter in chain:
            share = 1 - lighter.weight / packet.weight
            if share >= rest:
                break
            odds[packet] = share
            rest -= share
            packet = lighter
        odds[packet] = rest
        return odds

    def draw(self, buffer: Buffer, random: Random) -> Packet:
        return buffer.chain_at(random.random())
