"""The wire of an offline run: when each packet arrives, and what the delay takes of deadlines."""

from switchd.core.link.effects import Crossing, effects_in
from switchd.core.link.wire import Wire
from switchd.core.link.wire_driver import WireDriver
from switchd.core.packet import Packet
from switchd.core.port.port import Port
from switchd.core.port.wiring import attach_wire
from switchd.lab.conditions import Conditions
from switchd.traffic.trace import Trace


class FarEnd:
    """Works out when the packets of one run arrive. They must be given in the order sent."""

    def __init__(self, conditions: Conditions, seed: int, port: Port | None) -> None:
        self._start_of, bandwidth = conditions.start_of, conditions.bandwidth
        delay, jitter, loss = conditions.delay, conditions.jitter, conditions.loss
        self._driver: WireDriver[None] = WireDriver(
            Wire(delay, jitter, loss, seed, bandwidth, effects=conditions.effects),
            conditions.start_of,
        )
        if port is not None:
            attach_wire(self._driver, [port], seed)
        if self._driver.resender is not None:
            self._driver.resender.before_draw = self._follow
        self._duplicated = self._corrupted = 0
        self._bandwidths = [(c.slot, c.bandwidth) for c in conditions.changes[::-1] if c.bandwidth]
        self._wire_changes = list(reversed(conditions.wire_changes))

    @property
    def resent_bytes(self) -> int:
        """The bytes that TCP has sent in vain. The port's books count each piece once."""
        return 0 if self._driver.resender is None else self._driver.resender.bytes

    def latency(self, packet: Packet, slot: int) -> int | None:
        """Return the nanoseconds from the packet's first slot to the far end; None if lost."""
        crossing = self.cross(packet, slot)
        if crossing.arrival is None or not crossing.is_intact:
            return None
        return crossing.arrival - self._start_of(packet.arrival)

    def cross(self, packet: Packet, slot: int) -> Crossing:
        """Draw what becomes of a packet that was transmitted in this slot."""
        self._follow(slot)
        crossing = self._driver.cross(slot, packet.remaining)
        self._duplicated += crossing.copies
        self._corrupted += crossing.damage is not None
        return crossing

    def delay_at(self, slot: int) -> int:
        """Return the delay that is in force as this slot begins, before jitter."""
        self._follow(slot)
        return self._driver.wire.settings_at(self._start_of(slot))[0]

    def _follow(self, slot: int) -> None:
        while self._bandwidths and self._bandwidths[-1][0] <= slot:
            since, bandwidth = self._bandwidths.pop()
            self._driver.set_bandwidth(bandwidth, since)
        while self._wire_changes and self._wire_changes[-1].slot <= slot:
            change = self._wire_changes.pop()
            self._driver.change(change.delay, change.jitter, change.loss, **effects_in(change))

    def altered(self) -> dict[str, int]:
        """Count the packets that the wire has duplicated, reordered and damaged."""
        return {
            "duplicated": self._duplicated,
            "reordered": self._driver.wire.reordered,
            "corrupted": self._corrupted,
        }


def margins_of(trace: Trace, conditions: Conditions) -> list[int]:
    """List the slots that the delay takes of each deadline. Empty with deadlines at departure."""
    if conditions.deadline_at == "departure":
        return []
    far_end, length = FarEnd(conditions, 0, None), conditions.slot_length
    return [-(-far_end.delay_at(arrival) // length) for arrival in trace.arrivals]
