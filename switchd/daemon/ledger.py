"""Packets by id: those that are pending, and what became of the latest that are not."""

from collections import OrderedDict
from typing import Any

from switchd.core.packet import DropReason, Packet
from switchd.daemon.limits import HISTORY_PACKETS

_Entry = tuple[float, str, int, int, DropReason | None, int | None]


class Ledger:
    def __init__(self, port_name: str) -> None:
        self.pending: dict[str | None, Packet] = {}
        self.payload_bytes = 0
        self._history: OrderedDict[str | None, _Entry] = OrderedDict()
        self._prefix = f"{port_name}-"
        self._assigned = 0

    def new_id(self, taken: set[str]) -> str:
        """Counted, not random, so that a seeded run repeats to the letter."""
        while True:
            self._assigned += 1
            id = f"{self._prefix}{self._assigned}"
            if id not in self.pending and id not in taken:
                return id

    def open(self, packet: Packet) -> None:
        self.pending[packet.id] = packet
        if packet.payload is not None:
            self.payload_bytes += packet.payload.size()

    def close(self, packet: Packet, reason: DropReason | None, slot: int) -> None:
        expires, _, _, weight, arrival, flow, id, envelope = packet
        del self.pending[id]
        if envelope is not None:
            self.payload_bytes -= envelope.size()
        history = self._history
        history[id] = (weight, flow, arrival, expires, reason, slot)
        history.move_to_end(id)
        if len(history) > HISTORY_PACKETS:
            history.popitem(last=False)

    def describe(self, id: str) -> dict[str, Any] | None:
        entry: _Entry | None
        if packet := self.pending.get(id):
            entry = (packet.weight, packet.flow, packet.arrival, packet.expires, None, None)
        elif (entry := self._history.get(id)) is None:
            return None
        weight, flow, arrival, expires, reason, slot = entry
        return {
            "id": id,
            "state": "pending" if packet else "dropped" if reason else "transmitted",
            "reason": reason,
            "arrival": arrival,
            "slot": slot,
            "weight": weight,
            "deadline": expires - arrival,
            "expires": expires,
            "flow": flow,
        }
