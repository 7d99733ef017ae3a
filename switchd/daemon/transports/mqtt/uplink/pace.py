"""How many messages may go in a second: the user's limit, or less if the broker turns some away.

Times are given by the caller, in seconds.
"""

from collections import deque
from math import inf

CATCH_UP = 0.02  # Timers are late, so this much lost time may be made good in a burst.
MARGIN = 0.9  # Of the rate that the broker was seen to take.
FIRST_PAUSE, LONGEST_PAUSE = 1.0, 8.0
DOUBLING_SECONDS = 30
FEW, SMALL_SHARE = 3, 0.05  # Failures within either are taken for chance, and not for a quota.
FASTEST = 10_000  # The highest quota that can be learned, in messages a second.


class Pace:
    def __init__(self, most: float | None) -> None:
        self._most = most or inf
        self._learned = inf
        self._used = 0.0  # Seconds of sending at the learned rate.
        self._accepted: deque[float] = deque(maxlen=FASTEST)  # When each was sent.
        self._failed: deque[float] = deque(maxlen=FASTEST)
        self.next_at = self._slowed_at = -inf
        self._pause = 0.0  # Above 0 while the broker takes nothing.

    @property
    def rate(self) -> float:
        """The limit in messages a second. A learned one rises with use, slowly at first."""
        if self._learned == inf:
            return self._most
        growth = max(self._learned, 100) * (self._used / DOUBLING_SECONDS) ** 3
        return min(self._most, self._learned + growth)

    def wait(self, now: float, queued: int = 0) -> float:
        """Return the seconds until a message may go that has `queued` others ahead of it."""
        return max(0, max(self.next_at, now - CATCH_UP) + queued * self._interval() - now)

    def _interval(self) -> float:
        return self._pause or (1 + CATCH_UP) / self.rate

    def sent(self, now: float) -> None:
        interval = self._interval()
        self.next_at = max(self.next_at, now - CATCH_UP) + interval
        if self._learned < inf:
            self._used += interval
            if self.rate > FASTEST:
                self._learned = inf

    def accepted(self, sent_at: float) -> None:
        self._accepted.append(sent_at)
        if self._pause and sent_at > self._slowed_at:
            self._pause, self.next_at = 0, sent_at

    def taken_before(self, sent_at: float) -> int:
        """Count the messages that the broker took, of those sent in the second before this."""
        return sum(sent_at - 1 < time <= sent_at for time in self._accepted)

    def is_one_of_many(self, sent_at: float) -> bool:
        """Note a message that failed for no stated cause. Say whether to slow down for it."""
        if sent_at <= self._slowed_at:
            return False
        self._failed.append(sent_at)
        while self._failed[0] < sent_at - 1:
            self._failed.popleft()
        most = max(FEW, SMALL_SHARE * self.taken_before(sent_at))
        return self._pause > 0 or len(self._failed) > most

    def slow_down(self, sent_at: float, now: float) -> bool:
        """Lower the rate for a refused message. False if it was sent before the last lowering."""
        if sent_at <= self._slowed_at:
            return False
        self._slowed_at = now
        if taken := self.taken_before(sent_at):
            # Fewer may have been offered than it would take, so a known rate falls by steps.
            least = MARGIN * self._learned if self._learned < inf else 0
            self._learned, self._used = max(1, MARGIN * max(least, min(taken, self.rate))), 0
        else:  # A busy spell says nothing of the rate that will be taken after it.
            self._pause = min(max(FIRST_PAUSE, 2 * self._pause), LONGEST_PAUSE)
        self.next_at = max(self.next_at, sent_at + max(FIRST_PAUSE, self._pause))
        return True
