"""Messages that hold JSON packets. A large one is admitted in turns, and later ones wait for it."""

import asyncio
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from msgspec import UNSET

from switchd.daemon.engine.engine import Engine
from switchd.daemon.transports.mqtt.turns import Turns
from switchd.protocol.errors import Refusal
from switchd.protocol.limits import MAX_MESSAGE_BYTES
from switchd.protocol.packets import read_offers

MOST_WAITING, MOST_WAITING_BYTES = 10_000, 2 * MAX_MESSAGE_BYTES


class Batch(NamedTuple):
    topic: str
    flow: str
    body: bytes
    expiry: int | None  # In seconds.


class Batches:
    def __init__(self, engine: Engine, reject: Callable[[str, Refusal], None]) -> None:
        self._engine, self._reject = engine, reject
        self._waiting: deque[Batch] = deque()
        self._bytes = 0
        self._has_work = asyncio.Event()

    def has_room(self) -> bool:
        """While there is none, messages should stay at the broker."""
        return len(self._waiting) < MOST_WAITING and self._bytes < MOST_WAITING_BYTES

    def add(self, batch: Batch) -> None:
        if self._waiting or self._is_large(batch):
            self._waiting.append(batch)
            self._bytes += len(batch.body)
            self._has_work.set()
        else:
            self._admit(batch)

    async def run(self) -> None:
        turns = Turns()
        while await self._has_work.wait():
            if self._is_large(self._waiting[0]):  # That takes turns of its own.
                await self._admit_first()
            with turns as stop:
                while self._waiting and not self._is_large(self._waiting[0]) and monotonic() < stop:
                    await self._admit_first()
            if not self._waiting:
                self._has_work.clear()
            await asyncio.sleep(0)

    async def _admit_first(self) -> None:
        batch = self._waiting[0]
        try:
            if self._is_large(batch):
                await self._engine.admit_json(batch.body, batch.flow)
            else:
                self._admit(batch)
        except Refusal as refusal:
            self._reject(batch.topic, refusal)
        self._bytes -= len(self._waiting.popleft().body)

    def _is_large(self, batch: Batch) -> bool:
        """Deadlines can be capped only in a batch that is read at once."""
        return len(batch.body) > self._engine.LARGE_BODY and batch.expiry is None

    def _admit(self, batch: Batch) -> None:
        offers = read_offers(batch.body)
        if batch.expiry is not None:
            slots = slots_within(self._engine, batch.expiry)
            for offer in offers:
                if offer.deadline is not UNSET:
                    offer.deadline = min(offer.deadline, slots)
                elif offer.deadline_ms is not UNSET:
                    offer.deadline_ms = min(offer.deadline_ms, 1000 * batch.expiry)
        self._engine.admit(offers, batch.flow)


def slots_within(engine: Engine, seconds: int) -> int:
    engine.catch_up()
    return engine.admission.slots_within(1000 * seconds)
