"""Messages that hold JSON packets. A large one is admitted in turns, and later ones wait for it."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from msgspec import UNSET

from switchd.daemon.seam import LARGE_BODY, Inlet
from switchd.daemon.turns import BACKLOG, Turn
from switchd.protocol.errors import Refusal
from switchd.protocol.limits import MAX_MESSAGE_BYTES
from switchd.protocol.packets import read_offers

MOST_WAITING, MOST_WAITING_BYTES = 10_000, 2 * MAX_MESSAGE_BYTES


class Batch(NamedTuple):
    topic: str
    flow: str
    body: bytes
    expiry: int | None  # In seconds.
    on_taken: Callable[[], None] | None  # Called once it has been admitted, or rejected for good.


class Batches:
    def __init__(self, inlet: Inlet, reject: Callable[[str, Refusal], None]) -> None:
        self._inlet, self._reject = inlet, reject
        self._waiting: deque[Batch] = deque()
        self._bytes = 0
        self._has_work = asyncio.Event()

    def has_room(self) -> bool:
        """Say whether more can wait here. If not, messages should stay at the broker."""
        return len(self._waiting) < MOST_WAITING and self._bytes < MOST_WAITING_BYTES

    def add(self, batch: Batch) -> None:
        if self._waiting or self._is_large(batch):
            self._waiting.append(batch)
            self._bytes += len(batch.body)
            self._has_work.set()
            return
        try:
            self._admit(batch)
        except Refusal as refusal:
            self._ended(batch, refusal)
        else:
            self._ended(batch, None)

    async def run(self) -> None:
        turn = Turn(BACKLOG)
        while await self._has_work.wait():
            if self._is_large(self._waiting[0]):  # That takes turns of its own.
                await self._admit_first()
            with turn:
                while self._waiting and not self._is_large(self._waiting[0]) and not turn.is_over():
                    await self._admit_first()
            if not self._waiting:
                self._has_work.clear()
            await asyncio.sleep(0)

    async def _admit_first(self) -> None:
        batch = self._waiting[0]
        try:
            if self._is_large(batch):
                await self._inlet.admit_json(batch.body, batch.flow, evicts=True)
            else:
                self._admit(batch)
        except Refusal as refusal:
            self._ended(batch, refusal)
        else:
            self._ended(batch, None)
        self._bytes -= len(self._waiting.popleft().body)

    def _ended(self, batch: Batch, refusal: Refusal | None) -> None:
        if batch.on_taken is not None:
            if refusal is not None and self._inlet.port.closing:
                return  # The broker keeps it for the next start.
            batch.on_taken()
        if refusal is not None:
            self._reject(batch.topic, refusal)

    def _is_large(self, batch: Batch) -> bool:
        """Say whether a batch is admitted in turns.

        One with an expiry never is, since its deadlines have to be capped first.
        """
        return len(batch.body) > LARGE_BODY and batch.expiry is None

    def _admit(self, batch: Batch) -> None:
        offers = read_offers(batch.body)
        if batch.expiry is not None:
            slots = self._inlet.slots_within(1000 * batch.expiry)
            for offer in offers:
                if offer.deadline is not UNSET:
                    offer.deadline = min(offer.deadline, slots)
                elif offer.deadline_ms is not UNSET:
                    offer.deadline_ms = min(offer.deadline_ms, 1000 * batch.expiry)
        self._inlet.admit(offers, batch.flow, evicts=True)
