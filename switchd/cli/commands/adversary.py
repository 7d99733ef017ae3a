from typing import Annotated

import typer

from switchd.cli.arguments import SchedulerSpec, Seed, option
from switchd.cli.output import Format, FormatOption, note, print_result


def command(
    name: Annotated[str, typer.Argument(help="collecting-items, golden, oblivious or adaptive.")],
    scheduler: SchedulerSpec = "mix-r",
    n: Annotated[
        int | None, option("N", "The game's size: 4 for collecting-items, else 10.")
    ] = None,
    steps: Annotated[int, option("N", "About how many slots to play.", min=1)] = 50_000,
    seed: Seed = 0,
    format: FormatOption = Format.TABLE,
) -> None:
    """Play a lower-bound game against a scheduler.

    As n grows the bounds tend to e/(e−1) for collecting-items, φ for golden, 5/4 for oblivious and
    4/3 for adaptive.
    """
    from switchd.lab.adversaries.games import play_game

    result = play_game(name, scheduler, n, steps, seed)
    shown = {key: value for key, value in result.items() if key not in ("steps", "seed")}
    print_result(format, result, [shown])
    if name == "golden":
        note(
            "this adversary sees each draw and then schedules in hindsight, so "
            "randomized guarantees do not cover it"
        )
