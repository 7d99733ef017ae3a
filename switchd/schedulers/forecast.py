"""What may come next, judged by what came after similar moments in the recent past.

The gain of a schedule is the integral over θ of how many packets of weight θ or more it sends. At
one such *level* weights no longer matter, and all that the future does to the pending packets is
to take slots from them. It takes the fewest early ones if its own packets go as late as they can.
So a *scenario* is, for each level, the slots that the arrivals after some past moment leave free.
"""

from collections import deque
from functools import cached_property
from heapq import heappop, heappush

import numpy as np

from switchd.schedulers.free_slots import Floats, Ints, free_slots, takers_of

MEMORY = 512  # Slots of history.
MOST_PACKETS = 2048  # In the history that is replayed.
HORIZON = 128  # Slots ahead that are replayed. Beyond, the mean rate stands in.
LEVELS = 8
SCENARIOS = 48
CONTEXT = 12  # Slots whose arrivals make two moments similar.
LONGEST_GAP = 64  # An idle stretch is remembered as this long at most.

_FADE = np.cumprod(np.full(CONTEXT, 0.8)) / 0.8  # How much each of those slots counts.


class History:
    """The arrivals of the latest slots, as (weight, lifespan). The last entry is still open."""

    def __init__(self) -> None:
        self.slots: deque[list[tuple[float, int]]] = deque([[]], MEMORY + 1)
        self.age = 0  # How many slots have been closed.
        self._slot: int | None = None

    def advance(self, slot: int) -> None:
        if self._slot is not None and slot > self._slot:
            gap = min(slot - self._slot, LONGEST_GAP)
            self.slots.extend([] for _ in range(gap))
            self.age += gap
        self._slot = slot if self._slot is None else max(slot, self._slot)

    def add(self, weight: float, lifespan: int) -> None:
        """Record an arrival. A slot keeps only its heaviest, as many as fit in the horizon."""
        heappush(arrivals := self.slots[-1], (weight, lifespan))
        if len(arrivals) > HORIZON:
            heappop(arrivals)

    def context(self) -> list[int]:
        """Count the packets that came in this slot, in the one before, and so on."""
        return [
            len(self.slots[-back]) if back <= len(self.slots) else 0
            for back in range(1, CONTEXT + 1)
        ]


class Forecast:
    """The history as a loop, replayed from each of its slots."""

    def __init__(self, history: History) -> None:
        self.age = history.age
        slots = list(history.slots)[:-1] or [[]]
        counts = np.array([len(arrivals) for arrivals in slots])
        length = max(1, int(np.count_nonzero(counts[::-1].cumsum() <= MOST_PACKETS)))
        slots, counts = slots[-length:], counts[-length:]
        weights = np.sort([weight for arrivals in slots for weight, _ in arrivals])
        # The packets heavier than this would have just filled the link.
        self.clearing_price = float(weights[-length - 1]) if len(weights) > length else 0.0
        self.edges, floors = _levels(weights, length)
        longest = max((lifespan for arrivals in slots for _, lifespan in arrivals), default=1)
        self.horizon = min(HORIZON, longest)
        self._slots, self._floors = slots, floors
        rates = (len(weights) - np.searchsorted(weights, floors)) / length
        self._free_rate = np.maximum(0, 1 - rates)
        self._contexts = np.sqrt(counts[(np.arange(length)[:, None] - np.arange(CONTEXT)) % length])
        self._staleness = np.arange(length, 0, -1) / MEMORY

    @cached_property
    def _free(self) -> Ints:
        """Replay the history. This is the costly part, and a long plan has no use for it."""
        length, horizon = len(self._slots), self.horizon
        packets = [
            (arrival, arrival + min(lifespan, horizon), float(weight))
            for arrival in range(length + 2 * horizon - 1, 0, -1)
            for weight, lifespan in self._slots[arrival % length]
        ]
        takers = [takers_of(packets, f, length + 3 * horizon) for f in self._floors.tolist()]
        return free_slots(takers, length, horizon).copy()

    def free_slots(self, context: list[int], thetas: Floats, spans: Ints) -> Ints:
        """Count the free slots among the next `span`, by [scenario, θ, span]."""
        distance = ((self._contexts - np.sqrt(context)) ** 2 * _FADE).sum(axis=1)
        nearest = np.argsort(distance + self._staleness, kind="stable")[:SCENARIOS]
        free = self._free[nearest][:, :, np.minimum(spans, self.horizon)]
        if spans[-1] > self.horizon:
            beyond = np.clip(spans - self.horizon, 0, 10_000)
            free += (self._free_rate[:, None] * beyond).astype(np.int16)
        return free[:, self.edges.searchsorted(thetas)]


def _levels(weights: Floats, slots: int) -> tuple[Floats, Floats]:
    """Return the levels' edges and floors.

    Level k stands for each θ up to edges[k], and holds the packets of floors[k] or more.
    """
    distinct = np.unique(weights)
    if len(distinct) <= LEVELS:
        return distinct, np.append(distinct, np.inf)
    # Far down in an overload every slot is taken, so the levels go where they differ.
    top = weights[-2 * slots :]
    places = np.linspace(0, len(top) - 1, 2 * LEVELS + 1).astype(int)
    return top[places[2::2]], np.append(top[places[1::2]], np.inf)
