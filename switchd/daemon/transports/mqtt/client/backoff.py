"""How long a try at connecting may take, and how long to wait before the next."""

import random
from typing import Literal

from switchd.protocol.broker import ANSWER_SECONDS

Failure = Literal["unreachable", "lost", "busy", "refused"]

# The first wait and the longest, in seconds. A try that reaches nobody costs a few bytes, and one
# that is refused may cost a whole TLS handshake.
WAITS: dict[Failure, tuple[float, float]] = {
    "unreachable": (0.1, 5),
    "lost": (0.1, 30),
    "busy": (1, 30),
    "refused": (4, 300),
}
EARLY_SECONDS, EARLY_WAIT = 60, 1.0  # Most outages are short, so at first the waits are too.
LONG_TIMEOUT = 45.0  # A round trip of 30 s, and a margin.
LONGEST_TIMEOUT = 180.0  # A TLS handshake at 100 bytes a second.


class Backoff:
    """Gives timeouts and waits. They are longer if `is_far`, since any path may lie between."""

    def __init__(self, is_far: bool, now: float) -> None:
        self._is_far = is_far
        self._outage_began = now
        self._last_waits: dict[Failure, float] = {}
        self._usual_timeout: float | None = None
        self._timeouts = 0
        self._needs_longest = False

    def timeout(self) -> float:
        """Return the seconds that each step of the next try may take.

        TCP repeats its request ever more rarely, so short tries find a path that has come back
        sooner. Every third is long, in case the path has grown longer.
        """
        if not self._is_far:
            return ANSWER_SECONDS
        if self._usual_timeout is not None and self._timeouts % 3 != 2:
            return self._usual_timeout
        return LONGEST_TIMEOUT if self._needs_longest else LONG_TIMEOUT

    def timed_out(self, was_reached: bool) -> None:
        """Note a try that took too long, and whether TCP had got through."""
        if self.timeout() >= LONG_TIMEOUT:
            self._needs_longest = was_reached and not self._needs_longest
        self._timeouts += 1

    def connected(self, took: float) -> None:
        self._usual_timeout = min(ANSWER_SECONDS + 2 * took, LONGEST_TIMEOUT)
        self._timeouts, self._needs_longest = 0, False

    def reset(self, now: float) -> None:
        """Start again with short waits, after a connection that lasted."""
        self._outage_began = now
        self._last_waits.clear()

    def wait(self, failure: Failure, now: float) -> float:
        """Return the seconds until the next try. They vary, so that a fleet's tries spread."""
        if not self._is_far:
            failure = "unreachable"
        first, longest = WAITS[failure]
        if first < EARLY_WAIT and now - self._outage_began < EARLY_SECONDS:
            longest = EARLY_WAIT
        wait = min(max(first, 2 * self._last_waits.get(failure, 0)), longest)
        self._last_waits[failure] = wait
        return wait * random.uniform(0.75, 1)
