from math import inf

from switchd.core.guarantee import PHI, Guarantee
from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.queue.plan import Plan
from switchd.core.scheduler import Scheduler


class PlanM(Scheduler):
    """Send the plan packet of greatest w + φ·sub, then shift working weights and deadlines.

    The plan holds a working copy of each packet, with the same number, and phantoms, whose numbers
    are negative.
    """

    guarantees = (Guarantee(PHI),)
    source = "Veselý et al."
    reconstructed = True
    on_bytes = False

    def __init__(self) -> None:
        self.plan = Plan()
        self._packets: dict[int, Packet] = {}
        self._copies: dict[int, Packet] = {}
        self._phantoms = 0
        self._last_arrival = 0  # After an outage, the plan may not have got so far yet.

    def choose(self, buffer: Buffer) -> Packet | None:
        self.plan.advance(buffer.slot)
        # With an empty plan, what is pending is past its working deadline, and is pure profit.
        return self._packets.get(self._pick().number) if self.plan else buffer.heaviest()

    def admitted(self, packet: Packet) -> None:
        plan = self.plan
        if not self._copies:
            plan.advance(self._last_arrival)
        while not self._copies and plan and plan.slot < packet.arrival:
            self._send(self._pick())  # The port skipped the slots in which only phantoms waited.
        self._last_arrival = max(self._last_arrival, packet.arrival)
        plan.advance_some(packet.arrival)
        self._packets[packet.number] = packet
        self._enter(packet.number, packet.weight, packet.expires)

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        self.plan.advance(buffer.slot)
        if self.plan and self._packets.get((pick := self._pick()).number) is packet:
            self._send(pick)
        if packet is not None:
            self.dropped(packet)

    def dropped(self, packet: Packet) -> None:
        del self._packets[packet.number]
        self.plan.discard(self._copies.pop(packet.number))

    def _prepare_pick(self, buffer: Buffer) -> bool:
        return self.plan.update_some(buffer)

    def _pick(self) -> Packet:
        plan = self.plan
        best, value = plan.most_valuable(PHI)
        first = plan.heaviest(by=plan.next_tight(plan.slot + 1)) or best
        return first if first.weight + PHI * plan.min_weight(plan.slot + 1) >= value else best

    def _send(self, p: Packet) -> None:
        plan = self.plan
        changes = self._leap(p) if p.expires > plan.next_tight(plan.slot + 1) else []
        plan.discard(p)
        for old, weight, expires in changes:
            plan.discard(old)
            self._enter(old.number, weight, expires)
        plan.advance(plan.slot + 1)

    def _leap(self, p: Packet) -> list[tuple[Packet, float, int]]:
        """List each packet to change, with its new working weight and expiry."""
        plan, changes, gamma = self.plan, [], inf
        if rho := plan.substitute(p):
            changes.append((rho, plan.min_weight(rho.expires), rho.expires))
            gamma = plan.next_tight(rho.expires)
        tau = plan.next_tight(p.expires)
        while tau < gamma:
            if (g := plan.heaviest(after=tau, by=gamma)) is None:
                self._phantoms += 1
                phantom = self._copy(-self._phantoms, p.weight, p.expires)
                return [*changes, (phantom, plan.min_weight(tau), int(tau))]
            changes.append((g, max(g.weight, plan.min_weight(tau)), int(tau)))
            tau = plan.next_tight(g.expires)
        return changes

    def _enter(self, number: int, weight: float, expires: int) -> None:
        self.plan.add(copy := self._copy(number, weight, expires))
        if number > 0:
            self._copies[number] = copy

    def _copy(self, number: int, weight: float, expires: int) -> Packet:
        return Packet(expires, -weight, number, weight, self.plan.slot, "", None, None)
