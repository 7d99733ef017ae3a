"""Playing a game whose course depends on the scheduler's draws.

Weights grow fast, so rare long games carry much of the expectation and plain sampling would hardly
converge. Instead each length of game is played and weighted by its probability, and a slot counts
the scheduler's expected gain. That is exact for a memoryless scheduler; for others, the draws
that are not steered are sampled.
"""

from collections.abc import Callable, Iterator
from itertools import count
from math import fsum
from random import Random
from typing import Any

from switchd.core.errors import SchedulerError
from switchd.core.packet import Packet
from switchd.core.port.port import Port
from switchd.lab.adversaries.expectation import OWN_DRAWS, Odds, Row, steered
from switchd.lab.estimates import mean
from switchd.schedulers.registry import create_scheduler


class Play:
    """One play of a game, with the scheduler's gain and all that was released."""

    def __init__(self, scheduler: str, seed: int) -> None:
        self.port = Port(steered(create_scheduler(scheduler), self._steer), seed=seed)
        self.released: list[Row] = []
        self.gain = 0.0
        self.was_random = False
        self.probability = 1.0  # That the steered draws would have come out so.
        self.light_odds: list[float] = []  # In each slot, the chance of sending a light packet.
        self._heavy: Packet | None = None
        self._sends_heavy: bool | None = None

    def release(self, weight: float, deadline: int) -> Packet:
        self.released.append((self.port.slot, weight, deadline))
        return self.port.admit(weight, deadline)

    def pair(self, light: float, heavy: float, sends_heavy: bool | None) -> None:
        self.release(light, 1)
        self.offer(heavy, sends_heavy)

    def offer(self, heavy: float, sends_heavy: bool | None) -> None:
        """Release a packet that could wait, and play the slot. `sends_heavy` may force the pick."""
        self._heavy, self._sends_heavy = self.release(heavy, 2), sends_heavy
        if self.port.decision() != self.port.decision():
            raise SchedulerError(OWN_DRAWS)
        self.light_odds.append(0.0)
        self.port.step()
        self._heavy = self._sends_heavy = None

    def finish(self, last: float | None) -> None:
        if last is not None:
            self.release(last, 1)
        self.port.drain()

    def _steer(self, odds: Odds, drawn: Any, random: Random) -> Any:
        if all(choice is None or isinstance(choice, Packet) for choice in odds):  # Not a drop.
            self.was_random |= len(odds) > 1
            odds = self._allowed(odds)
            expected = fsum(packet.weight * p for packet, p in odds.items() if packet is not None)
            self.gain += expected / fsum(odds.values())
        return drawn if drawn in odds else random.choices(list(odds), list(odds.values()))[0]

    def _allowed(self, odds: Odds) -> Odds:
        if (heavy := self._heavy) is not None:
            self.light_odds[-1] = fsum(p for q, p in odds.items() if q not in (heavy, None))
        if self._sends_heavy is None:
            return odds
        allowed = {q: p for q, p in odds.items() if (q is heavy) == self._sends_heavy}
        self.probability *= fsum(allowed.values())
        return allowed or odds


Round = Callable[[int], Iterator[tuple[float, float, Play]]]


def expectations(
    one_round: Round, steps: int, seed: int
) -> tuple[float, float, Callable[[], list[list[Row]]]]:
    """Repeat a round of (probability, adversary's gain, play) for about `steps` slots."""
    theirs, ours = [], []
    traces: dict[tuple[Row, ...], None] = {}
    for number in count():
        plays = list(one_round(seed + number))
        was_random = any(play.was_random for *_, play in plays)
        theirs.append(fsum(p * gain for p, gain, _ in plays))
        ours.append(fsum(p * play.gain for p, _, play in plays))
        traces |= {tuple(play.released): None for p, _, play in plays if p}
        steps -= sum(play.port.slot for *_, play in plays)
        if steps <= 0 or not was_random:
            break
    return mean(theirs), mean(ours), lambda: [list(trace) for trace in traces]
