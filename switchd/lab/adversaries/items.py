"""`collecting-items`: the game in the appendix of Jeż's paper, from Bienkowski et al.

The scheduler always faces a⁰ … a^(N−1), in that order. In each step the adversary collects aᵏ,
deletes a⁰ … aᵏ and issues them anew. If the scheduler took a later item, that is issued anew too,
and the adversary, whose own copy is still pending, saves it for the end.
"""

from math import fsum
from operator import mul

from switchd.lab.adversaries.expectation import Row
from switchd.lab.adversaries.outcome import Outcome
from switchd.lab.collecting_items import CollectingItems
from switchd.schedulers.mix_r import ratio_for

TRIAL_STEPS = 20


class _Game:
    def __init__(self, scheduler: str, n: int, k: int, seed: int) -> None:
        self.weights = [(1 + 1 / (n - 1)) ** j for j in range(n)]
        self.queue = CollectingItems(scheduler, seed=seed)
        for weight in self.weights:
            self.queue.insert(weight)
        self.k = k
        self.copies = [1] * n  # The adversary's pending items.
        self.adversary_gain = 0.0
        self._taken: list[int | None] = []

    def step(self) -> None:
        queue, k = self.queue, self.k
        taken = queue.collect()
        self._taken.append(taken)
        self.adversary_gain += self.weights[k]
        queue.delete_prefix(k if taken is not None and taken <= k else k + 1)
        for j in range(k + 1):
            queue.insert(self.weights[j], j)
        if taken is not None and taken > k:
            queue.insert(self.weights[taken], taken)
            self.copies[taken] += 1

    def finish(self) -> None:
        self.adversary_gain += fsum(map(mul, self.copies, self.weights))
        for _ in self.weights:
            self.queue.collect()

    def trace(self) -> list[Row]:
        """List each item with the deadline that it turned out to have."""
        k, weights = self.k, self.weights
        end = len(self._taken) + sum(self.copies)
        rows = [(0, weights[j], end + j) for j in range(k + 1, len(weights))]
        for slot, taken in enumerate(self._taken):
            rows += [(slot, weight, 1) for weight in weights[: k + 1]]
            if taken is not None and taken > k:
                rows.append((slot + 1, weights[taken], end + taken - slot - 1))
        return rows

    def trial_ratio(self) -> float:
        """Return the ratio of expected amortized gains in a short trial; exact if memoryless."""
        theirs = ours = 0.0
        for _ in range(TRIAL_STEPS):
            gains = list(map(mul, self.queue.probabilities(), self.weights))
            theirs += self.weights[self.k] + fsum(gains[self.k + 1 :])
            ours += fsum(gains)
            self.step()
        # Rounded, so that strategies which tie are not told apart by the last bit.
        return round(theirs / (ours or 1e-9), 9)


def collecting_items(scheduler: str, n: int, steps: int, seed: int) -> Outcome:
    best = max(range(n), key=lambda k: _Game(scheduler, n, k, seed).trial_ratio())
    game = _Game(scheduler, n, best, seed)
    for _ in range(steps):
        game.step()
    game.finish()
    gains = game.adversary_gain, game.queue.gain
    return Outcome(*gains, lambda: [game.trace()], ratio_for(n), "memoryless schedulers")
