from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Scheduler


class Edf(Scheduler):
    """Send the packet that expires first."""

    needs_deadlines = False
    holds_back = True
    _draws_alone = 0

    def choose(self, buffer: Buffer) -> Packet:
        return buffer.earliest()
