from collections.abc import Callable
from typing import NamedTuple

from switchd.lab.adversaries.expectation import Row


class Outcome(NamedTuple):
    """The two sides' gains, and the ratio to which the game holds the schedulers `holds_for`."""

    adversary_gain: float
    scheduler_gain: float
    traces: Callable[[], list[list[Row]]]  # What was released, in each way that the game went.
    bound: float
    holds_for: str
