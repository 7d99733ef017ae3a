"""Changing the scheduler of a full buffer a little at a time.

A scheduler with memory must hear of every pending packet before it takes over, which can take
seconds. Meanwhile the old one goes on deciding. The daemon and replay both drive this class.
"""

from collections import deque
from operator import attrgetter
from random import Random
from typing import Any

from switchd.core.buffer import Buffer
from switchd.core.failure import scheduler_error
from switchd.core.packet import Packet
from switchd.core.port import Port
from switchd.core.scheduler import Scheduler, hook

AT_ONCE = 500  # With no more pending, the new scheduler simply takes over.


def needs_handover(port: Port, scheduler: Scheduler) -> bool:
    return len(port.buffer) > AT_ONCE and hook(scheduler, "admitted") is not None


class Handover(Scheduler):
    def __init__(self, port: Port, new: Scheduler) -> None:
        self._port, self._old, self._new = port, port.scheduler, new
        self._untold = deque(sorted(port.buffer, key=attrgetter("number")))
        self._told: set[int] = set()
        port.set_scheduler(self, informed=True)

    def advance(self, count: int) -> None:
        """Tell the new scheduler of this many packets. Once it knows all, it takes over."""
        port, untold = self._port, self._untold
        if port.scheduler is not self:  # A scheduler has failed, and been replaced.
            return None
        try:
            for _ in range(min(count, len(untold))):
                if (packet := untold.popleft()) in port.buffer:
                    self._told.add(packet.number)
                    self._new.admitted(packet)
        except (Exception, SystemExit) as error:
            failure = scheduler_error(self._new, port.slot, error)
            if port.on_failure is None:
                raise failure from error
            return port.set_scheduler(port.on_failure(failure))
        if not untold:
            port.set_scheduler(self._new, informed=True)

    def choose(self, buffer: Buffer) -> Any:
        return self._old.choose(buffer)

    def draw(self, buffer: Buffer, random: Random) -> Any:
        return self._old.draw(buffer, random)

    def admitted(self, packet: Packet) -> None:
        self._old.admitted(packet)
        self._untold.append(packet)

    def resumed(self, rest: Packet) -> None:
        self._old.resumed(rest)
        self._untold.append(rest)

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        self._old.decided(buffer, packet)
        if packet is not None:
            self._forget(packet)

    def dropped(self, packet: Packet) -> None:
        self._old.dropped(packet)
        self._forget(packet)

    def _forget(self, packet: Packet) -> None:
        if packet.number in self._told:
            self._told.remove(packet.number)
            self._new.dropped(packet)
