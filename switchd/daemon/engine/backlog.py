"""What each flow has waiting, in the port or behind it for a far broker, and for how long."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from switchd.core.link.timetable import SECOND
from switchd.core.packet import Packet
from switchd.core.port.books import Tally
from switchd.core.port.port import Port, kernel_of
from switchd.daemon.engine.clock import Clock
from switchd.daemon.engine.index import PacketIndex


@dataclass(frozen=True, slots=True)
class FlowBacklog:
    packets: int = 0  # Pending, transmitted and `unconfirmed`, or kept in a store after a stop.
    oldest_seconds: float = 0
    unconfirmed: int = 0
    undelivered: int = 0  # Transmitted, and never taken by the far broker.
    superseded: int = 0  # Those of the undelivered that a newer message replaced.
    lost: int = 0  # Undelivered, or dropped by the port or the wire, but not superseded.

    @property
    def not_taken(self) -> int:
        """The transmitted packets that the far broker has not taken, or not yet."""
        return self.unconfirmed + self.undelivered


class Backlogs:
    def __init__(
        self, port: Port, index: PacketIndex, clock: Clock, lost_on_wire: Mapping[str, Tally]
    ) -> None:
        self._port, self._index, self._clock = port, index, clock
        self._ledger, self._lost_on_wire = kernel_of(port).ledger, lost_on_wire
        # By flow, the slot in which each packet arrived, by its number.
        self._unconfirmed: defaultdict[str, dict[int, int]] = defaultdict(dict)
        self._kept: defaultdict[str, dict[int, int]] = defaultdict(dict)  # Likewise.
        self._undelivered: Counter[str] = Counter()
        self._superseded: Counter[str] = Counter()  # Among those.
        self._oldest: dict[str, tuple[str | None, int]] = {}  # An id and a number, by flow.
        self.waited_before: dict[int, float] = {}  # Seconds in earlier runs, by packet number.

    def await_confirmation(self, packet: Packet) -> Callable[[str | None], None]:
        """Count a packet that has left as waiting, until the returned function settles it."""
        flow, number = self._ledger.flow_of(packet), packet.number
        self._unconfirmed[flow][number] = packet.arrival

        def settle(loss: str | None) -> None:
            del self._unconfirmed[flow][number]
            self._undelivered[flow] += loss is not None
            self._superseded[flow] += loss == "superseded"

        return settle

    def keep(self, packet: Packet) -> None:
        """Count a packet that was dropped at a stop as waiting, since a store still has it."""
        self._kept[self._ledger.flow_of(packet)][packet.number] = packet.arrival

    def by_flow(self) -> dict[str, FlowBacklog]:
        pending, dropped = {}, {}
        for flow, books in self._port.flows.items():
            drops = {reason: tally.packets for reason, tally in books.dropped.items()}
            pending[flow] = books.received.packets - books.transmitted.packets - sum(drops.values())
            dropped[flow] = sum(drops.values()) - drops.get("superseded", 0)
        oldest = self._oldest_pending({flow for flow, count in pending.items() if count})
        result = {}
        for flow, count in pending.items():
            unconfirmed, undelivered = self._unconfirmed[flow], self._undelivered[flow]
            kept, superseded = self._kept[flow], self._superseded[flow]
            arrivals = [min(held.items()) for held in (unconfirmed, kept) if held]
            if flow in oldest:
                arrivals.append((oldest[flow].number, oldest[flow].arrival))
            age = self._age(*min(arrivals)) if arrivals else 0
            lost = dropped[flow] + self._lost_on_wire.get(flow, Tally()).packets + undelivered
            lost -= superseded + len(kept)
            waiting = count + len(unconfirmed) + len(kept)
            result[flow] = FlowBacklog(
                waiting, age, len(unconfirmed), undelivered, superseded, lost
            )
        return result

    def _oldest_pending(self, flows: set[str]) -> dict[str, Packet]:
        """Search the packets in their order of arrival, only for flows whose oldest has gone."""
        pending, found = self._index.pending, {}
        for flow, (id, number) in self._oldest.items():
            if (packet := pending.get(id)) is not None and packet.number == number:
                found[flow] = packet
        if missing := flows - found.keys():
            for packet in pending.values():
                if packet.flow not in found and (flow := self._ledger.flow_of(packet)) in missing:
                    found[flow] = packet
                    missing.remove(flow)
                    if not missing:
                        break
        self._oldest = {flow: (packet.id, packet.number) for flow, packet in found.items()}
        return found

    def _age(self, number: int, arrival: int) -> float:
        in_this_run = max(0, self._clock.time() - self._clock.start_time(arrival)) / SECOND
        return in_this_run + self.waited_before.get(number, 0)
