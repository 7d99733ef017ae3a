"""Collecting Items (Bienkowski et al.): the order of deadlines is known, and their values are not.

Items wait in a queue. Between steps the adversary inserts items anywhere and deletes a prefix; in
each step the scheduler collects one. The scheduler runs on an ordinary port, whose deadlines are
made up to give the queue's order and are too far off ever to be reached.
"""

from switchd.core.errors import InputError
from switchd.core.packet import MAX_DEADLINE, Packet
from switchd.core.port.port import Port
from switchd.lab.simulation import SchedulerLike, fresh_scheduler
from switchd.schedulers.registry import DEFAULT_SCHEDULER

_FIRST, _LAST = MAX_DEADLINE // 2, MAX_DEADLINE


class CollectingItems:
    def __init__(self, scheduler: SchedulerLike = DEFAULT_SCHEDULER, *, seed: int = 0) -> None:
        rule = fresh_scheduler(scheduler)
        name = scheduler if isinstance(scheduler, str) else type(rule).__name__
        if rule.drops:
            raise InputError(f"{name} drops packets; in Collecting Items only the adversary may")
        if rule.needs_deadlines:
            raise InputError(
                f"{name} needs exact "
                "deadlines, and in Collecting Items only their order is known. A rule that uses "
                "only the order says so with needs_deadlines = False."
            )
        self._port = Port(rule, seed=seed)
        self._queue: list[Packet] = []

    @property
    def weights(self) -> list[float]:
        """The weights in the queue, from the front."""
        return [item.weight for item in self._queue]

    @property
    def gain(self) -> float:
        return self._port.transmitted.weight

    def insert(self, weight: float, position: int | None = None) -> None:
        """Put an item at this position from the front, or at the back."""
        queue = self._queue
        position = len(queue) if position is None else position
        if not 0 <= position <= len(queue):
            raise InputError(f"position must be from 0 to {len(queue)}, not {position}")
        before = queue[position - 1].expires if position else _FIRST
        after = queue[position].expires if position < len(queue) else _LAST
        if after - before < 2:
            self._spread()
            return self.insert(weight, position)
        queue.insert(position, self._admit(weight, (before + after) // 2))

    def delete_prefix(self, count: int) -> None:
        if not 0 <= count <= len(self._queue):
            raise InputError(f"count must be from 0 to {len(self._queue)}, not {count}")
        for item in self._queue[:count]:
            self._port.withdraw(item)
        del self._queue[:count]

    def probabilities(self) -> list[float]:
        """Return the scheduler's probability for each position, if it were to collect now."""
        odds = self._port.decision()
        return [odds.get(item, 0.0) for item in self._queue]

    def collect(self) -> int | None:
        """Let the scheduler take a step. Returns the position that the collected item had."""
        if (item := self._port.step()) is None:
            return None
        del self._queue[position := self._queue.index(item)]
        return position

    def _admit(self, weight: float, expires: int) -> Packet:
        return self._port.admit(weight, expires - self._port.slot)

    def _spread(self) -> None:
        """Make room between neighbours. Oldest first, so that the order of age stays."""
        gap = (_LAST - _FIRST) // (len(self._queue) + 1)
        for position, item in sorted(enumerate(self._queue), key=lambda pair: pair[1].number):
            self._port.withdraw(item)
            self._queue[position] = self._admit(item.weight, _FIRST + gap * (position + 1))
