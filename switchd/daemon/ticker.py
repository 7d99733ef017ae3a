"""The clock task: it wakes when a slot falls due, and sleeps while there is nothing to send."""

import asyncio
from typing import NoReturn

from switchd.core.timetable import MILLISECOND
from switchd.daemon.switch import TURN, Switch


async def tick(switch: Switch, *, while_empty: bool = False) -> NoReturn:
    loop = asyncio.get_running_loop()
    wake = asyncio.Event()
    switch.on_busy = wake.set
    switch.on_change.append(lambda change: wake.set())
    switch.on_reset.append(wake.set)
    while True:
        if not switch.catch_up(TURN):
            await asyncio.sleep(0)
            continue
        wake.clear()
        timer = None
        if switch.clock.running and (while_empty or switch.is_busy()):
            # The loop's timers count milliseconds. Rounded down, this would spin.
            wait = -(switch.clock.lateness(switch.port.slot) // MILLISECOND)
            timer = loop.call_later(max(wait, 1) / 1000, wake.set)
        await wake.wait()
        if timer is not None:
            timer.cancel()
