"""The clock task: it wakes when a slot falls due, and sleeps while there is nothing to send."""

import asyncio
from typing import NoReturn

from switchd.core.timetable import MILLISECOND
from switchd.daemon.engine.engine import TURN, Engine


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
        if engine.clock.running and (engine.source is not None or engine.run.is_busy()):
            # The loop's timers count milliseconds. Rounded down, this would spin.
            wait = -(engine.clock.lateness(engine.port.slot) // MILLISECOND)
            timer = loop.call_later(max(wait, 1) / 1000, wake.set)
        await wake.wait()
        if timer is not None:
            timer.cancel()
