"""The clock on which the store keeps deadlines. It follows the port's, and runs on between runs.

The wall clock only tells how long the port was away, and only after a reboot. So setting it while
the port runs changes no deadline.
"""

import time
from datetime import UTC, datetime
from pathlib import Path

from msgspec import Struct

from switchd.core.link.timetable import SECOND
from switchd.daemon.engine.clock import Clock

DAY = 86_400
LONGEST_ABSENCE = 30 * DAY  # A longer one is taken for a wrong clock.
DRIFT_SECONDS = 2


class Reading(Struct):
    """All clocks at one moment, in seconds."""

    store: float
    wall: float
    boot: str | None  # Names the boot within which `monotonic` can be compared.
    monotonic: float


def time_away(last: Reading, now: Reading) -> float | None:
    """Return the seconds between two runs, or None if the clocks cannot be believed."""
    is_same_boot = now.boot is not None and now.boot == last.boot
    if is_same_boot and 0 <= now.monotonic - last.monotonic <= LONGEST_ABSENCE:
        return now.monotonic - last.monotonic
    return now.wall - last.wall if 0 <= now.wall - last.wall <= LONGEST_ABSENCE else None


class StoreClock:
    def __init__(self, clock: Clock, last: Reading | None) -> None:
        self._clock, self._boot = clock, _boot_id()
        self._base, self._port_time = 0.0, 0
        self.doubt: str | None = None  # Why the time away is not known.
        self._last = now = self.read()
        if last is not None:
            away = 0 if clock.manual else time_away(last, now)
            if away is None:
                self.doubt = f"the clock said {_date(last.wall)}, and now says {_date(now.wall)}"
            self._base = last.store + (away or 0) - now.store

    def now(self) -> float:
        port_time = self._clock.time()
        if port_time < self._port_time:  # The port's clock has started again.
            self._base += self._port_time / SECOND
        self._port_time = port_time
        return self._base + port_time / SECOND

    def read(self) -> Reading:
        self._last = Reading(self.now(), time.time(), self._boot, time.monotonic())
        return self._last

    def has_drifted(self) -> bool:
        """Say whether the last reading would mislead, as after a pause or a change of the date."""
        passed = self.now() - self._last.store
        return self._clock.running and abs(time.time() - self._last.wall - passed) > DRIFT_SECONDS


def _boot_id() -> str | None:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return None


def _date(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"
