"""A fair share of the event loop, for work that could go on without end."""

from time import monotonic

SHORTEST_TURN, LONGEST_TURN = 0.004, 0.03


class Turns:
    """Entering gives the time to stop at: a turn is as long as the wait for it, in bounds."""

    def __init__(self) -> None:
        self._last_end = monotonic()

    def __enter__(self) -> float:
        start = monotonic()
        return start + min(max(start - self._last_end, SHORTEST_TURN), LONGEST_TURN)

    def __exit__(self, *error: object) -> None:
        self._last_end = monotonic()
