"""Looking for the input on which a scheduler does worst, by simulated annealing with restarts.

The input is fixed before the scheduler draws, so this adversary is oblivious. What it finds is a
lower bound on the scheduler's ratio. Finding nothing proves nothing.
"""

from collections.abc import Callable
from math import log
from random import Random
from typing import Any, NamedTuple

from switchd.core.guarantee import share_and_ratio
from switchd.lab.adversaries.expectation import Evaluator, Expectation, Row
from switchd.lab.adversaries.inputs import Inputs, trace_of
from switchd.lab.simulation import optimum
from switchd.schedulers.registry import create_scheduler, scheduler_factory

ROUNDS = 8  # The last two go on from the best input so far.
HEAT = 0.03  # A round's first temperature, in the logarithm of the ratio.
MOST_PATHS = 32  # Ways for the draws to fall that are followed while searching.
FINAL_PATHS, FINAL_RUNS = 2000, 400
ROUNDING = 1e-9


class _Found(NamedTuple):
    score: float  # The logarithm of the ratio.
    is_exact: bool
    rows: list[Row]


class _Search:
    def __init__(self, scheduler: str, inputs: Inputs, seed: int) -> None:
        self.evaluator = Evaluator(scheduler_factory(scheduler))
        self._inputs = inputs
        self._random = Random(f"search/{seed}")
        self.tried = 0
        # Sampled scores are kept apart, since the best of them is mostly luck.
        self.best: dict[bool, _Found] = {}

    def judge(self, rows: list[Row]) -> _Found:
        self.tried += 1
        exact = self.evaluator.exact(rows, MOST_PATHS)
        seed = self._random.getrandbits(32)
        gain = (exact or self.evaluator.sampled(rows, range(seed, seed + MOST_PATHS))).gain
        found = _Found(log(optimum(trace_of(rows)) / max(gain, 1e-3)), exact is not None, rows)
        if found.score > self.best.setdefault(found.is_exact, found).score + ROUNDING:
            self.best[found.is_exact] = found
        return found

    def round(self, number: int, until: int, progress: Callable[[int], None]) -> None:
        inputs, random, evaluator = self._inputs, self._random, self.evaluator
        if number >= ROUNDS - 2 and self.best:
            current = self.best.get(True) or self.best[False]
            heat, most = HEAT / (3 if number < ROUNDS - 1 else 100), inputs.packets
        else:  # Small inputs are quick to play, and often enough.
            current = self.judge(inputs.first(random))
            heat, most = HEAT, max(4, inputs.packets >> (2 - number % 3))
        start = evaluator.steps
        while evaluator.steps < until:
            evaluator.steps += 1  # So that a class of one input ends too.
            if (rows := inputs.near(current.rows, most, random)) == current.rows:
                continue
            temperature = heat * 0.01 ** ((evaluator.steps - start) / (until - start))
            found = self.judge(rows)
            # Packets that change nothing would soon fill every place.
            cost = 0.2 * temperature * (len(rows) - len(current.rows))
            if not found.is_exact:
                cost += HEAT
            if found.score - current.score - cost >= temperature * log(1 - random.random()):
                current = found
            progress(min(evaluator.steps, until))

    def simplified(self, found: _Found) -> list[Row]:
        """Remove the packets that the ratio does not need."""
        rows = found.rows
        parts = [rows[:end] for end in range(len(rows))] + [rows[i:] for i in range(len(rows))]
        for part in sorted(parts, key=len) if found.is_exact else ():
            if same := self._as_bad(part, found):
                rows = same
                break
        for index in reversed(range(len(rows) if found.is_exact else 0)):
            rows = self._as_bad(rows[:index] + rows[index + 1 :], found) or rows
        return rows

    def _as_bad(self, rows: list[Row], found: _Found) -> list[Row] | None:
        trial = self.judge(tidy) if (tidy := self._inputs.tidy(rows)) else None
        return tidy if trial and trial.is_exact and trial.score >= found.score - 1e-5 else None


def search(
    scheduler: str,
    inputs: Inputs,
    steps: int,
    seed: int,
    progress: Callable[[int], None] = lambda steps: None,
) -> dict[str, Any]:
    """Play about `steps` slots in all, and report the worst input that was met."""
    run = _Search(scheduler, inputs, seed)
    for number in range(ROUNDS):
        run.round(number, steps * (number + 1) // ROUNDS, progress)
    finalists = [run.simplified(found) for found in list(run.best.values())]
    rows, result = worst_of(scheduler, finalists)
    kind = trace_of(rows).input_class()
    stated = create_scheduler(scheduler).guarantees
    guarantee = min((g.ratio for g in stated if g.inputs.includes(kind)), default=None)
    # Even the most that it could have gained falls short.
    most_gain = (result["gain_interval"] or [result["scheduler_gain"]])[-1] * (1 + ROUNDING)
    return {"adversary": "search", "scheduler": scheduler, "class": str(inputs.kind)} | {
        **result,
        "guarantee": guarantee,
        "broken": guarantee is not None and result["adversary_gain"] > guarantee * most_gain,
        "tried": run.tried,
        "steps": steps,
        "seed": seed,
        "packets": rows,
    }


def worst_of(scheduler: str, candidates: list[list[Row]]) -> tuple[list[Row], dict[str, Any]]:
    """Return the trace with the scheduler's least share of the optimum, and its figures."""
    evaluator = Evaluator(scheduler_factory(scheduler))

    def measure(rows: list[Row]) -> tuple[Expectation, float, list[Row]]:
        scale = max(1, len(rows) * len(candidates) // 20)  # Long inputs get fewer runs.
        runs = max(2, FINAL_RUNS // scale)
        expected = evaluator.confirmed(rows, max(1, FINAL_PATHS // scale), runs)
        return expected, optimum(trace_of(rows)), rows

    def share(result: tuple[Expectation, float, list[Row]]) -> float:
        """Return the share, with a sampled gain at its highest so that luck cannot win."""
        expected, best, _ = result
        return (expected.interval[1] if expected.interval else expected.gain) / best

    expected, best, rows = min(map(measure, candidates), key=share)
    return rows, {
        "ratio": share_and_ratio(expected.gain, best)[1],
        "adversary_gain": best,
        "scheduler_gain": expected.gain,
        "exact": expected.interval is None,
        "gain_interval": expected.interval and list(expected.interval),
    }
