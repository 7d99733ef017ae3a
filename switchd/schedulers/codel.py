from random import Random

from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Scheduler
from switchd.schedulers.codel_queue import Queue, Settings, Verdict


class Codel(Scheduler):
    """Send the oldest packet, and drop ever more often while the delay stays over the target."""

    source = "Nichols and Jacobson, RFC 8289"
    holds_back = True
    needs_deadlines = False
    drops = True
    _draws_alone = 0

    def __init__(self, target_ms: float = 5, interval_ms: float = 100, ecn: bool = False) -> None:
        self.marks = bool(ecn)
        self._settings = Settings(target_ms, interval_ms, self.marks)
        self._queue = Queue()

    def choose(self, buffer: Buffer) -> Verdict:
        return self._settings.judge(self._queue, self._queue.bytes, buffer)[0]

    def draw(self, buffer: Buffer, random: Random) -> Verdict:
        queue = self._queue
        pick, queue.control = self._settings.judge(queue, queue.bytes, buffer)
        return pick

    def admitted(self, packet: Packet) -> None:
        self._queue.add(packet)

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        if packet is not None:
            self._queue.remove(packet)

    def dropped(self, packet: Packet) -> None:
        queue = self._queue
        queue.remove(packet)
        if not queue.packets:  # The port never asks about an empty buffer.
            queue.control = queue.control.on_empty()
