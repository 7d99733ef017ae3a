from typing import NamedTuple


class Outcome(NamedTuple):
    """The two sides' gains, and the ratio to which the game holds the schedulers `holds_for`."""

    adversary_gain: float
    scheduler_gain: float
    bound: float
    holds_for: str
