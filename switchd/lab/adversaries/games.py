"""The games by name."""

from collections.abc import Callable
from typing import Any, NamedTuple

from switchd.core.errors import InputError, unknown
from switchd.core.guarantee import share_and_ratio
from switchd.lab.adversaries import items, pairs, uniform
from switchd.lab.adversaries.outcome import Outcome
from switchd.lab.adversaries.search import worst_of


class Game(NamedTuple):
    play: Callable[[str, int, int, int], Outcome]
    usual_n: int
    sizes: range  # The pairs' weights grow like 2ⁿ, and must stay under the limit on weight.


GAMES = {
    "collecting-items": Game(items.collecting_items, 4, range(2, 201)),
    "golden": Game(pairs.golden, 10, range(2, 81)),
    "oblivious": Game(pairs.oblivious, 10, range(1, 81)),
    "adaptive": Game(pairs.adaptive, 10, range(1, 81)),
    "two-uniform": Game(uniform.two_uniform, 10, range(1, 21)),
}


def play_game(
    name: str, scheduler: str, n: int | None, steps: int, seed: int, *, with_trace: bool = False
) -> dict[str, Any]:
    """Play a game by name. `with_trace` adds its input that is worst for the scheduler."""
    if (game := GAMES.get(name)) is None:
        raise InputError(unknown("adversary", name, [*GAMES, "search"]))
    n = game.usual_n if n is None else n
    if n not in game.sizes:
        raise InputError(f"--n must be from {game.sizes[0]} to {game.sizes[-1]} for {name}")
    outcome = game.play(scheduler, n, steps, seed)
    _, ratio = share_and_ratio(outcome.scheduler_gain, outcome.adversary_gain)
    result = {"adversary": name, "scheduler": scheduler, "n": n, "ratio": ratio} | {
        "bound": outcome.bound,
        "adversary_gain": outcome.adversary_gain,
        "scheduler_gain": outcome.scheduler_gain,
        "holds_for": outcome.holds_for,
        "steps": steps,
        "seed": seed,
    }
    if with_trace:
        result["packets"], result["trace"] = worst_of(scheduler, outcome.traces())
    return result
