"""A timer that is finer than the event loop's own, which count whole milliseconds."""

import asyncio
import ctypes
import os
import sys
import time
from collections.abc import Callable

from switchd.core.link.timetable import MILLISECOND, SECOND

LEAST_GAP = MILLISECOND // 4  # Between two calls, so that very short slots are played in batches.
LONGEST_WAIT = 60 * SECOND


class Alarm:
    """Calls back once for each setting. That may be early, so the callback must check the time."""

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback
        self._loop = asyncio.get_running_loop()
        self._due: int | None = None
        self._earliest = 0
        self._handle: asyncio.TimerHandle | None = None
        self._timer = _KernelTimer.create()
        if self._timer is not None:
            self._loop.add_reader(self._timer.fd, self._ring)

    def ring_within(self, wait: int) -> None:
        """Call back within so many nanoseconds, unless the alarm is already set for sooner."""
        now = time.monotonic_ns()
        due = max(now + min(wait, LONGEST_WAIT), self._earliest, now + 1)
        if self._due is not None and self._due <= due:
            return
        self._due = due
        if self._timer is not None:
            self._timer.set(due - now)
            return
        if self._handle is not None:
            self._handle.cancel()
        milliseconds = -((now - due) // MILLISECOND)  # Rounded down, this would spin.
        self._handle = self._loop.call_later(milliseconds / 1000, self._ring)

    def close(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
        if self._timer is not None:
            self._loop.remove_reader(self._timer.fd)
            os.close(self._timer.fd)
            self._timer = None

    def _ring(self) -> None:
        self._due, self._earliest = None, time.monotonic_ns() + LEAST_GAP
        try:
            self._callback()
        finally:
            if self._due is None and self._timer is not None:
                self._timer.set(0)


class _KernelTimer:
    """Linux's timerfd, which `os` has only from Python 3.13. It is readable from its time on."""

    def __init__(self, libc: ctypes.CDLL, fd: int) -> None:
        self.fd, self._set_time = fd, libc.timerfd_settime
        self._times = (ctypes.c_long * 4)()  # The interval and the wait, each in s and ns.

    @classmethod
    def create(cls) -> "_KernelTimer | None":
        # 32-bit systems differ in the width of a time.
        if sys.platform != "linux" or ctypes.sizeof(ctypes.c_long) != 8:
            return None
        libc = ctypes.CDLL(None)
        fd = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC | os.O_NONBLOCK)
        return cls(libc, fd) if fd >= 0 else None

    def set(self, wait: int) -> None:
        """Start the timer, or with 0 stop it. Either way it is no longer readable."""
        self._times[2], self._times[3] = divmod(wait, SECOND)
        self._set_time(self.fd, 0, self._times, None)
