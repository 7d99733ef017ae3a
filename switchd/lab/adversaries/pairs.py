"""The games on 2-bounded input. Slot t releases a light (xₜ, 1) and a heavy (xₜ₊₁, 2).

Weights double, so rare long games carry much of the expectation and plain sampling would hardly
converge. Instead each length of game is played and weighted by its probability, and a slot counts
the scheduler's expected gain. That is exact for a memoryless scheduler; for others, the draws
that are not steered are sampled.
"""

from collections.abc import Callable, Iterator
from itertools import count, product
from math import fsum
from random import Random

from switchd.core.buffer import Buffer
from switchd.core.errors import SchedulerError
from switchd.core.guarantee import PHI
from switchd.core.packet import Packet
from switchd.core.port import Port
from switchd.core.scheduler import Scheduler
from switchd.lab.adversaries.outcome import Outcome
from switchd.lab.estimates import mean
from switchd.lab.simulation import optimum
from switchd.schedulers.registry import create_scheduler

Odds = dict[Packet | None, float]


class _Steered(Scheduler):
    """A scheduler whose draw is made to come out among `allowed`."""

    def __init__(self, inner: Scheduler) -> None:
        self._inner = inner
        self.allowed: Odds = {}
        self.choose, self.admitted = inner.choose, inner.admitted  # type: ignore[method-assign]
        self.decided, self.dropped = inner.decided, inner.dropped  # type: ignore[method-assign]

    def draw(self, buffer: Buffer, random: Random) -> Packet | None:
        packet = self._inner.draw(buffer, random)
        if packet in self.allowed:
            return packet
        return random.choices(list(self.allowed), list(self.allowed.values()))[0]


class _Table:
    """One play, with the scheduler's gain and all that was released."""

    def __init__(self, scheduler: str, seed: int) -> None:
        self._steered = _Steered(create_scheduler(scheduler))
        self.port = Port(self._steered, seed=seed)
        self.released: list[tuple[int, float, int]] = []
        self.gain = 0.0
        self.was_random = False
        self.probability = 1.0  # That the steered draws would have come out so.
        self.light_odds: list[float] = []  # In each slot, the chance of sending a light packet.

    def pair(self, light: float, heavy: float, sends_heavy: bool | None) -> None:
        """Release a pair and play the slot, steering it unless `sends_heavy` is None."""
        self._release(light, 1)
        packet = self._release(heavy, 2)
        odds = self.port.decision()
        if odds != self.port.decision():
            raise SchedulerError("the scheduler draws by itself; choose must return probabilities")
        self.light_odds.append(fsum(p for q, p in odds.items() if q not in (packet, None)))
        if sends_heavy is not None:
            odds = {q: p for q, p in odds.items() if (q is packet) == sends_heavy}
            self.probability *= fsum(odds.values())
        self._play(odds)

    def _release(self, weight: float, deadline: int) -> Packet:
        self.released.append((self.port.slot, weight, deadline))
        return self.port.admit(weight, deadline)

    def _play(self, allowed: Odds | None = None) -> None:
        odds = self.port.decision()
        self.was_random |= len(odds) > 1
        self._steered.allowed = odds = allowed or odds
        expected = fsum(packet.weight * p for packet, p in odds.items() if packet is not None)
        self.gain += expected / fsum(odds.values())
        self.port.step()

    def finish(self, last: float | None) -> None:
        if last is not None:
            self._release(last, 1)
        while len(self.port.buffer):
            self._play()


_Answer = Callable[[_Table], float]  # The adversary's gain.
_Round = Callable[[int], Iterator[tuple[float, float, _Table]]]


def _expectations(one_round: _Round, steps: int, seed: int) -> tuple[float, float]:
    """Repeat a round of (probability, adversary's gain, table) for about `steps` slots."""
    theirs, ours = [], []
    for number in count():
        plays = list(one_round(seed + number))
        was_random = any(table.was_random for *_, table in plays)
        theirs.append(fsum(p * gain for p, gain, _ in plays))
        ours.append(fsum(p * table.gain for p, _, table in plays))
        steps -= sum(table.port.slot for *_, table in plays)
        if steps <= 0 or not was_random:
            break
    return mean(theirs), mean(ours)


def _until_heavy(scheduler: str, x: list[float], answer: _Answer) -> _Round:
    """The game that stops once a heavy packet is sent, and otherwise ends with (x[-1], 1)."""
    slots = len(x) - 1

    def one_round(seed: int) -> Iterator[tuple[float, float, _Table]]:
        for stop in range(slots + 1):
            table = _Table(scheduler, seed * (slots + 1) + stop)
            for slot in range(min(stop + 1, slots)):
                table.pair(x[slot], x[slot + 1], sends_heavy=slot == stop)
            if table.probability:
                table.finish(x[-1] if stop == slots else None)
                yield table.probability, answer(table), table

    return one_round


def golden_weights(k: int, q: float) -> list[float]:
    x = [1.0, 1 / (q - 1)]
    while len(x) < k:
        x.append((q + 1) / (q - 1) * (x[-1] - x[-2]))
    return x


def golden_ratio(k: int) -> float:
    """The largest q under φ with x_K₋₁ = (q+1)·x_K₋₂."""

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
    game = _until_heavy(scheduler, golden_weights(n, q), lambda table: optimum(table.released))
    # It sees each draw and then schedules in hindsight, so chance is of no help against it.
    return Outcome(*_expectations(game, steps, seed), q, "deterministic schedulers")


def adaptive(scheduler: str, n: int, steps: int, seed: int) -> Outcome:
    x = [2.0**t for t in range(n + 1)]

    def answer(table: _Table) -> float:
        """It sends the heavy packet when the scheduler is likely to send the light one."""
        light_odds = table.light_odds
        sent = [x[slot + (p >= 0.5)] for slot, p in enumerate(light_odds)]
        more_is_left = light_odds[-1] < 0.5 or len(table.released) > 2 * len(sent)
        return fsum(sent) + more_is_left * x[len(sent)]

    gains = _expectations(_until_heavy(scheduler, x, answer), steps, seed)
    return Outcome(*gains, (4 * n + 2) / (3 * n + 2), "every scheduler")


def oblivious(scheduler: str, n: int, steps: int, seed: int) -> Outcome:
    def one_round(seed: int) -> Iterator[tuple[float, float, _Table]]:
        for length, ends_heavy in product(range(1, n + 2), (False, True)):
            table, slots = _Table(scheduler, seed * (n + 2) + length), min(length, n)
            for slot in range(slots):
                table.pair(2.0**slot, 2.0 ** (slot + 1), ends_heavy if slot == slots - 1 else None)
            table.finish(2.0**n if length > n else None)
            yield 2.0**-slots * table.probability, optimum(table.released), table

    gains = _expectations(one_round, steps, seed)
    return Outcome(*gains, (5 * n / 2 + 1) / (2 * n + 1), "every scheduler")
