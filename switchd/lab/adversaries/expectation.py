"""A scheduler's expected gain on a fixed input: exact, by following every draw, or sampled."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from math import fsum
from random import Random
from typing import Any, NamedTuple

from switchd.core.errors import SchedulerError
from switchd.core.port.port import Port
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Scheduler, distribution
from switchd.lab.estimates import mean, mean_interval

Row = tuple[int, float, int]  # Arrival, weight and deadline.
Odds = dict[Any, float]  # A scheduler's choices, with their probabilities.

OWN_DRAWS = "the scheduler draws by itself; choose must return probabilities"


class Steered(Scheduler):
    """A scheduler whose draws are made by `steer`, given its choices and what it drew itself."""

    def __init__(self, inner: Scheduler, steer: Callable[[Odds, Any, Random], Any]) -> None:
        self._inner, self._steer = inner, steer
        self._has_own_draw = type(inner).draw is not Scheduler.draw
        self.drops = inner.drops
        self.choose, self.admitted = inner.choose, inner.admitted  # type: ignore[method-assign]
        self.decided, self.dropped = inner.decided, inner.dropped  # type: ignore[method-assign]

    def draw(self, buffer: Buffer, random: Random) -> Any:
        odds = distribution(choice := self._inner.choose(buffer), buffer)
        is_plain = not self._has_own_draw and not isinstance(choice, Mapping)
        drawn = choice if is_plain else self._inner.draw(buffer, random)
        return self._steer(odds, drawn, random)


def steered(inner: Scheduler, steer: Callable[[Odds, Any, Random], Any]) -> Steered:
    """Wrap a scheduler so that `steer` draws for it. It keeps its name, for error messages."""
    return _steered_class(type(inner).__name__)(inner, steer)


@cache
def _steered_class(name: str) -> type[Steered]:
    return type(name, (Steered,), {})


class Expectation(NamedTuple):
    gain: float
    interval: tuple[float, float] | None = None  # At 95%, if the gain was sampled.


class Evaluator:
    """Plays inputs, sorted by arrival, on fresh schedulers. `steps` counts the work done so far."""

    def __init__(self, make: Callable[[], Scheduler]) -> None:
        self._make = make
        self.steps = 0

    def exact(self, rows: Sequence[Row], most_paths: int) -> Expectation | None:
        """Return the exact expectation; None if the draws can fall in over `most_paths` ways."""
        waiting: list[list[int]] = [[]]
        terms: list[float] = []
        while waiting:
            if len(terms) + len(waiting) > most_paths:
                return None
            terms.append(self._follow(rows, waiting.pop(), waiting))
        return Expectation(fsum(terms))

    def _follow(self, rows: Sequence[Row], path: list[int], others: list[list[int]]) -> float:
        """Play the draws of `path`, then first choices. Returns probability times gain."""
        depth, probability = 0, 1.0

        def steer(odds: Odds, drawn: Any, random: Random) -> Any:
            nonlocal depth, probability
            if len(odds) == 1:
                return next(iter(odds))
            if depth == len(path):
                others.extend([*path, index] for index in range(1, len(odds)))
                path.append(0)
            if path[depth] >= len(odds):
                raise SchedulerError(OWN_DRAWS)
            choice = list(odds)[path[depth]]
            depth += 1
            probability *= odds[choice]
            return choice

        gain = self._play(rows, Port(steered(self._make(), steer)))
        return probability * gain

    def sampled(self, rows: Sequence[Row], seeds: range) -> Expectation:
        """Estimate the expectation from runs on ordinary ports, as `compare` would."""
        gains = [self._play(rows, Port(self._make(), seed=seed)) for seed in seeds]
        return Expectation(mean(gains), mean_interval(gains))

    def confirmed(self, rows: Sequence[Row], most_paths: int, runs: int) -> Expectation:
        """Return the exact expectation if ordinary runs bear it out, and else their estimate.

        They do not if the rule has a source of chance, or a memory of its draws, that `choose` and
        `decided` do not show.
        """
        exact = self.exact(rows, most_paths)
        sampled = self.sampled(rows, range(runs))
        if exact is None or sampled.interval is None:
            return sampled
        # Wide, since a rare draw may be missing from the sample altogether.
        margin = sampled.interval[1] - sampled.interval[0] + 8 * exact.gain / runs
        return exact if abs(exact.gain - sampled.gain) <= margin else sampled

    def _play(self, rows: Sequence[Row], port: Port) -> float:
        gains: list[float] = []
        port.on_transmit = lambda packet, slot: gains.append(packet.weight)
        for arrival, weight, deadline in rows:
            port.run_until(arrival)
            port.admit(weight, deadline)
        port.drain()
        self.steps += port.slot + 1
        return fsum(gains)
