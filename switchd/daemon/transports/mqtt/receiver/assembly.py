"""Putting chunks together. Each has a row in the store until its parcel has been published."""

import time
from collections import OrderedDict, deque
from dataclasses import dataclass, field
from typing import Protocol

from switchd.daemon.store.database import Header, Row
from switchd.daemon.transports.mqtt.receiver.books import Books, Loss
from switchd.daemon.transports.mqtt.receiver.gaps import Gaps
from switchd.protocol.parcels import (
    MAX_KEEP_SECONDS,
    Chunk,
    Damaged,
    UnknownVersion,
    read_chunk,
)

CHUNK, FINISHED = "chunk", "finished"  # The kinds of row.
ROW_BYTES = 512  # What a chunk counts for beyond its data, so that tiny ones are bounded too.
MOST_FINISHED = 50_000  # Parcels that are remembered, so that their repeats are ignored.
SPARE_SECONDS = 600  # Beyond the time within which the gateway may send the rest.


class Rows(Protocol):
    """The part of the store's `Writer` that is used here."""

    def add(self, number: int, row: Row) -> None: ...
    def delete(self, number: int) -> None: ...


@dataclass(slots=True, eq=False)
class Parcel:
    prefix: str
    id: bytes
    total: int
    chunks: dict[int, bytes] = field(default_factory=dict)
    rows: list[int] = field(default_factory=list)
    size: int = 0
    keep_until: float = 0  # On the assembly's clock.
    expiry_from: float = 0  # The wall time from which its messages' expiries count.

    def data(self) -> bytes:
        return b"".join(self.chunks[number] for number in range(self.total))


@dataclass(slots=True)
class _Gateway:
    """One gateway's incomplete parcels. The one that has had no chunk for longest comes first."""

    parcels: OrderedDict[bytes, Parcel] = field(default_factory=OrderedDict)
    size: int = 0


class Assembly:
    """Holds incomplete parcels within the bounds, and gives out complete ones in their order."""

    def __init__(self, rows: Rows, books: Books, most_bytes: int, most_for_each: int) -> None:
        self._rows, self._books = rows, books
        self._most_bytes, self._most_for_each = most_bytes, most_for_each
        self._gateways: dict[str, _Gateway] = {}
        self._complete: OrderedDict[str, deque[Parcel]] = OrderedDict()  # By prefix.
        self._publishing: set[tuple[str, bytes]] = set()  # Complete, and not yet finished.
        self._finished: OrderedDict[tuple[str, bytes], int] = OrderedDict()  # With their rows.
        self._last_row = 0
        self._clock = 0.0
        self.gaps = Gaps(books)
        self.incomplete_bytes = self.complete_bytes = 0

    def held(self) -> int:
        """Return the number of parcels that are not yet published."""
        return len(self._publishing) + sum(len(g.parcels) for g in self._gateways.values())

    def restore(self, rows: dict[int, Row]) -> None:
        """Take all that a store holds, even if the bounds are now lower."""
        self._last_row = max(rows, default=0)
        for number, (header, body) in rows.items():
            if header.kind == FINISHED:
                self._finished[header.flow, body] = number
                self.gaps.note(header.flow, body, is_new=False)
            else:
                self._hold(header.flow, chunk := read_chunk(body), number, header.arrived)
                self.gaps.note(header.flow, chunk.parcel, is_new=False)

    def add(self, prefix: str, payload: bytes, queued: float = 0) -> None:
        """Take what came on a gateway's topic, after `queued` seconds at the broker."""
        self._books.count(prefix, "chunks")
        try:
            chunk = read_chunk(payload)
        except Damaged as error:
            loss: Loss = "unknown_version" if isinstance(error, UnknownVersion) else "damaged"
            return self._books.lose(prefix, loss, str(error))
        key, gateway = (prefix, chunk.parcel), self._gateways.get(prefix)
        parcel = gateway.parcels.get(chunk.parcel) if gateway else None
        if key in self._finished or key in self._publishing:
            return self._books.count(prefix, "repeated")
        if parcel is None:
            self.gaps.note(*key)
        if not chunk.total:
            self._books.count(prefix, "cancelled")
            self._discard(parcel or Parcel(*key, 0))
        elif parcel and parcel.total != chunk.total:
            self._books.lose(prefix, "damaged", "two chunks disagree on the size of their parcel")
        elif parcel and chunk.number in parcel.chunks:
            self._books.count(prefix, "repeated")
        else:
            arrived = time.time() - queued
            self._hold(prefix, chunk, self._write(CHUNK, prefix, payload, arrived), arrived)
            self._make_room(prefix)

    def _write(self, kind: str, prefix: str, body: bytes, arrived: float = 0) -> int:
        self._last_row += 1
        self._rows.add(self._last_row, Row(Header(kind, prefix, 0, arrived, 0, {}), body))
        return self._last_row

    def _hold(self, prefix: str, chunk: Chunk, row: int, arrived: float) -> None:
        gateway, size = self._gateways.setdefault(prefix, _Gateway()), len(chunk.data) + ROW_BYTES
        parcel = gateway.parcels.setdefault(chunk.parcel, Parcel(prefix, chunk.parcel, chunk.total))
        gateway.parcels.move_to_end(parcel.id)
        parcel.chunks[chunk.number] = chunk.data
        parcel.rows.append(row)
        parcel.keep_until = self._clock + min(chunk.keep, MAX_KEEP_SECONDS) + SPARE_SECONDS
        parcel.expiry_from = arrived + chunk.expiry
        parcel.size += size
        gateway.size += size
        self.incomplete_bytes += size
        if len(parcel.chunks) == parcel.total:
            self._remove(parcel)
            self._publishing.add((prefix, parcel.id))
            self._complete.setdefault(prefix, deque()).append(parcel)
            self.complete_bytes += parcel.size

    def _make_room(self, prefix: str) -> None:
        """Discard the stalest parcels of a gateway over its bound, or of the one with the most."""
        while (gateway := self._gateways.get(prefix)) and gateway.size > self._most_for_each:
            self._lose(next(iter(gateway.parcels.values())), "no_room", "--gateway-bytes is used")
        if self.incomplete_bytes <= self._most_bytes:
            return
        # A little more is freed than is needed, so that not every chunk causes this search.
        while self.incomplete_bytes > 0.99 * self._most_bytes:
            by_size = sorted(self._gateways.values(), key=lambda g: g.size, reverse=True)
            for gateway in by_size[: 1 + len(by_size) // 100]:
                if self.incomplete_bytes > 0.99 * self._most_bytes:
                    stalest = next(iter(gateway.parcels.values()))
                    self._lose(stalest, "no_room", "--buffer-bytes is used")

    def pass_time(self, seconds: float) -> None:
        """Advance the clock by time that was spent listening, and discard overdue parcels."""
        self._clock += seconds
        self.gaps.report()
        for gateway in list(self._gateways.values()):
            for parcel in [p for p in gateway.parcels.values() if p.keep_until < self._clock]:
                self._lose(parcel, "incomplete", "its deadline has passed")

    def _lose(self, parcel: Parcel, loss: Loss, why: str) -> None:
        has = f"a parcel has {len(parcel.chunks):,} of its {parcel.total:,} chunks"
        self._books.lose(parcel.prefix, loss, f"{has}, and {why}")
        self._discard(parcel)

    def _discard(self, parcel: Parcel) -> None:
        if parcel.chunks:
            self._remove(parcel)
        self._note_finished(parcel)

    def _remove(self, parcel: Parcel) -> None:
        gateway = self._gateways[parcel.prefix]
        del gateway.parcels[parcel.id]
        gateway.size -= parcel.size
        self.incomplete_bytes -= parcel.size
        if not gateway.parcels:
            del self._gateways[parcel.prefix]

    def take(self) -> Parcel | None:
        """Return the next complete parcel, to be given to `finish`. Gateways take turns."""
        if not self._complete:
            return None
        prefix, parcels = self._complete.popitem(last=False)
        parcel = parcels.popleft()
        if parcels:
            self._complete[prefix] = parcels
        return parcel

    def finish(self, parcel: Parcel) -> None:
        """Delete a parcel all of whose messages have been published or given up."""
        self._publishing.remove((parcel.prefix, parcel.id))
        self.complete_bytes -= parcel.size
        self._note_finished(parcel)

    def _note_finished(self, parcel: Parcel) -> None:
        for row in parcel.rows:
            self._rows.delete(row)
        self._finished[parcel.prefix, parcel.id] = self._write(FINISHED, parcel.prefix, parcel.id)
        while len(self._finished) > MOST_FINISHED:
            self._rows.delete(self._finished.popitem(last=False)[1])
