"""A fair share of the event loop, for work that could go on without end."""

from time import monotonic

SHORTEST_TURN, LONGEST_TURN = 0.004, 0.2

_time_in_turns = 0.0  # The seconds that all turns have taken so far.


class Turns:
    """Entering gives the time to stop at. Work that was cut short gets as long as it then waited.

    Time in any turn is no waiting, or two of these would drive each other to the longest.
    """

    def __init__(self) -> None:
        self._cut_short_at: float | None = None  # In the time outside of turns.

    def __enter__(self) -> float:
        self._start, self._before = monotonic(), _time_in_turns
        outside = self._start - _time_in_turns
        waited = 0 if self._cut_short_at is None else outside - self._cut_short_at
        self._stop = self._start + min(max(waited, SHORTEST_TURN), LONGEST_TURN)
        return self._stop

    def __exit__(self, *error: object) -> None:
        global _time_in_turns
        now = monotonic()
        _time_in_turns = self._before + now - self._start  # One inside another counts once.
        self._cut_short_at = now - _time_in_turns if now > self._stop else None
