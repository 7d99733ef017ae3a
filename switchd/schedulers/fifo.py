from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Scheduler


class Fifo(Scheduler):
    """Send the oldest packet."""

    needs_deadlines = False
    holds_back = True
    _draws_alone = 0

    def choose(self, buffer: Buffer) -> Packet:
        return buffer.oldest()
