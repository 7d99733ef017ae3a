"""The guard's credit: R times our gain, less a bound on the adversary's.

A *run* is a row of slots in which we send for certain. It has two bounds, and the lower is charged:
the sum of each slot's own, and U + H. U is the weight that we sent in the run and that has not yet
expired. H is the weight of the run's heaviest other packets, one for each of its slots.

For any price, H is at most that price for each slot, plus what each packet weighs above it. So
U + H is worked out only now and then, and is kept up at a fixed price in between.
"""

from bisect import bisect_left, insort
from heapq import heappop, heappush
from math import inf
from typing import final

from mypy_extensions import mypyc_attr

from switchd.core.guarantee import R
from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.queue.plan import weight_of

MOST_UNEXPIRED = 32_768  # Any more stay in U until the run ends, which only raises the bound.
LEAST_RUN = 32
# These two are multiples of the greatest weight in the run.
RESERVE = 4  # Below this, the guard looks for a pick that earns more.
RICH = 16  # Above this, the slots' own bounds are not worth their cost.
GROWTH = 3  # Of the goal, each time that the credit runs out.

# The accounts after one more slot: the credit, the sum of the slots' bounds, U + H, and its price.
Step = tuple[float, float, float, float]


def _grade(weight: float) -> float:
    """Raise a weight by 3% at most, so that there are few different ones to count."""
    spread = weight * 140737488355329.0  # Veltkamp's method, with 2⁴⁷ + 1, rounds to 6 bits.
    rounded = spread - (spread - weight)
    return rounded if rounded >= weight else rounded * 1.015625


@final
@mypyc_attr(serializable=True)
class Credit:
    def __init__(self) -> None:
        self.value = 0.0
        self._goal = 0.0  # What it saves up to when it has run out.
        self.is_saving = False
        self._grades: list[float] = []  # Ascending: the keys of `_others`.
        self._others: dict[float, int] = {}  # The pending packets, and the run's that are gone.
        self._gone: dict[float, int] = {}  # Dropped in the run, or sent in it and expired.
        self._next_slot = -1  # The slot in which the run would go on.
        self._begin()

    def _begin(self) -> None:
        for grade, count in self._gone.items():
            self._forget(grade, count)
        self._gone = {}
        self._funds, self._slots = self.value, 0
        self._unexpired: list[tuple[int, float]] = []  # A heap.
        self._u = self._slot_bounds = self._price = 0.0
        self._run_bound = inf

    def add(self, packet: Packet) -> None:
        weight = packet.weight
        grade, others = _grade(weight), self._others
        if grade in others:
            others[grade] += 1
        else:
            others[grade] = 1
            insort(self._grades, grade)
        if weight > self._price:
            self._run_bound += weight - self._price

    def drop(self, packet: Packet) -> None:
        grade = _grade(packet.weight)
        self._gone[grade] = self._gone.get(grade, 0) + 1

    def _forget(self, grade: float, count: int) -> None:
        if self._others[grade] > count:
            self._others[grade] -= count
        else:
            del self._others[grade], self._grades[bisect_left(self._grades, grade)]

    def is_low(self, step: Step) -> bool:
        return step[0] < RESERVE * self._grades[-1]

    def after(self, packet: Packet, buffer: Buffer) -> Step | None:
        """Return the accounts if this chain packet were sent for certain; None if it may not be."""
        weight, price, top = packet.weight, self._price, self._grades[-1]
        if buffer.slot == self._next_slot:
            funds, slot_bounds, slots = self._funds + R * weight, self._slot_bounds, self._slots
            run_bound = self._run_bound + price + (weight if weight < price else price)
        else:
            funds, slot_bounds, slots, run_bound = self.value + R * weight, 0.0, 0, inf
        if slot_bounds < inf:
            if self.value > RICH * top and not self.is_saving:
                slot_bounds = inf
            else:
                below = weight_of(buffer.heaviest_expiring(by=packet.expires - 1))
                slot_bounds += max(buffer.heaviest().weight, weight + below)
        least = self.value if self.is_saving else 0.0
        most = funds - least - RESERVE * top  # The bound that would leave nothing to wish for.
        is_due = slots in (16, 64) or not slots % 256 or (price > 0 and len(buffer) == 1)
        if (slots or slot_bounds == inf) and (is_due or (run_bound > most and slot_bounds > most)):
            run_bound, price = self._evaluate(weight, slots)
        credit = funds - (run_bound if run_bound < slot_bounds else slot_bounds)
        return (credit, slot_bounds, run_bound, price) if credit >= least else None

    def _evaluate(self, sent: float, slots: int) -> tuple[float, float]:
        """Work out U + H if this weight is sent after so many slots, and its price."""
        bound, own, free = sent + (self._u if slots else 0.0), _grade(sent), slots + 1
        for grade in reversed(self._grades):
            count = self._others[grade] - (grade == own)
            if count >= free:
                return bound + free * grade, grade
            bound += count * grade
            free -= count
        return bound, 0.0

    def send(self, packet: Packet, step: Step, buffer: Buffer) -> None:
        """Book a packet that is sent for certain, with the accounts that `after` gave for it."""
        if buffer.slot != self._next_slot:
            self._begin()
        self.value, self._slot_bounds, self._run_bound, self._price = step
        if self.is_saving:
            self.is_saving = self.value < self._goal
        weight, unexpired = packet.weight, self._unexpired
        self._funds += R * weight
        self._slots += 1
        self._next_slot = next_slot = buffer.slot + 1
        if packet.expires == next_slot:
            self.drop(packet)
            self._run_bound -= min(weight, self._price)
        else:
            self._u += weight
            self._forget(_grade(weight), 1)
            if len(unexpired) < MOST_UNEXPIRED:
                heappush(unexpired, (packet.expires, weight))
        if not self._slots % 4:
            self._expire(next_slot)
            # A new run finds a new price. This one is long enough to have paid for its ends.
            if self._slots >= LEAST_RUN + 8 * (len(unexpired) + len(buffer)):
                self._next_slot = -1

    def _expire(self, slot: int) -> None:
        """Move packets from U to the others; a few at a time, so that no slot is slow."""
        unexpired, others, gone = self._unexpired, self._others, self._gone
        for _ in range(64):
            if not unexpired or unexpired[0][0] > slot:
                return
            weight = heappop(unexpired)[1]
            self._u -= weight
            self._run_bound -= weight if weight < self._price else self._price
            if (grade := _grade(weight)) not in others:
                insort(self._grades, grade)
            others[grade] = others.get(grade, 0) + 1
            gone[grade] = gone.get(grade, 0) + 1

    def end_run(self, packet: Packet, earned: float, buffer: Buffer) -> None:
        """Book a packet that was not sent for certain, which ends the run."""
        self.value += earned
        top = buffer.heaviest().weight
        if not self.is_saving:
            self._goal = max(GROWTH * self._goal, top)
        self._goal = min(self._goal, top * len(buffer) / 2)
        self.is_saving = self.value < self._goal
        self._next_slot = -1
        self.drop(packet)
        self._begin()
