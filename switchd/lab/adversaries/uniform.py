"""`two-uniform`: the game that holds a deterministic rule to a ratio q when every deadline is 2.

It begins with two packets of weight 1. A round is three slots. Each of the first two offers one
packet, so heavy that sending it at once leaves the ratio at exactly q, and then the game stops. The
third brings two more of the last weight. A rule that always waits is at q after the last round.
"""

from collections.abc import Iterator

from switchd.lab.adversaries.expectation import Row
from switchd.lab.adversaries.outcome import Outcome
from switchd.lab.adversaries.play import Play, expectations
from switchd.lab.simulation import optimum
from switchd.schedulers.switch import RATIO


def offers(q: float, rounds: int) -> list[float] | None:
    """List the weights on offer, two to a round; None if so many rounds do not force q."""
    rows: list[Row] = [(0, 1.0, 2)] * 2
    gain = held = 1.0  # Of a rule that always waits: what it has sent, and what it keeps.
    weights = []
    for first in range(1, 3 * rounds, 3):
        for slot in (first, first + 1):
            weights.append(weight := (optimum(rows) - q * gain) / (q - 1))
            rows.append((slot, weight, 2))
            gain, held = gain + held, weight
        rows += [(first + 2, held, 2)] * 2
        gain += held
        if optimum(rows) >= q * (gain + held):
            return weights
    return None


def forced_ratio(rounds: int) -> float:
    low, high = 1.3, RATIO
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if offers(middle, rounds) else (low, middle)
    return low


def two_uniform(scheduler: str, n: int, steps: int, seed: int) -> Outcome:
    q = forced_ratio(n)
    weights = offers(q, n) or []

    def one_round(seed: int) -> Iterator[tuple[float, float, Play]]:
        for stop in range(len(weights) + 1):
            play = Play(scheduler, seed * (len(weights) + 1) + stop)
            _two(play, 1.0)
            for index, weight in enumerate(weights[: stop + 1]):
                play.offer(weight, sends_heavy=index == stop)
                if index % 2 and index != stop:
                    _two(play, weight)
            if play.probability:
                play.finish(None)
                yield play.probability, optimum(play.released), play

    return Outcome(*expectations(one_round, steps, seed), q, "deterministic schedulers")


def _two(play: Play, weight: float) -> None:
    play.release(weight, 2)
    play.offer(weight, sends_heavy=None)
