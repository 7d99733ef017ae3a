"""A reliable stream of bytes across a port that can drop or lose any chunk. It has no sockets.

A lost chunk goes again when a TCP sender would learn of the loss: when the acknowledgement of a
later chunk would be back, or else after a timeout. Acknowledgements themselves do not cross.
"""

from collections import deque
from enum import Enum, auto
from functools import partial
from itertools import count, islice

from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.core.packet import Packet
from switchd.daemon.engine.envelope import Outcome
from switchd.daemon.transports.ip.tcp.direction import MEMORY_BYTES, Direction, Queued, Work
from switchd.traffic.classes import Service

DEADLINE_MS = 86_400_000  # A packet must have one. A chunk that misses it goes again.
TIMEOUT = 200 * MILLISECOND  # Beyond the round trip, as in Linux.
HANDSHAKE_TIMEOUT = SECOND  # RFC 6298.
MOST_DOUBLINGS = 3
STALL_TIMEOUTS = 2  # Once the oldest chunk has timed out so often, no new ones follow it.
CHUNK_MEMORY = 600  # About what a chunk's objects take, beside its bytes.
MOST_CHUNKS = 64  # In one read or write.

_keys = count()


class Signal(Enum):
    """What a chunk carries in place of bytes."""

    OPEN = auto()
    ACCEPT = auto()
    END = auto()
    RESET = auto()


class Chunk(Queued):
    __slots__ = (
        *("attempt", "content", "cost", "has_arrived", "is_queued", "stream", "timeouts"),
        *("density", "weight"),
    )

    def __init__(self, stream: "Stream", content: bytes | Signal) -> None:
        super().__init__(len(content) if isinstance(content, bytes) else 0, in_order=True)
        self.stream, self.content = stream, content
        self.cost = stream.direction.cost_of(self.held)
        self.weight = stream.service.weight_of(self.cost)
        self.density = self.weight / self.cost
        self.attempt = 0  # The number of its last offer, among all of its stream's offers.
        self.timeouts = 0
        self.is_queued = self.has_arrived = False

    def offer(self) -> Packet | None:
        stream = self.stream
        flow, inlet = stream.service.flow, stream.direction.inlet
        return inlet.offer(
            self, self.weight, flow, self.held, deadline_ms=DEADLINE_MS, stream=stream.key
        )

    def leave_port(self) -> None:
        self.stream.note_leaving(self)

    def settle(self, outcome: Outcome) -> None:
        if outcome.kind == "delivered":
            self.stream.note_arrival(self)
        else:
            self.stream.note_loss(self)


class Stream:
    """One direction of one connection. It holds each chunk from `send` until `consume`.

    `on_room` is called when more may be sent, and `on_arrival` when `peek` has something new.
    """

    def __init__(self, direction: Direction, service: Service) -> None:
        self.direction, self.service, self.key = direction, service, next(_keys)
        self._share = direction.shares[service.flow]
        self.on_room: Work = _nothing
        self.on_arrival: Work = _nothing
        self.is_blocked = False  # The receiver takes no more, so nothing new is sent.
        self._backlogged = direction.backlogged[service.flow]
        self._chunks: deque[Chunk] = deque()
        self._lost: dict[Chunk, None] = {}  # Losses that the sender has not yet learned of.
        self._attempts = 0
        # The cost of its chunks in the port. One that the port dropped counts until it has gone
        # again, so that a connection answers a drop with a shorter queue.
        self._queued = 0
        self._is_closed = False

    def room(self) -> int:
        """Return how many bytes may be sent now."""
        direction = self.direction
        self._backlogged.pop(self.on_room, None)
        is_stalled = self._chunks and self._chunks[0].timeouts >= STALL_TIMEOUTS
        if self.is_blocked or is_stalled or direction.port.closing:
            return 0
        if direction.is_overloaded:
            direction.postpone(self.on_room)
            return 0
        if direction.memory >= MEMORY_BYTES:
            return 0 if self._chunks else direction.chunk_bytes
        chunks = direction.chunks_to_queue(self._queued, len(self._backlogged) + 1)
        if not chunks:
            self._backlogged[self.on_room] = None
        return min(chunks, MOST_CHUNKS) * direction.chunk_bytes

    def send(self, data: bytes) -> None:
        size = self.direction.chunk_bytes
        for start in range(0, len(data), size):
            self._add(Chunk(self, data[start : start + size]))

    def signal(self, signal: Signal) -> None:
        self._add(Chunk(self, signal))

    def peek(self) -> bytes | Signal | None:
        """Return what has arrived with nothing missing before it: some bytes, or one signal."""
        parts: list[bytes] = []
        for chunk in islice(self._chunks, MOST_CHUNKS):
            if not chunk.has_arrived:
                break
            if isinstance(chunk.content, Signal):
                return b"".join(parts) or chunk.content
            parts.append(chunk.content)
        return b"".join(parts) or None

    def consume(self, size: int, *, is_delivered: bool = True) -> None:
        """Release the first `size` of the bytes that `peek` gave."""
        if is_delivered:
            self.direction.delivered += size
        else:
            self.direction.undelivered += size
        while size and isinstance(content := self._chunks[0].content, bytes):
            if size < len(content):
                self._chunks[0].content = content[size:]
                return
            size -= len(content)
            self._release_first()
        self.direction.soon(self.on_room)

    def consume_signal(self) -> None:
        self._release_first()
        self.direction.soon(self.on_room)

    def close(self) -> None:
        """Close the stream, and count all that is on its way as undelivered."""
        self._is_closed = True
        self._backlogged.pop(self.on_room, None)
        self.on_room = self.on_arrival = _nothing
        self._lost.clear()
        while self._chunks:
            if isinstance(content := self._chunks[0].content, bytes):
                self.direction.undelivered += len(content)
            self._release_first()

    def note_leaving(self, chunk: Chunk) -> None:
        if chunk.is_queued:
            chunk.is_queued = False
            self._share.forget(chunk)
            if not chunk.urgent:
                self._share.note_own()
            self._queued -= chunk.cost
            self.direction.soon(self.on_room)

    def note_arrival(self, chunk: Chunk) -> None:
        chunk.has_arrived = True
        direction = self.direction
        if self._chunks and chunk is self._chunks[0]:
            direction.soon(self.on_arrival)
        for lost in [each for each in self._lost if each.attempt < chunk.attempt]:
            del self._lost[lost]
            direction.after(
                direction.opposite.wire_delay(), partial(self._resend, lost, lost.attempt)
            )

    def note_loss(self, chunk: Chunk) -> None:
        self._share.forget(chunk)
        if self._is_closed or chunk is self._share.withdrawing:
            return
        direction = self.direction
        self._lost[chunk] = None
        timeout = direction.port.wire_delay() + direction.opposite.wire_delay() + TIMEOUT
        if chunk.content in (Signal.OPEN, Signal.ACCEPT):
            timeout = max(timeout, HANDSHAKE_TIMEOUT)
        timeout <<= min(chunk.timeouts, MOST_DOUBLINGS)
        direction.after(timeout, partial(self._time_out, chunk, chunk.attempt))

    def _time_out(self, chunk: Chunk, attempt: int) -> None:
        if chunk.attempt == attempt:
            chunk.timeouts += 1
            self._resend(chunk, attempt)

    def _resend(self, chunk: Chunk, attempt: int) -> None:
        if chunk.attempt == attempt and not (self._is_closed or self.direction.port.closing):
            self._lost.pop(chunk, None)
            self.direction.resent_chunks += 1
            self._offer(chunk)

    def _add(self, chunk: Chunk) -> None:
        self._chunks.append(chunk)
        self.direction.received += chunk.held
        self.direction.memory += chunk.held + CHUNK_MEMORY
        self._offer(chunk)

    def _offer(self, chunk: Chunk) -> None:
        self._attempts += 1
        chunk.attempt = self._attempts
        if not chunk.is_queued:
            chunk.is_queued = True
            self._queued += chunk.cost
        self._share.offer(chunk)

    def _release_first(self) -> None:
        chunk = self._chunks.popleft()
        self._share.forget(chunk)
        chunk.content = b""  # A timer or the port may still hold the chunk.
        self.direction.memory -= chunk.held + CHUNK_MEMORY


def _nothing() -> None:
    pass
