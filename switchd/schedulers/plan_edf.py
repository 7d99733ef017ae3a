from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.schedulers.planning import PlanScheduler


class PlanEdf(PlanScheduler):
    """Send the earliest packet of the plan."""

    holds_back = True
    _draws_alone = 0

    def choose(self, buffer: Buffer) -> Packet:
        return self.plan(buffer).earliest()
