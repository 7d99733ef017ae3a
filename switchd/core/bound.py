"""An upper bound on what any schedule of a byte link can gain, computed as traffic streams past.

It is the optimum if each byte were worth weight / size and could be sent alone. A packet that could
not finish even with the link to itself is left out. The method is that of `optimum.Levels`, with
amounts in place of counts, and with a whole stretch of slots played at once.
"""

from bisect import insort
from dataclasses import replace
from heapq import heapify, heappop, heappush
from math import floor, inf, log
from operator import attrgetter

from switchd.core.bandwidth import Bandwidth
from switchd.core.errors import InputError
from switchd.core.link import ByteLink
from switchd.core.optimum import Kind, Optimum
from switchd.core.packet import Packet, density_of

EXACT_LEVELS = 48  # With more different densities pending, those that are close share a level.
GRID = 1.0099  # The densities in one level then differ by less than this factor.
MOST_LEVELS = 2048  # They span nine powers of ten. Past that, the lowest are merged.

_PER_LOG = 1 / log(GRID)
_KEY = attrgetter("key")


class _Level:
    """Pending bytes by the time at which they expire. Each is worth as much as the best of them."""

    __slots__ = ("amounts", "deadlines", "key", "value")

    def __init__(self, key: float) -> None:
        self.key = key
        self.value = 0.0
        self.deadlines: list[int] = []  # A heap of the keys of `amounts`.
        self.amounts: dict[int, int] = {}

    def put(self, expires: int, amount: int) -> None:
        if expires in self.amounts:
            self.amounts[expires] += amount
        else:
            self.amounts[expires] = amount
            heappush(self.deadlines, expires)

    def take(self, most: int) -> tuple[int, int]:
        """Remove bytes of the earliest deadline. Returns that, and how many."""
        expires = self.deadlines[0]
        amount = self.amounts[expires]
        if amount > most:
            self.amounts[expires] = amount - most
            return expires, most
        del self.amounts[heappop(self.deadlines)]
        return expires, amount

    def exchange(self, freed: list[tuple[int, int]]) -> None:
        """Swap this level's earliest bytes for the latest of `freed`, while those are later."""
        deadlines, taken = self.deadlines, []
        while freed and deadlines[0] < freed[-1][0]:
            later, amount = freed.pop()
            taken.append(part := self.take(amount))
            self.put(later, part[1])
            if part[1] < amount:
                freed.append((later, amount - part[1]))
        freed += taken
        freed.sort()

    def absorb(self, other: "_Level") -> None:
        self.value = max(self.value, other.value)
        for expires, amount in other.amounts.items():
            self.put(expires, amount)

    def merge_two(self) -> None:
        """Give two entries the later of their deadlines. They end the heap, which so stays one."""
        one, other = self.deadlines.pop(), self.deadlines.pop()
        self.put(max(one, other), self.amounts.pop(one) + self.amounts.pop(other))


class Bound:
    """With a `limit` on the entries that it remembers, it may have to put off some deadlines.

    `weight` is then still an upper bound, but `tight` is false: it may be more than 1% too high.
    """

    exact = False
    kind: Kind = "upper-bound"

    def __init__(self, link: ByteLink, limit: float = inf) -> None:
        self.slot = 0
        self.up = True
        self.tight = True
        self.link = link
        self._supply = link.supply()
        self._limit = limit
        self._levels: list[_Level] = []  # Ascending. None is empty.
        self._by_key: dict[float, _Level] = {}
        self._on_grid = False
        self._size = 0
        self._soonest = inf  # Nothing in the levels expires before this.
        self._left_out: list[tuple[int, int, float]] = []  # A heap of (expires, size, weight).
        # The gain of earlier busy periods; then what came in this one, and what was gained.
        self._closed = self._admitted = self._gained = 0.0
        # The latest bytes are summed apart, so that it does not matter how `run_until` was cut up.
        self._run_value, self._run_bytes = 0.0, 0

    def __len__(self) -> int:
        return self._size + len(self._left_out)

    @property
    def weight(self) -> float:
        gained = self._gained + self._run_value * self._run_bytes
        return self._closed + min(gained, self._admitted)

    def set_up(self, up: bool) -> None:
        """From the present slot on. While the link is down, slots carry nothing."""
        self.up = bool(up)

    def set_bandwidth(self, bandwidth: Bandwidth) -> None:
        """From the present slot on. A packet that was left out may now be able to finish."""
        self.link = replace(self.link, bandwidth=bandwidth)
        self._supply = supply = self.link.supply(self.slot)
        waiting, self._left_out = self._left_out, []
        for expires, size, weight in waiting:
            if size > supply.before(expires):
                self._left_out.append((expires, size, weight))
            else:
                self._add(expires, size, weight)
        heapify(self._left_out)

    def admit(self, packet: Packet) -> None:
        """Take a packet that arrives in the present slot. Its size includes the overhead."""
        expires, size = packet.expires, packet.size
        if not size:
            raise InputError("a packet needs a size on a link with a bandwidth")
        if expires <= self.slot:
            return
        if size <= self._supply.before(expires) - self._supply.before(self.slot):
            self._add(expires, size, packet.weight)
        elif len(self._left_out) < self._limit / 2:
            heappush(self._left_out, (expires, size, packet.weight))
        else:
            self.tight = False
            self._add(expires, size, packet.weight)
        self._keep_to_limits()

    def run_until(self, slot: float) -> None:
        """Play every slot before this one; with infinity, until nothing is left."""
        before = self._supply.before
        while self.slot < slot and self._levels:
            stop = int(min(slot, self._soonest))
            if self.up and (amount := before(stop) - before(self.slot)):
                self._send(amount)
            self.slot = stop
            if stop == self._soonest:
                self._expire()
            if not self._levels:
                self._close()
        while self._left_out and self._left_out[0][0] <= slot:
            heappop(self._left_out)
        if self._size + len(self._left_out) > self._limit:  # Exchanges can split entries.
            self._keep_to_limits()
        if self.slot < slot < inf:
            self.slot = int(slot)

    def _add(self, expires: int, size: int, weight: float) -> None:
        density = density_of(weight, size)
        level = self._level(_cell(density) if self._on_grid else density)
        level.value = max(level.value, weight / size)
        self._size += expires not in level.amounts
        level.put(expires, size)
        self._admitted += weight
        if expires < self._soonest:
            self._soonest = expires
        if len(self._levels) > EXACT_LEVELS and not self._on_grid:
            fine, self._levels, self._by_key, self._on_grid = self._levels, [], {}, True
            for level in sorted(fine, key=lambda level: -len(level.amounts)):
                if (key := _cell(level.key)) in self._by_key:
                    self._by_key[key].absorb(level)
                else:  # The largest of each cell is kept, and not copied.
                    level.key, self._by_key[key] = key, level
                    insort(self._levels, level, key=_KEY)
            self._count()

    def _level(self, key: float) -> _Level:
        level = self._by_key.get(key)
        if level is None:
            level = self._by_key[key] = _Level(key)
            insort(self._levels, level, key=_KEY)
        return level

    def _send(self, amount: int) -> None:
        """Gain the densest bytes. Each level below gives up its earliest for those freed above."""
        levels = self._levels
        freed = []
        while amount and levels:
            top = levels[-1]
            if top.value != self._run_value:
                self._gained += self._run_value * self._run_bytes
                self._run_value, self._run_bytes = top.value, 0
            expires, taken = part = top.take(amount)
            freed.append(part)
            amount -= taken
            self._run_bytes += taken
            self._size -= expires not in top.amounts
            if not top.amounts:
                del self._by_key[levels.pop().key]
        freed.sort()
        latest = freed[-1][0]
        for level in reversed(levels):
            if level.deadlines[0] < latest:
                self._size -= len(level.amounts)
                level.exchange(freed)
                self._size += len(level.amounts)
                latest = freed[-1][0]

    def _expire(self) -> None:
        now, soonest = self.slot, inf
        for level in self._levels[:]:
            deadlines = level.deadlines
            if deadlines[0] <= now:
                del level.amounts[heappop(deadlines)]
                self._size -= 1
                if not deadlines:
                    self._levels.remove(self._by_key.pop(level.key))
                    continue
            if deadlines[0] < soonest:
                soonest = deadlines[0]
        self._soonest = soonest

    def _close(self) -> None:
        """Nothing that came so far can matter again."""
        self._closed = self.weight
        self._admitted = self._gained = self._run_value = 0.0
        self._run_bytes, self._soonest, self._on_grid = 0, inf, False

    def _keep_to_limits(self) -> None:
        """Remember less, in ways that can only raise the bound."""
        levels = self._levels
        room = self._limit - len(self._left_out)
        while len(levels) > MOST_LEVELS or (self._size > room and self._size > 1):
            self.tight = False
            largest = max(levels, key=lambda level: len(level.amounts))
            if len(levels) <= MOST_LEVELS and len(largest.amounts) > 1:
                largest.merge_two()
                self._size -= 1
            else:
                lowest = self._by_key.pop(levels.pop(0).key)
                levels[0].absorb(lowest)
                self._count()

    def _count(self) -> None:
        self._size = sum(len(level.amounts) for level in self._levels)


def _cell(density: float) -> float:
    return floor(log(density) * _PER_LOG)


def reference_for(link: ByteLink | None, limit: float = inf) -> Optimum | Bound:
    """What schedulers on this link are held against. None is a slot link."""
    return Optimum(limit) if link is None else Bound(link, limit)
