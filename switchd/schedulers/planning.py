"""The base of every rule that works from the plan."""

from switchd.core.buffer import Buffer
from switchd.core.packet import Packet
from switchd.core.plan import Plan
from switchd.core.scheduler import Scheduler


class PlanScheduler(Scheduler):
    """Keeps the plan of the pending packets. A subclass calls `plan(buffer)` in `choose`."""

    on_bytes = False

    def __init__(self) -> None:
        self._plan = Plan()

    def plan(self, buffer: Buffer) -> Plan:
        self._plan.advance(buffer.slot)
        return self._plan

    def admitted(self, packet: Packet) -> None:
        self._plan.advance(packet.arrival)
        self._plan.add(packet)

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        if packet is not None:
            self._plan.discard(packet)

    def dropped(self, packet: Packet) -> None:
        self._plan.discard(packet)
