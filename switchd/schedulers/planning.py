"""The base of every rule that works from the plan."""

from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.queue.byte_plan import BytePlan
from switchd.core.queue.plan import BasePlan, Plan
from switchd.core.scheduler import Scheduler


class PlanScheduler(Scheduler):
    """Keeps the plan of the pending packets. A subclass calls `plan(buffer)` in `choose`."""

    def __init__(self) -> None:
        self._plan: BasePlan = Plan()

    def plan(self, buffer: Buffer) -> BasePlan:
        self._plan.update(buffer)
        return self._plan

    def admitted(self, packet: Packet) -> None:
        if packet.counts_bytes and type(self._plan) is Plan:
            self._plan = BytePlan()  # The first packet tells which kind of link this is.
        self._plan.queue(packet)

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        self._plan.decide(buffer, packet)

    def dropped(self, packet: Packet) -> None:
        self._plan.discard(packet)

    def _prepare_pick(self, buffer: Buffer) -> bool:
        return self._plan.update_some(buffer)
