"""The clock task: it wakes when there is work in a slot or on the wire, and sleeps in between."""

import asyncio
from typing import NoReturn

from switchd.core.timetable import MILLISECOND
from switchd.daemon.engine.engine import Engine
from switchd.daemon.engine.player import TURN

LONGEST_SLEEP_MS = 60_000


async def tick(engine: Engine) -> NoReturn:
    loop = asyncio.get_running_loop()
    wake = asyncio.Event()
    engine.wake = wake.set
    while True:
        if not engine.catch_up(TURN):
            await asyncio.sleep(0)
            continue
        wake.clear()
        timer = None
        if (wait := engine.time_to_next_work()) is not None:
            # The loop's timers count milliseconds. Rounded down, this would spin.
            milliseconds = min(max(-(-wait // MILLISECOND), 1), LONGEST_SLEEP_MS)
            timer = loop.call_later(milliseconds / 1000, wake.set)
        await wake.wait()
        if timer is not None:
            timer.cancel()
