"""Server-sent events. A reader that falls behind loses events and is told how many."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress

from switchd.core.packet import DropReason, Packet
from switchd.daemon.engine.engine import Engine
from switchd.daemon.observers.notices import drop_notice, transmit_notice
from switchd.protocol.errors import Cause, Refusal
from switchd.protocol.limits import EVENT_BACKLOG_BYTES, MAX_EVENT_READERS

HEARTBEAT_SECONDS = 15  # Keeps proxies from closing a quiet stream.


def _event(name: bytes, data: bytes) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (name, data)


class Reader:
    def __init__(self) -> None:
        self.backlog = bytearray()
        self.missed = 0
        self.ready = asyncio.Event()

    def take(self) -> bytes:
        """Return the waiting events, then a `gap` event if any were missed after them."""
        if self.missed:
            self.backlog += _event(b"gap", b'{"missed":%d}' % self.missed)
        chunk, self.backlog, self.missed = bytes(self.backlog), bytearray(), 0
        self.ready.clear()
        return chunk


class EventHub:
    """Sends the engine's events to each reader. It listens only while it has readers."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._closed = False
        self.readers: list[Reader] = []
        self.missed = 0

    def join(self) -> Reader:
        if len(self.readers) >= MAX_EVENT_READERS:
            raise Refusal(
                Cause.TOO_MANY, f"there are already {MAX_EVENT_READERS} event readers, the limit"
            )
        if not self.readers:
            self._engine.on.arrive.append(self._transmitted)
            self._engine.on.lose.append(self._lost)
            self._engine.on.drop.append(self._dropped)
        self.readers.append(reader := Reader())
        return reader

    def leave(self, reader: Reader) -> None:
        self.readers.remove(reader)
        if not self.readers:
            self._engine.on.arrive.remove(self._transmitted)
            self._engine.on.lose.remove(self._lost)
            self._engine.on.drop.remove(self._dropped)

    async def stream(self, reader: Reader) -> AsyncIterator[bytes]:
        yield b": connected\n\n"
        while reader.backlog or not self._closed:
            with suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_SECONDS):
                    await reader.ready.wait()
            yield reader.take() or b": quiet\n\n"

    def close(self) -> None:
        self._closed = True
        for reader in self.readers:
            reader.ready.set()

    def _transmitted(self, packet: Packet, slot: int) -> None:
        self._send(_event(b"transmitted", transmit_notice(packet, slot)))

    def _dropped(self, packet: Packet, reason: DropReason, slot: int) -> None:
        self._send(_event(b"dropped", drop_notice(packet, reason, slot)))

    def _lost(self, packet: Packet, cause: str, slot: int) -> None:
        self._send(_event(b"lost", drop_notice(packet, cause, slot)))

    def _send(self, event: bytes) -> None:
        for reader in self.readers:
            if len(reader.backlog) < EVENT_BACKLOG_BYTES:
                reader.backlog += event
                reader.ready.set()
            else:
                reader.missed += 1
                self.missed += 1
