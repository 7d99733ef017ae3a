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
from math import fsum
from typing import Final, final

from switchd.core.optimum.method import Method
from switchd.core.pace import Pace
from switchd.core.packet import Entry
from switchd.core.queue.summaries import Heaviest, Lightest, Summary
from switchd.core.queue.tree import Tree


@final
class _Lot(Entry):
    """Units that came together, or spare places. `density` is the value of each."""

    __slots__ = ("amount", "arrival", "chosen")

    def __init__(self, expires: int, value: float, number: int, arrival: int, amount: int) -> None:
        Entry.__init__(self, expires, value, number)
        self.arrival, self.amount, self.chosen = arrival, amount, 0


def _backwards(slot: int) -> int:
    """Return the key of an arrival in the past. Time runs backwards there, so it is a deadline."""
    return -2 * slot


@final
class _Stretch:
    """What is known of some consecutive entries of the past. A spare place has no value."""

    def __init__(self) -> None:
        self.room = 0  # Spare places less candidates.
        self.least_room = 0  # The same, for the worst of the stretches that begin as this one does.
        self.best: _Lot | None = None  # The most valuable candidate.
        self.least: _Lot | None = None  # The least valuable one.
        self.spare: _Lot | None = None  # The earliest spare places.


@final
class _Stretches(Summary[_Lot, _Stretch]):
    def of_leaf(self, entries: list[_Lot]) -> _Stretch:
        stretch, room, most, least = _Stretch(), 0, 0.0, 0.0
        for lot in entries:
            value = lot.density
            if not value:
                room += lot.amount
                stretch.spare = lot
                continue
            room -= lot.amount
            if room < stretch.least_room:
                stretch.least_room = room
            if value > most:
                stretch.best, most = lot, value
            if value < least or not least:
                stretch.least, least = lot, value
        stretch.room = room
        return stretch

    def join(self, earlier: _Stretch, later: _Stretch) -> _Stretch:
        both = _Stretch()
        both.room = earlier.room + later.room
        both.least_room = min(earlier.least_room, earlier.room + later.least_room)
        both.best, both.least = earlier.best, earlier.least
        if later.best is not None and (both.best is None or later.best.density > both.best.density):
            both.best = later.best
        if later.least is not None and (
            both.least is None or later.least.density < both.least.density
        ):
            both.least = later.least
        both.spare = earlier.spare if later.spare is None else later.spare
        return both


_HEAVIEST: Final = Heaviest[_Lot]()
_LIGHTEST: Final = Lightest[_Lot]()
_STRETCHES: Final = _Stretches()


def _first_overfull(past: Tree[_Lot]) -> _Lot | None:
    """Return the first entry up to which there are more candidates than spare places."""
    node, room = past.root, 0
    if _STRETCHES.of(node).least_room >= 0:
        return None
    while node.height:
        left = _STRETCHES.of(node.left)
        if room + left.least_room < 0:
            node = node.left
        else:
            node, room = node.right, room + left.room
    for lot in node.entries:
        room += -lot.amount if lot.density else lot.amount
        if room < 0:
            return lot
    return None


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
        lot = _STRETCHES.of(past.root).best
        # Places since the last arrival are all alike, so they are one entry, which sorts first.
        key = _backwards(self._last_arrival) - 1
        if past.size and past.head[0].expires == key:
            self._reduce(past.head[0], -amount)
        else:
            past.add(_Lot(key, 0.0, 0, self._last_arrival, amount))
        gains = []
        while amount:
            best = _HEAVIEST.of(waiting.root) if waiting.size else None
            if best is not None and (lot is None or best.density > lot.density):
                part = min(amount, best.amount)
                self._choose(best, part)
                gains.append((best.density, part))
            elif lot is not None:
                part = min(amount, lot.amount)
                self._reduce(lot, part)
                self._use_spare(lot.arrival, part)
                gains.append((lot.density, part))
                lot = _STRETCHES.of(past.root).best
            else:  # The link idles, so nothing that came so far can gain any more.
                self._chosen = []
                break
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
                _STRETCHES.of(past.root)  # Or the search below would sum them all at once.
                return
            waiting.remove(lot := waiting.head[0])
            key = _backwards(lot.arrival)
            past.add(_Lot(key, lot.density, lot.number, lot.arrival, lot.amount))
        while (full := _first_overfull(past)) is not None:
            stretch = _STRETCHES.over(past.expiring(by=full.expires))
            assert stretch is not None and stretch.least is not None
            self._reduce(stretch.least, min(-stretch.room, stretch.least.amount))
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
            spare = self._first_spare(arrival)
            part = min(amount, spare.amount)
            self._reduce(spare, part)
            amount -= part

    def _first_spare(self, arrival: int) -> _Lot:
        for node in reversed(self._past.expiring(by=_backwards(arrival))):
            if (spare := _STRETCHES.of(node).spare) is not None:
                return spare
        raise AssertionError("chosen units always have a place")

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
