from switchd.core.guarantee import Guarantee
from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Scheduler


class Greedy(Scheduler):
    """Send the heaviest packet: strict priority."""

    guarantees = (Guarantee(2.0),)
    needs_deadlines = False
    _draws_alone = 0

    def choose(self, buffer: Buffer) -> Packet:
        return buffer.heaviest()
