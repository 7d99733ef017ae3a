"""What both guards do with an inner rule's choices."""

from collections import defaultdict
from collections.abc import Callable

from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Pick, Scheduler, distribution
from switchd.schedulers.mix_r import MixR


def guarded_odds(
    inner: Scheduler, buffer: Buffer, allow: Callable[[Pick, Buffer], tuple[Packet, object] | None]
) -> dict[Packet, float]:
    """Give each pick's probability to the packet that `allow` gives for it, or else to Mix-R."""
    odds: defaultdict[Packet, float] = defaultdict(float)
    overruled = 0.0
    for pick, probability in distribution(inner.choose(buffer), buffer).items():
        if allowed := allow(pick, buffer):
            odds[allowed[0]] += probability
        else:
            overruled += probability
    if overruled:
        for packet, probability in MixR().choose(buffer).items():
            odds[packet] += overruled * probability
    return odds
