"""The games on 2-bounded input. Slot t releases a light (xₜ, 1) and a heavy (xₜ₊₁, 2)."""

from collections.abc import Callable, Iterator
from itertools import count, product
from math import fsum

from switchd.core.guarantee import PHI
from switchd.lab.adversaries.outcome import Outcome
from switchd.lab.adversaries.play import Play, Round, expectations
from switchd.lab.simulation import optimum


def _until_heavy(scheduler: str, x: list[float], answer: Callable[[Play], float]) -> Round:
    """Play until a heavy packet is sent, or else end with the packet (x[-1], 1).

    `answer` gives the adversary's gain.
    """
    slots = len(x) - 1

    def one_round(seed: int) -> Iterator[tuple[float, float, Play]]:
        for stop in range(slots + 1):
            play = Play(scheduler, seed * (slots + 1) + stop)
            for slot in range(min(stop + 1, slots)):
                play.pair(x[slot], x[slot + 1], sends_heavy=slot == stop)
            if play.probability:
                play.finish(x[-1] if stop == slots else None)
                yield play.probability, answer(play), play

    return one_round


def golden_weights(k: int, q: float) -> list[float]:
    x = [1.0, 1 / (q - 1)]
    while len(x) < k:
        x.append((q + 1) / (q - 1) * (x[-1] - x[-2]))
    return x


def golden_ratio(k: int) -> float:
    """Find the largest q under φ with x_K₋₁ = (q+1)·x_K₋₂."""

    def is_above(q: float) -> bool:
        *_, before, last = golden_weights(k, q)
        return last < (q + 1) * before

    # The roots crowd towards φ, and are about evenly spaced in √(φ − q).
    depths = (PHI - (i * 0.02 / k) ** 2 for i in count(1))
    low, high = next(q for q in depths if is_above(q) != is_above(PHI)), PHI
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if is_above(middle) == is_above(PHI) else (middle, high)
    return low


def golden(scheduler: str, n: int, steps: int, seed: int) -> Outcome:
    q = golden_ratio(n)
    game = _until_heavy(scheduler, golden_weights(n, q), lambda play: optimum(play.released))
    # It sees each draw and then schedules in hindsight, so chance is of no help against it.
    return Outcome(*expectations(game, steps, seed), q, "deterministic schedulers")


def adaptive(scheduler: str, n: int, steps: int, seed: int) -> Outcome:
    x = [2.0**t for t in range(n + 1)]

    def answer(play: Play) -> float:
        """Return the gain of an adversary that sends the packet less likely to be sent."""
        light_odds = play.light_odds
        sent = [x[slot + (p >= 0.5)] for slot, p in enumerate(light_odds)]
        more_is_left = light_odds[-1] < 0.5 or len(play.released) > 2 * len(sent)
        return fsum(sent) + more_is_left * x[len(sent)]

    gains = expectations(_until_heavy(scheduler, x, answer), steps, seed)
    return Outcome(*gains, (4 * n + 2) / (3 * n + 2), "every scheduler")


def oblivious(scheduler: str, n: int, steps: int, seed: int) -> Outcome:
    def one_round(seed: int) -> Iterator[tuple[float, float, Play]]:
        for length, ends_heavy in product(range(1, n + 2), (False, True)):
            play, slots = Play(scheduler, seed * (n + 2) + length), min(length, n)
            for slot in range(slots):
                play.pair(2.0**slot, 2.0 ** (slot + 1), ends_heavy if slot == slots - 1 else None)
            play.finish(2.0**n if length > n else None)
            yield 2.0**-slots * play.probability, optimum(play.released), play

    gains = expectations(one_round, steps, seed)
    return Outcome(*gains, (5 * n / 2 + 1) / (2 * n + 1), "every scheduler")
