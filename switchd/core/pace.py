"""Lets the work of one slot, of which there can be any amount, be spread over a driver's turns."""

from collections.abc import Callable
from typing import Final, final

from mypy_extensions import mypyc_attr

STEPS: Final = 32  # Such as picks and drops, between two calls of `is_turn_over`.


@final
@mypyc_attr(serializable=True)
class Pace:
    """Counts the steps of a slot, and stops the work when the driver's turn is over.

    If a driver sets `is_turn_over`, `run_until` may return with `is_mid_slot` set. The port can
    then be read, but not changed until further calls have finished the slot.
    """

    def __init__(self) -> None:
        self.is_turn_over: Callable[[], bool] | None = None
        self.is_mid_slot = False
        self.steps = 0

    def begin(self) -> None:
        self.is_mid_slot, self.steps = False, 0

    def must_stop(self) -> bool:
        """Count a step that is about to be taken. True if it has to wait for the next turn."""
        self.steps += 1
        if self.steps > STEPS and self.is_turn_over is not None and not self.is_mid_slot:
            self.steps, self.is_mid_slot = 0, self.is_turn_over()
        return self.is_mid_slot
