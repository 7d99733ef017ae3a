"""Changing the scheduler of a full buffer a little at a time.

A scheduler with memory must hear of every pending packet before it takes over, which can take
seconds. Meanwhile the old one goes on deciding. The daemon and replay both drive this class.
"""

from collections import deque
from collections.abc import Iterator
from heapq import merge
from math import inf
from operator import attrgetter
from random import Random
from typing import Any

from switchd.core.packet import Packet
from switchd.core.port.failure import scheduler_error
from switchd.core.port.port import Port
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Scheduler, hook

AT_ONCE = 500  # With no more pending, the new scheduler simply takes over.
SORTED_AT_ONCE = 4000
_NUMBER = attrgetter("number")


def _oldest_first(parts: list[list[Packet]]) -> Iterator[Packet]:
    """Merge lists that are sorted newest first, emptying them. Nothing is read until asked for."""
    yield from merge(*map(_popped, parts), key=_NUMBER)


def _popped(packets: list[Packet]) -> Iterator[Packet]:
    while packets:
        yield packets.pop()


def needs_handover(port: Port, scheduler: Scheduler) -> bool:
    return len(port.buffer) > AT_ONCE and hook(scheduler, "admitted") is not None


class Handover(Scheduler):
    def __init__(self, port: Port, new: Scheduler) -> None:
        self._port, self._old, self._new = port, port.scheduler, new
        self._unsorted = list(port.buffer)
        self._sorted: list[list[Packet]] = []
        self._held = _oldest_first(self._sorted)
        self._later: deque[Packet] = deque()  # What has come into the buffer since.
        self._untold = len(self._unsorted)
        # It knows the pending packets up to this number, but for those that wait in `_later`.
        self._told_up_to = 0.0
        self._waiting: set[int] = set()
        port.set_scheduler(self, informed=True)

    def sort_some(self) -> bool:
        """Sort some of the pending packets ahead of `advance`. Returns False if none are left."""
        if part := self._unsorted[-SORTED_AT_ONCE:]:
            del self._unsorted[-SORTED_AT_ONCE:]
            self._sorted.append(sorted(part, key=_NUMBER, reverse=True))
        return bool(part)

    def advance(self, count: int) -> None:
        """Tell the new scheduler of this many packets. Once it knows all, it takes over."""
        port = self._port
        if port.scheduler is not self:  # A scheduler has failed, and been replaced.
            return None
        while self.sort_some():
            pass
        try:
            for _ in range(min(count, self._untold)):
                self._untold -= 1
                held = next(self._held, None)
                self._told_up_to = inf if held is None else held.number
                if (packet := held or self._later.popleft()) in port.buffer:
                    self._waiting.discard(packet.number)
                    self._new.admitted(packet)
        except (Exception, SystemExit) as error:
            failure = scheduler_error(self._new, port.slot, error)
            if port.on_failure is None:
                raise failure from error
            return port.set_scheduler(port.on_failure(failure))
        if not self._untold:
            port.set_scheduler(self._new, informed=True)

    def choose(self, buffer: Buffer) -> Any:
        return self._old.choose(buffer)

    def draw(self, buffer: Buffer, random: Random) -> Any:
        return self._old.draw(buffer, random)

    def admitted(self, packet: Packet) -> None:
        self._old.admitted(packet)
        self._tell_later(packet)

    def resumed(self, rest: Packet) -> None:
        self._old.resumed(rest)
        self._tell_later(rest)

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        self._old.decided(buffer, packet)
        if packet is not None:
            self._forget(packet)

    def dropped(self, packet: Packet) -> None:
        self._old.dropped(packet)
        self._forget(packet)

    def _prepare_pick(self, buffer: Buffer) -> bool:
        return self._old._prepare_pick(buffer)

    def _tell_later(self, packet: Packet) -> None:
        self._later.append(packet)
        self._waiting.add(packet.number)
        self._untold += 1

    def _forget(self, packet: Packet) -> None:
        if packet.number in self._waiting:
            self._waiting.remove(packet.number)
        elif packet.number <= self._told_up_to:
            self._new.dropped(packet)
