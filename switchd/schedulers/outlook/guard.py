from random import Random

from switchd.core.guarantee import Guarantee, R
from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Choice, Pick, Scheduler, distribution
from switchd.schedulers.mix_r import MixR, expected_gain
from switchd.schedulers.outlook.credit import Credit, Step
from switchd.schedulers.outlook.learner import Learner
from switchd.schedulers.overruling import guarded_odds
from switchd.schedulers.registry import create_scheduler

URGENT = 8  # Slots. A pick that is due so soon may use the credit to the last.


class Outlook(Scheduler):
    """Send the packet with the most to lose by waiting, as learnt from traffic, behind a guard.

    The guard follows the inner rule while its credit lasts. On a byte link, where no guarantee can
    hold, it stands aside.
    """

    guarantees = (Guarantee(R),)
    source = "switchd, from Jeż's proof"
    holds_back = True  # As its inner rule does.

    def __init__(self, inner: Scheduler | str | None = None) -> None:
        if isinstance(inner, str):
            inner = create_scheduler(inner)
        self.inner = Learner() if inner is None else inner
        self._is_own = isinstance(self.inner, Learner)  # Its picks are pending, and on the chain.
        self.needs_deadlines, self.on_bytes = self.inner.needs_deadlines, self.inner.on_bytes
        self.holds_back = self.inner.holds_back
        self.credit: Credit | None = Credit()  # None once the link is known to count bytes.
        self._mix_r = MixR()
        self._certain: tuple[Packet, Step] | None = None  # From `draw`, for `decided`.

    def choose(self, buffer: Buffer) -> Choice:
        if buffer.counts_bytes:
            return self.inner.choose(buffer)
        return guarded_odds(self.inner, buffer, self._affordable)

    def draw(self, buffer: Buffer, random: Random) -> Pick:
        pick = self.inner.draw(buffer, random)
        if buffer.counts_bytes:
            self.credit = None
            return pick
        if not self._is_own:
            (pick,) = distribution(pick, buffer)
        self._certain = certain = self._affordable(pick, buffer)
        return certain[0] if certain else self._mix_r.draw(buffer, random)

    def _affordable(self, pick: Pick, buffer: Buffer) -> tuple[Packet, Step] | None:
        """Return the packet to send for certain, if the credit allows any, with its accounts.

        It is the chain packet that is as heavy and as early as the pick, or else the heaviest.
        """
        if not isinstance(pick, Packet) or self.credit is None:
            return None
        if not self._is_own:
            pick = buffer.earliest_at_least(pick.weight) or pick
        credit = self.credit
        step = credit.after(pick, buffer)
        if step and (pick.expires - buffer.slot <= URGENT or not credit.is_low(step)):
            return pick, step
        if not credit.is_saving:
            # The heaviest may keep the run alive. A new run would pay for the backlog again.
            other = credit.after(heaviest := buffer.heaviest(), buffer)
            if other and (step is None or other[0] > step[0]):
                return heaviest, other
        return (pick, step) if step else None

    def admitted(self, packet: Packet) -> None:
        if self.credit is not None:
            self.credit.add(packet)
        self.inner.admitted(packet)

    def resumed(self, rest: Packet) -> None:
        self.inner.resumed(rest)

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        if self.credit is not None and packet is not None:
            certain, self._certain = self._certain, None
            if certain is None:
                earned = R * expected_gain(buffer) - buffer.heaviest().weight
                self.credit.end_run(packet, max(0.0, earned), buffer)
            elif certain[0] is packet:
                self.credit.send(packet, certain[1], buffer)
            else:  # The port sends an older packet of its stream, which no guarantee covers.
                self.credit.end_run(packet, 0.0, buffer)
        self.inner.decided(buffer, packet)

    def dropped(self, packet: Packet) -> None:
        if self.credit is not None:
            self.credit.drop(packet)
        self.inner.dropped(packet)
