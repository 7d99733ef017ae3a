"""How many bytes may be unacknowledged: enough to fill the path, and too few to queue on it.

On an empty path a message would be answered one round trip after it was sent. From then, or from
the answer before it if that is later, until its own answer, the path was busy with its bytes. That
gives the path's rate, even while the window is too small to fill it. The window is what that rate
carries in a little over a round trip, and more if answers jitter.
Times are given by the caller, in seconds.
"""

from dataclasses import dataclass
from math import exp, inf

from switchd.daemon.settings.mqtt import MAX_WINDOW_BYTES

REVIEW_SECONDS = 2
HEADROOM, MOST_JITTER, JITTER_MEMORY = 1.2, 0.8, 10  # In round trips.
BUNCHED = 1.25  # Answers are in a bunch if they come this many times as fast as the rate.
# The rate that is shown rests on at least so much, and follows a change in about that time.
SHOWN_SECONDS, SHOWN_BYTES = 0.5, 1000


@dataclass(frozen=True)
class Tuning:
    least: int
    first: int
    slack: float
    most: int = MAX_WINDOW_BYTES


# On an uplink every byte in the window is ahead of the next alarm. Without one the window only
# keeps output out of the socket, where it would go stale unseen.
UPLINK = Tuning(least=1024, first=4096, slack=0.05)
LOCAL = Tuning(least=16_384, first=16_384, slack=0.25)


def fixed(size: int) -> Tuning:
    size = max(size, 1)  # One message is always allowed.
    return Tuning(least=size, first=size, slack=UPLINK.slack, most=size)


class _Rate:
    """A moving average of bytes a second, in which older samples count for less."""

    def __init__(self) -> None:
        self.bytes = self.seconds = 0.0

    def add(self, size: int, seconds: float, memory: float) -> None:
        kept = exp(-seconds / memory)
        self.bytes, self.seconds = kept * self.bytes + size, kept * self.seconds + seconds

    @property
    def value(self) -> float:
        return self.bytes / max(self.seconds, 1e-6)


class Window:
    def __init__(self, tuning: Tuning, round_trip: float, now: float) -> None:
        self._tuning = tuning
        self.size = tuning.first
        self._largest = tuning.first  # The largest size since the round trip was measured.
        self.round_trip = round_trip  # Of the empty path.
        # In bytes a second, when the path last had a queue. None until it has had one.
        self.rate: float | None = None
        self._of_all, self._of_queued = _Rate(), _Rate()
        self._answered_at = -inf
        self._lead = self._jitter = 0.0  # How far answers are ahead of the rate: now, and of late.
        self._slow_since: float | None = None
        self._most_used, self._reviewed_at = 0, now

    def answered(
        self,
        load: int,
        took: float,
        now: float,
        added_delay: float = 0,
        *,
        size: int,
        spread: float = 0,
    ) -> None:
        """Learn from the answer to `size` bytes, which made `load` bytes unacknowledged.

        `added_delay` is that of the emulated wire, whose bytes are in `load` too. One answer
        may cover many messages of QoS 0, which were sent over `spread` seconds before `took` began.
        """
        tuning = self._tuning
        self.round_trip = min(self.round_trip, took)
        self._note_jitter(size, now)
        self._note_rate(size, took, now, spread)
        rate, round_trip = self._of_all.value, self.round_trip + added_delay
        allowed, took = self._allowed(added_delay), took + added_delay
        # A message is answered only as a whole, so the next must be on its way by then.
        whole = 0 if spread else min(size, rate * round_trip)
        target = int(max(rate * allowed, rate * round_trip + whole))
        if took <= allowed:
            self._slow_since = None
        elif self._slow_since is None:
            self._slow_since = now
        if target > self.size:
            # A shaper lets a small burst through at any speed, so only what was tried is trusted.
            self.size = min(max(self.size, min(target, 2 * load)), tuning.most)
        elif self._slow_since is not None and (
            took > 2 * allowed or now - self._slow_since > round_trip  # Less may be jitter.
        ):
            self.size = max(target, tuning.least)
        self._most_used, self._largest = max(self._most_used, load), max(self._largest, self.size)

    def _allowed(self, added_delay: float) -> float:
        return HEADROOM * (self.round_trip + added_delay) + self._jitter + self._tuning.slack

    def presumed_rate(self, added_delay: float) -> float:
        """Return the bytes a second that the path can be trusted to carry between answers."""
        rate = self.size / self._allowed(added_delay)
        return min(rate, self._of_all.value) if self._of_all.bytes else rate

    def _note_jitter(self, size: int, now: float) -> None:
        """Measure how far answers come in bunches, since the window must last between them."""
        if self._of_all.bytes:
            gap, round_trip = now - self._answered_at, self.round_trip + self._tuning.slack
            lead = max(0, self._lead + size / self._of_all.value - BUNCHED * gap)
            self._lead = min(lead, MOST_JITTER * self.round_trip)
            self._jitter = max(self._lead, self._jitter * exp(-gap / (JITTER_MEMORY * round_trip)))

    def _note_rate(self, size: int, took: float, now: float, spread: float) -> None:
        queued = took - self.round_trip
        gap, self._answered_at = now - self._answered_at, now
        has_queue = queued > ((HEADROOM - 1) * self.round_trip + self._tuning.slack) / 2
        if has_queue:  # Then the path was busy with the earlier bytes too.
            queued += spread
        self._of_all.add(size, min(queued, gap), self.round_trip + self._tuning.slack)
        # Without a queue, that time is mostly noise. That does for the window, but is not shown.
        if has_queue:
            shown = self._of_queued
            shown.add(size, min(queued, gap), 2 * SHOWN_SECONDS)
            if shown.seconds >= SHOWN_SECONDS and self._most_used + size >= SHOWN_BYTES:
                self.rate = shown.value

    def review(self, now: float) -> None:
        """Shrink the window to what was used of late, since the path may have slowed."""
        if now - self._reviewed_at > max(REVIEW_SECONDS, 4 * self.round_trip):
            self.size = min(self.size, max(self._tuning.first, 2 * self._most_used))
            self._most_used, self._reviewed_at = 0, now

    def doubts_round_trip(self, now: float) -> bool:
        """Say whether to measure the round trip again.

        Answers that stay slow may mean that the path has grown longer, and not thinner.
        """
        if self._slow_since is None or self._tuning.least == self._tuning.most:
            return False
        # To find out costs a round trip, so it is seldom done while the window holds steady.
        round_trips = 10 if self.size < 0.75 * self._largest else 100
        return now - self._slow_since > max(1, round_trips * self.round_trip)

    def measured(self, round_trip: float) -> None:
        self.round_trip, self._slow_since, self._largest = round_trip, None, self.size
