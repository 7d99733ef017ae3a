from collections.abc import Callable
from typing import NamedTuple

from switchd.lab.adversaries.expectation import Row


class Outcome(NamedTuple):
    """A game's result. `bound` is the ratio that it forces on the schedulers in `holds_for`."""

    adversary_gain: float
    scheduler_gain: float
    traces: Callable[[], list[list[Row]]]  # What was released, in each way that the game went.
    bound: float
    holds_for: str
