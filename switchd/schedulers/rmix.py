from math import exp, log
from random import Random

from switchd.core.guarantee import Guarantee, R
from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Scheduler
from switchd.schedulers.mix_r import chain_odds


class RMix(Scheduler):
    """Draw x in [−1, 0], and send the earliest packet with w ≥ eˣ·w₁."""

    guarantees = (Guarantee(R),)
    source = "Chin et al."
    needs_deadlines = False
    on_bytes = False

    def choose(self, buffer: Buffer) -> dict[Packet, float]:
        return dict(chain_odds(buffer.chain(), lambda upper, lower: log(upper) - log(lower)))

    def draw(self, buffer: Buffer, random: Random) -> Packet | None:
        return buffer.earliest_at_least(exp(-random.random()) * buffer.heaviest().weight)
