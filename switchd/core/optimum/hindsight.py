"""The best use of a link, in O(log n) a packet, whatever the values and deadlines.

Sets of units that can be sent form a matroid, and one more unit of the link adds one unit to the
best set: the most valuable that fits. Any unit still in time fits. An expired one fits if a chosen
unit that is still in time can give up an earlier place for it, perhaps through a row of such moves.

So the past is kept as *spare* places, one for each chosen unit that is still in time, and as the
*candidates*: the most valuable expired units that the spare places could hold. A chosen unit that
can move no further takes the first spare place from its arrival on. When, from some time on, there
are more candidates than spare places, the least of the shortest such stretch is lost for good.
"""

from heapq import heappop, heappush
from math import fsum, inf
from typing import Final, final

from switchd.core.optimum.method import Method
from switchd.core.pace import Pace
from switchd.core.packet import Entry
from switchd.core.queue.summaries import Balance, Heaviest, Lightest, Selection
from switchd.core.queue.tree import Tree


@final
class _Lot(Entry):
    """Units that came together, or spare places. `density` is the value of each."""

    __slots__ = ("amount", "arrival", "chosen")

    def __init__(self, expires: int, value: float, number: int, arrival: int, amount: int) -> None:
        Entry.__init__(self, expires, value, number)
        self.arrival, self.amount, self.chosen = arrival, amount, 0


def _backwards(slot: int) -> int:
    """The key of an arrival in the past, where time runs backwards: there it is a deadline."""
    return -2 * slot


class _Room(Balance[_Lot]):
    """Spare places less candidates, from some time on. A spare place has no value."""

    def balances(self, entries: list[_Lot]) -> tuple[int, list[int]]:
        carried, balances = 0, []
        for lot in entries:
            carried += -lot.amount if lot.density else lot.amount
            balances.append(carried)
        return carried, balances


class _FirstSpare(Selection[_Lot]):
    def of_leaf(self, entries: list[_Lot]) -> _Lot:
        for lot in reversed(entries):
            if not lot.density:
                return lot
        return entries[0]


class _LeastCandidate(Selection[_Lot]):
    def of_leaf(self, entries: list[_Lot]) -> _Lot:
        best, least = entries[0], inf
        for lot in entries:
            if 0.0 < lot.density < least:
                best, least = lot, lot.density
        return best


_HEAVIEST: Final = Heaviest[_Lot]()
_LIGHTEST: Final = Lightest[_Lot]()
_ROOM: Final = _Room()
_FIRST_SPARE: Final = _FirstSpare()
_LEAST_CANDIDATE: Final = _LeastCandidate()


@final
class Hindsight(Method):
    def __init__(self) -> None:
        super().__init__()
        self._count = self._last_arrival = 0
        self._waiting: Tree[_Lot] = Tree()  # In time, and not all chosen.
        self._chosen: list[tuple[int, int, _Lot]] = []  # In time: a heap by deadline.
        self._past: Tree[_Lot] = Tree()  # Spare places and candidates, the latest first.

    def add(self, arrival: int, expires: int, value: float, amount: int) -> None:
        self._count, self._last_arrival = self._count + 1, arrival
        self._waiting.add(_Lot(expires, value, self._count, arrival, amount))
        self.size += 1

    def send(self, amount: int) -> list[tuple[float, int]]:
        waiting, past = self._waiting, self._past
        # Places since the last arrival are all alike, so they are one entry, which sorts first.
        key = _backwards(self._last_arrival) - 1
        if past.size and past.head[0].expires == key:
            self._reduce(past.head[0], -amount)
        else:
            past.add(_Lot(key, 0.0, 0, self._last_arrival, amount))
        gains = []
        while amount:
            lot = _HEAVIEST.of(past.root)
            best = _HEAVIEST.of(waiting.root) if waiting.size else None
            if best is not None and best.density > lot.density:
                lot, part = best, min(amount, best.amount)
                self._choose(lot, part)
            elif lot.density:
                part = min(amount, lot.amount)
                self._reduce(lot, part)
                self._use_spare(lot.arrival, part)
            else:  # The link idles, so nothing that came so far can gain any more.
                self._chosen = []
                break
            gains.append((lot.density, part))
            amount -= part
        self._count_entries()
        return gains

    def soonest(self) -> int:
        if not self._waiting.size:
            return self._chosen[0][0]
        expires = self._waiting.head[0].expires
        return min(expires, self._chosen[0][0]) if self._chosen else expires

    def expire(self, now: int, pace: Pace) -> None:
        waiting, past = self._waiting, self._past
        while self._chosen and self._chosen[0][0] <= now:
            if pace.must_stop():
                return
            lot = heappop(self._chosen)[2]
            self._use_spare(lot.arrival, lot.chosen)
        while waiting.size and waiting.head[0].expires <= now:
            if pace.must_stop():
                return
            waiting.remove(lot := waiting.head[0])
            key = _backwards(lot.arrival)
            past.add(_Lot(key, lot.density, lot.number, lot.arrival, lot.amount))
        while (full := _ROOM.first_at_most(past, -1, -inf)) is not None:
            nodes = past.expiring(by=full.expires)
            least = _LEAST_CANDIDATE.over(nodes) or full
            excess = -sum(_ROOM.of(node)[0] for node in nodes)
            self._reduce(least, min(excess, least.amount))
            if pace.must_stop():
                return
        self._count_entries()

    def forget_some(self) -> float:
        if self._waiting.size > self._past.size + len(self._chosen):
            forgotten = [_LIGHTEST.of(self._waiting.root)]
            self._waiting.remove(forgotten[0])
        else:
            forgotten, self._past = list(self._past), Tree()
            for _, _, lot in self._chosen:
                lot.chosen = 0
            self._chosen = []
        self._count_entries()
        return fsum([lot.amount * lot.density for lot in forgotten])

    def _choose(self, lot: _Lot, amount: int) -> None:
        if not lot.chosen:
            heappush(self._chosen, (lot.expires, lot.number, lot))
        lot.chosen += amount
        lot.amount -= amount
        if not lot.amount:
            self._waiting.remove(lot)

    def _use_spare(self, arrival: int, amount: int) -> None:
        while amount:
            spare = _FIRST_SPARE.over(self._past.expiring(by=_backwards(arrival)))
            assert spare is not None and not spare.density, "chosen units always have a place"
            part = min(amount, spare.amount)
            self._reduce(spare, part)
            amount -= part

    def _reduce(self, lot: _Lot, amount: int) -> None:
        lot.amount -= amount
        if lot.amount:
            self._past.changing(lot)
        else:
            self._past.remove(lot)

    def _count_entries(self) -> None:
        self.size = self._waiting.size + len(self._chosen)
        if self.size:
            self.size += self._past.size
        elif self._past.size:
            self._past = Tree()
