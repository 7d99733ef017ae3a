"""The optimum and the upper bound, computed as the traffic streams past.

The value after slot t is the most weight that any schedule could have sent in slots 0 … t, knowing
all arrivals. It never falls, and once every deadline has passed it is that of the whole trace.

Two methods share the work. `Levels` is the quicker for ordinary traffic. When too many different
values are pending, `Hindsight` takes over until the backlog is gone.
"""

from abc import abstractmethod
from heapq import heapify, heappop, heappush
from math import inf
from typing import Literal, final

from switchd.core.errors import InputError
from switchd.core.link.bandwidth import Bandwidth
from switchd.core.link.kinds import Link, SlotLink
from switchd.core.link.supply import NEVER
from switchd.core.optimum.hindsight import Hindsight
from switchd.core.optimum.levels import Levels
from switchd.core.optimum.method import Method
from switchd.core.pace import Pace
from switchd.core.packet import Packet

MOST_WEIGHTS, MOST_DENSITIES = 256, 32  # For `Levels`.
MANY_ENTRIES, LEAST_PORTION = 256, 2048  # With more, a live bound sends its bytes in portions.

Kind = Literal["exact", "upper-bound", "lower-bound"]


class Reference:
    """The optimum or the bound. It remembers `limit` entries at most."""

    def __init__(self, link: Link, limit: float, most_levels: int) -> None:
        self.slot = 0
        self.up = True
        self.tight = True  # False once it has had to forget something.
        self.link, self._supply = link, link.supply()
        self._limit, self._most_levels = limit, most_levels
        self._method: Method = Levels(link.counts_bytes)
        self.pace = Pace()
        self._is_expiring = False  # Whether a turn ended while units were being expired.

    @property
    @abstractmethod
    def weight(self) -> float: ...

    @property
    @abstractmethod
    def kind(self) -> Kind: ...

    @abstractmethod
    def add(self, expires: int, weight: float, size: int) -> None:
        """Take a packet that arrives in the present slot. Its size includes the overhead."""

    @abstractmethod
    def play_until(self, slot: int) -> None:
        """Play every slot before this one."""

    @property
    def exact(self) -> bool:
        return self.kind == "exact"

    def __len__(self) -> int:
        return self._entries()

    def admit(self, packet: Packet) -> None:
        self.add(packet.expires, packet.weight, packet.size or 0)

    def run_until(self, slot: float | int) -> None:
        """Play every slot before this one; with infinity, until nothing is left."""
        self.play_until(NEVER if slot == inf else int(slot))

    def next_event(self) -> int | None:
        """Return the next slot that should be played on time, so that work does not pile up."""
        return None

    def set_up(self, up: bool) -> None:
        """Take the link up or down, from the present slot on."""
        self.up = bool(up)

    def set_bandwidth(self, bandwidth: Bandwidth) -> None:
        """Change the bandwidth, from the present slot on."""
        self.link = self.link.with_bandwidth(bandwidth)
        self._supply = self.link.supply(self.slot)

    def _expire(self) -> bool:
        """Let go of what expires as the present slot begins. False if the pace has stopped it."""
        method = self._method
        if self._is_expiring or (method.size and self.slot == method.soonest()):
            method.expire(self.slot, self.pace)
            self._is_expiring = self.pace.is_mid_slot
        return not self._is_expiring

    def _add_units(self, expires: int, value: float, amount: int) -> None:
        method = self._method
        method.add(self.slot, expires, value, amount)
        if isinstance(method, Levels) and len(method.levels) > self._most_levels:
            self._method = Hindsight()
            for level in method.levels:
                for deadline, units in [(level.first, level.amount), *sorted(level.later.items())]:
                    self._method.add(self.slot, deadline, level.value, units)

    def _keep_to_limit(self) -> None:
        while self._method.size and self._entries() > self._limit:
            self.tight = False
            self._forgotten(self._method.forget_some())

    def _entries(self) -> int:
        return self._method.size

    def _forgotten(self, weight: float) -> None:
        """Note that units worth this much have been forgotten."""


@final
class Optimum(Reference):
    """The exact optimum of a slot link. Once it has had to forget packets, it is a lower bound."""

    def __init__(self, limit: float = inf) -> None:
        super().__init__(SlotLink(), limit, MOST_WEIGHTS)
        self._gained = 0.0

    @property
    def weight(self) -> float:
        return self._gained

    @property
    def kind(self) -> Kind:
        return "exact" if self.tight else "lower-bound"

    def add(self, expires: int, weight: float, size: int) -> None:
        if expires > self.slot:
            self._add_units(expires, weight, 1)
            self._keep_to_limit()

    def next_event(self) -> int | None:
        return self.slot if self.up and self._method.size else None

    def play_until(self, slot: int) -> None:
        method = self._method
        self.pace.begin()
        if self._is_expiring and not self._expire():
            return
        while self.slot < slot and method.size:
            if self.up:
                for value, _ in method.send(1):
                    self._gained += value
                self.slot += 1
            else:
                if self.pace.must_stop():
                    return
                self.slot = min(slot, method.soonest())
            if not self._expire():
                return
        self._keep_to_limit()
        if not method.size and isinstance(method, Hindsight):
            self._method = Levels(rounds=False)
        if self.slot < slot < NEVER:
            self.slot = slot


@final
class Bound(Reference):
    """An upper bound for a byte link: the optimum if each byte could be sent and gained alone.

    A packet that could not finish even with the link to itself is left out. Bytes that have to be
    forgotten count as gained, so it stays an upper bound, though it may then be much too high.
    """

    def __init__(self, link: Link, limit: float = inf) -> None:
        super().__init__(link, limit, MOST_DENSITIES)
        self._left_out: list[tuple[int, int, float]] = []  # A heap of (expires, size, weight).
        # The gain of earlier busy periods; then what came in this one, and what was gained.
        self._closed = self._admitted = self._gained = 0.0
        # The latest bytes are summed apart, so that it does not matter how the slots were cut up.
        self._run_value, self._run_bytes = 0.0, 0
        self._sent = 0  # Of the bytes that were offered when the pace stopped it.

    def _entries(self) -> int:
        return self._method.size + len(self._left_out)

    @property
    def weight(self) -> float:
        gained = self._gained + self._run_value * self._run_bytes
        return self._closed + min(gained, self._admitted)

    @property
    def kind(self) -> Kind:
        return "upper-bound"

    def set_bandwidth(self, bandwidth: Bandwidth) -> None:
        super().set_bandwidth(bandwidth)
        waiting, self._left_out = self._left_out, []
        for expires, size, weight in waiting:  # Some of them may now be able to finish.
            if size > self._supply.before(expires):
                self._left_out.append((expires, size, weight))
            else:
                self._add_bytes(expires, size, weight)
        heapify(self._left_out)

    def add(self, expires: int, weight: float, size: int) -> None:
        if not size:
            raise InputError("a packet needs a size on a link with a bandwidth")
        if expires <= self.slot:
            return
        if size <= self._supply.before(expires) - self._supply.before(self.slot):
            self._add_bytes(expires, size, weight)
        elif len(self._left_out) < self._limit / 2:
            heappush(self._left_out, (expires, size, weight))
        else:
            self.tight = False
            self._add_bytes(expires, size, weight)
        self._keep_to_limit()

    def play_until(self, slot: int) -> None:
        supply, method = self._supply, self._method
        self.pace.begin()
        while (self.slot < slot or self._is_expiring) and method.size:
            if not self._is_expiring:
                stop = min(slot, method.soonest())
                if not self._send(supply.before(stop) - supply.before(self.slot) if self.up else 0):
                    return
                self.slot = stop
            if not self._expire():
                return
            if not method.size:
                self._close()
        while self._left_out and self._left_out[0][0] <= slot:
            heappop(self._left_out)
        self._keep_to_limit()  # Sending can split entries.
        if self.slot < slot < NEVER:
            self.slot = slot

    def _send(self, offered: int) -> bool:
        """Use these bytes of the link. False if the pace has stopped it."""
        method, most = self._method, offered
        if self.pace.is_turn_over is not None and method.size > MANY_ENTRIES:
            most = max(LEAST_PORTION, offered // MANY_ENTRIES)
        while not self.pace.must_stop():
            if portion := min(most, offered - self._sent):
                self._gain(method.send(portion))
                self._sent += portion
            if self._sent == offered or not method.size:
                self._sent = 0
                return True
        return False

    def _add_bytes(self, expires: int, size: int, weight: float) -> None:
        self._add_units(expires, max(weight / size, 5e-324), size)
        self._admitted += weight

    def _gain(self, gains: list[tuple[float, int]]) -> None:
        for value, amount in gains:
            if value != self._run_value:
                self._gained += self._run_value * self._run_bytes
                self._run_value, self._run_bytes = value, 0
            self._run_bytes += amount

    def _close(self) -> None:
        """End a busy period: nothing that came so far can matter again."""
        self._closed = self.weight
        self._admitted = self._gained = self._run_value = 0.0
        self._run_bytes, self._method = 0, Levels(rounds=True)

    def _forgotten(self, weight: float) -> None:
        self._gained += weight
        if not self._method.size:
            self._close()


def reference_for(link: Link, limit: float = inf) -> Reference:
    """Make the optimum or the bound, whichever suits this link."""
    return Bound(link, limit) if link.counts_bytes else Optimum(limit)
