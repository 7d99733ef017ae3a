"""What SIGHUP means: read the config file again, or stop because the terminal has closed."""

import asyncio
import os
import signal
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic

WATCH_SECONDS = 1
# A signal and the end of the terminal, in either order, belong together if they are this close.
TOGETHER_SECONDS = 3


class HangUp:
    """Handles SIGHUP: it reloads if it can, and otherwise stops the port, except under nohup."""

    def __init__(
        self, stop: Callable[[], None], reload: Callable[[], Awaitable[None]] | None
    ) -> None:
        self._stop, self._reload = stop, reload
        self._came = asyncio.Event()
        self._watches_terminal = False
        if (number := getattr(signal, "SIGHUP", None)) is None:
            return
        is_ignored, loop = signal.getsignal(number) == signal.SIG_IGN, asyncio.get_running_loop()
        if reload is not None:
            self._watches_terminal = not is_ignored and _has_terminal()
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(self._came.set))
        elif not is_ignored:
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))

    async def run(self) -> None:
        came_at = gone_at = None
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(WATCH_SECONDS if self._watches_terminal else None):
                    await self._came.wait()
            if has_come := self._came.is_set():
                self._came.clear()
                came_at = monotonic()
            if self._watches_terminal and not _has_terminal():
                self._watches_terminal, gone_at = False, monotonic()
            if came_at and gone_at and abs(came_at - gone_at) < TOGETHER_SECONDS:
                gone_at = None
                self._stop()
            elif has_come and self._reload is not None:
                await self._reload()


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True
