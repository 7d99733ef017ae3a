"""Waiting at start-up and shutdown, where polling is simpler than an event for each condition."""

import asyncio
from collections.abc import Callable


async def until(condition: Callable[[], object], seconds: float) -> None:
    """Return when the condition holds or the time is up."""
    loop = asyncio.get_running_loop()
    end = loop.time() + seconds
    while not condition() and loop.time() < end:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
