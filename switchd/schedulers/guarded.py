from random import Random

from switchd.core.guarantee import Guarantee, R
from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.queue.plan import weight_of
from switchd.core.scheduler import Pick, Scheduler, distribution
from switchd.schedulers.mix_r import MixR, expected_gain
from switchd.schedulers.overruling import guarded_odds
from switchd.schedulers.registry import create_scheduler


class Guarded(Scheduler):
    """Follow the inner rule while a credit covers the risk, and Mix-R when it does not.

    The credit is R times our gain, less a bound on the adversary's. The proof is in
    docs/reference/outlook-proof.md.
    """

    guarantees = (Guarantee(R),)
    source = "switchd, from Jeż's proof"
    on_bytes = False
    holds_back = True  # As its inner rule does.

    def __init__(self, inner: Scheduler | str = "price") -> None:
        self.inner = create_scheduler(inner) if isinstance(inner, str) else inner
        self.needs_deadlines, self.holds_back = self.inner.needs_deadlines, self.inner.holds_back
        self.credit = 0.0
        self._mix_r = MixR()

    def choose(self, buffer: Buffer) -> dict[Packet, float]:
        return guarded_odds(self.inner, buffer, self._allow)

    def draw(self, buffer: Buffer, random: Random) -> Packet:
        (pick,) = distribution(self.inner.draw(buffer, random), buffer)
        if allowed := self._allow(pick, buffer):
            self.credit += allowed[1]
            return allowed[0]
        self.credit += max(0.0, R * expected_gain(buffer) - buffer.heaviest().weight)
        return self._mix_r.draw(buffer, random)

    def _allow(self, pick: Pick, buffer: Buffer) -> tuple[Packet, float] | None:
        """Return the chain packet h_f that dominates the pick, and its Δ, if the credit allows."""
        if not isinstance(pick, Packet):
            return None
        packet = buffer.earliest_at_least(pick.weight) or pick
        below = weight_of(buffer.heaviest_expiring(by=packet.expires - 1))
        delta = R * packet.weight - max(buffer.heaviest().weight, packet.weight + below)
        return (packet, delta) if self.credit + delta >= 0 else None

    def admitted(self, packet: Packet) -> None:
        self.inner.admitted(packet)

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        self.inner.decided(buffer, packet)

    def dropped(self, packet: Packet) -> None:
        self.inner.dropped(packet)

    def _prepare_pick(self, buffer: Buffer) -> bool:
        return self.inner._prepare_pick(buffer)
