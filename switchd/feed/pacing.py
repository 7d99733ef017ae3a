"""Waiting for a trace's slot to come. Slot 0 of the trace is the port's slot at the start."""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Any, Protocol

from switchd.core.packet import MAX_DEADLINE
from switchd.feed.http import HttpPort

LOOK_AGAIN_SECONDS = 0.1  # So that a pause or a change of rate is soon noticed.


class Pace(Protocol):
    async def reach(self, slot: int) -> int:
        """Wait until the trace is at this slot or later, and return the slot that it is at."""


class Stepping:
    """Moves a manual clock."""

    def __init__(self, port: HttpPort) -> None:
        self._port, self._slot = port, 0

    async def reach(self, slot: int) -> int:
        while (slots := min(slot - self._slot, MAX_DEADLINE)) > 0:
            await self._port.step(slots)
            self._slot += slots
        return slot


class Counting:
    """Counts slots on this machine's clock, at a rate that may change or be 0."""

    def __init__(self, rate: Callable[[], float]) -> None:
        self._rate = rate
        self._position, self._time = 0.0, monotonic()

    async def reach(self, slot: int) -> int:
        while True:
            await self._synchronise()
            rate, now = self._rate(), monotonic()
            self._position += (now - self._time) * rate
            self._time = now
            if self._position >= slot:
                return int(self._position)
            wait = (slot - self._position) / rate if rate else LOOK_AGAIN_SECONDS
            await asyncio.sleep(min(wait, LOOK_AGAIN_SECONDS))

    async def _synchronise(self) -> None:
        pass


class Following(Counting):
    """Counts slots, and corrects the count by the slot that the port reports."""

    def __init__(self, port: HttpPort, status: dict[str, Any]) -> None:
        super().__init__(lambda: 0 if self._status["paused"] else self._status["rate"])
        self._port, self._status = port, status
        self._first_slot, self._synchronised_at = status["slot"], self._time

    async def _synchronise(self) -> None:
        if monotonic() - self._synchronised_at < LOOK_AGAIN_SECONDS:
            return
        before, self._status = self._status["slot"], await self._port.status()
        self._synchronised_at = now = monotonic()
        if self._status["slot"] < before:  # The port was reset; the trace goes on.
            self._first_slot -= before
        slot = self._status["slot"] - self._first_slot
        counted = self._position + (now - self._time) * self._rate()
        self._position, self._time = min(max(counted, slot), slot + 0.999), now
