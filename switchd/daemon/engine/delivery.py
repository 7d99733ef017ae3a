"""From the port to the far end: the wire, the count of what it lost, and the envelopes' end."""

import logging
from collections import defaultdict

from switchd.core.link.arrivals import Arrivals, is_in_time
from switchd.core.link.effects import Crossing
from switchd.core.link.wire import Wire
from switchd.core.link.wire_driver import LossCause, WireDriver
from switchd.core.packet import Packet
from switchd.core.port.books import Tally, count
from switchd.core.port.port import Port, kernel_of
from switchd.daemon.engine.clock import Clock
from switchd.daemon.engine.envelope import (
    Envelope,
    JsonEnvelope,
    Outcome,
    settle_undelivered,
    undelivered,
)
from switchd.daemon.engine.link_state import LinkState
from switchd.daemon.engine.listeners import Listeners
from switchd.traffic.link_options import whole_loss_doubt

log = logging.getLogger(__name__)

Sent = tuple[Packet, int]  # With the slot in which it left the port.
Carried = Sent | Envelope  # What takes a free way back is no packet of the port, and in no books.


class Delivery:
    """Carries a port's packets over its wire. transmitted = arrived + on the wire + lost."""

    def __init__(self, port: Port, link: LinkState, clock: Clock, on: Listeners) -> None:
        self._ledger, self._link, self._clock, self._on = kernel_of(port).ledger, link, clock, on
        self._mtu = link.model.mtu
        self.wire: Wire[tuple[Carried, Crossing]] = Wire(seed=port.seed)
        self.driver: WireDriver[Carried] = WireDriver(self.wire, clock.start_time, self._settle)
        self.arrivals = Arrivals(exact=False)
        self.lost: defaultdict[str, Tally] = defaultdict(lambda: port.flows.total([]))  # By flow.
        self.lost_by_cause: dict[LossCause, int] = {"loss": 0, "wire_full": 0, "shutdown": 0}
        self.duplicated = 0  # Copies that have arrived. They are in no other count.
        self._ignored: set[str] = set()  # The effects of which the user has been warned.
        self.follow(link)

    def follow(self, link: LinkState, since: int = 0) -> None:
        """Give the wire a link's settings, with a bandwidth that began in the slot `since`."""
        if link.is_free:
            return
        self.wire.delay = link.delay  # It may be None, to follow a log.
        self.driver.change(link.delay, link.jitter, link.loss, **link.effects)
        if link.bandwidth is not None:
            self.driver.set_bandwidth(link.bandwidth, since)

    def pass_by(self, envelope: Envelope, delay: int, now: int) -> None:
        """Put a message straight on the wire of a free link."""
        self.driver.change(delay=delay)
        self.driver.send_at(envelope, envelope.held, now)

    def _warn_of_whole_loss(self, packet: Packet, slot: int) -> None:
        link = self._link.model
        is_due = not link.carried_by and "pieces" not in self._ignored
        if is_due and self.wire.settings_at(self._clock.start_time(slot))[1]:
            self._ignored.add("pieces")
            log.warning("%s", whole_loss_doubt(packet.remaining, link.mtu))

    def altered(self) -> dict[str, int]:
        """Count the packets that the wire has duplicated, reordered and damaged."""
        return {
            "duplicated": self.duplicated,
            "reordered": self.wire.reordered,
            "corrupted": self.lost_by_cause.get("corrupt", 0),
        }

    def send(self, packet: Packet, slot: int) -> None:
        """Put a packet on the wire that was transmitted in this slot."""
        envelope: Envelope | None = packet.payload
        held = 0 if envelope is None else envelope.held
        sequenced = not self.driver.is_direct and self.is_sequenced(packet)
        if sequenced:
            self._warn_of_ignored()
        if packet.remaining > self._mtu:
            self._warn_of_whole_loss(packet, slot)
        crossing = self.driver.send((packet, slot), held, slot, packet.remaining, sequenced)
        if crossing.is_altered:
            for listener in self._on.alter:
                listener(packet, crossing, slot)

    def is_sequenced(self, packet: Packet) -> bool:
        """Tell whether the wire must neither reorder nor duplicate this packet."""
        if _is_json(packet):
            return self._link.has_uplink
        envelope: Envelope = packet.payload
        return envelope.sequenced

    def _warn_of_ignored(self) -> None:
        for name in ("duplicate", "reorder"):
            if self.wire.effects[name] and name not in self._ignored:
                self._ignored.add(name)
                log.warning(
                    "--%s is ignored for MQTT messages, TCP connections and all that goes to an "
                    "uplink, since TCP delivers once and in order",
                    name,
                )

    def _settle(self, sent: Carried, cause: LossCause | None, crossing: Crossing) -> None:
        if isinstance(sent, Envelope):
            return sent.settle(undelivered("lost", cause) if cause else Outcome("delivered"))
        packet, slot = sent
        if cause is not None:
            return self._lose(packet, cause, slot, crossing)
        self._count_arrival(packet, slot, crossing.transit)
        on = self._on
        envelope: Envelope | None = packet.payload
        self.duplicated += crossing.copies
        for listener in on.arrive:
            listener(packet, slot)
        if envelope is not None:
            envelope.settle(Outcome("delivered", None, packet, copies=crossing.copies))
        if on.output is not None and _is_json(packet):
            for _ in range(1 + crossing.copies):
                on.output(packet, slot, crossing.transit)

    def _count_arrival(self, packet: Packet, slot: int, transit: int) -> None:
        clock = self._clock
        latency = clock.start_time(slot + 1) - clock.start_time(packet.arrival) + transit
        in_time = not transit or is_in_time(packet, latency, clock.start_time)
        self.arrivals.add(self._ledger.flow_of(packet), latency, in_time)

    def _lose(self, packet: Packet, cause: LossCause, slot: int, crossing: Crossing) -> None:
        count(packet, self.lost[self._ledger.flow_of(packet)])
        self.lost_by_cause[cause] = self.lost_by_cause.get(cause, 0) + 1
        for listener in self._on.lose:
            listener(packet, cause, slot)
        if cause == "corrupt" and packet.payload is not None:
            packet.payload.settle(Outcome("lost", cause, packet, damage=crossing.damage))
        else:
            settle_undelivered(packet, "lost", cause)


def _is_json(packet: Packet) -> bool:
    return packet.payload is None or isinstance(packet.payload, JsonEnvelope)
