"""Packets by id: those that are pending, and what became of the latest that are not."""

from collections import deque
from typing import Any, Final, final

from mypy_extensions import mypyc_attr

from switchd.core.packet import DropReason, Packet
from switchd.protocol.limits import HISTORY_PACKETS

# The history is kept in generations, since dropping the oldest whole is cheaper than an order.
GENERATIONS: Final = 10


@final
@mypyc_attr(acyclic=True)
class _Entry:
    """What is remembered of a packet. It keeps no payload alive."""

    __slots__ = ("arrival", "expires", "flow", "reason", "size", "slot", "weight")

    def __init__(self, packet: Packet, reason: DropReason | None, slot: int) -> None:
        self.expires, self.weight, self.arrival = packet.expires, packet.weight, packet.arrival
        self.flow, self.size, self.reason, self.slot = packet.flow, packet.size, reason, slot


class PacketIndex:
    def __init__(self, port_name: str) -> None:
        self.pending: dict[str | None, Packet] = {}
        # For a batch that is being admitted in turns.
        self.reserved: set[str] = set()
        self.reserved_bytes = 0
        self._recent: dict[str | None, _Entry] = {}
        self._older: deque[dict[str | None, _Entry]] = deque()  # Newest first.
        self._prefix = f"{port_name}-"
        self._assigned = 0

    def new_ids(self, count: int, taken: set[str]) -> list[str]:
        """Make unused ids by counting, so that a seeded run repeats to the letter."""
        ids: list[str] = []
        while missing := count - len(ids):
            first, self._assigned = self._assigned + 1, self._assigned + missing
            fresh = [f"{self._prefix}{number}" for number in range(first, first + missing)]
            for used in (self.pending.keys(), self.reserved, taken):
                if used and not used.isdisjoint(fresh):
                    fresh = [id for id in fresh if id not in used]
            ids += fresh
        return ids

    def new_id(self) -> str:
        self._assigned += 1
        id = f"{self._prefix}{self._assigned}"
        return self.new_ids(1, set())[0] if id in self.pending or id in self.reserved else id

    def add(self, packet: Packet) -> None:
        self.pending[packet.id] = packet

    def settle(self, packet: Packet, reason: DropReason | None, slot: int) -> None:
        id, recent = packet.id, self._recent
        del self.pending[id]
        recent[id] = _Entry(packet, reason, slot)
        if len(recent) * GENERATIONS >= HISTORY_PACKETS:
            self._older.appendleft(recent)
            self._recent = {}
            if (len(self._older) - 1) * len(recent) >= HISTORY_PACKETS:
                self._older.pop()

    def describe(self, id: str) -> dict[str, Any] | None:
        entry: _Entry | None
        if packet := self.pending.get(id):
            entry = _Entry(packet, None, 0)
        else:
            entry = next((x[id] for x in (self._recent, *self._older) if id in x), None)
        if entry is None:
            return None
        state = {
            "id": id,
            "state": "pending" if packet else "dropped" if entry.reason else "transmitted",
            "reason": entry.reason,
            "arrival": entry.arrival,
            "slot": None if packet else entry.slot,
            "weight": entry.weight,
            "deadline": entry.expires - entry.arrival,
            "expires": entry.expires,
            "flow": entry.flow,
        }
        return state if entry.size is None else state | {"size": entry.size}
