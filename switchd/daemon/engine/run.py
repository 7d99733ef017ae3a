"""One run, from slot 0 to the next reset: the port, and all that is counted beside it."""

import logging
from collections import defaultdict

from switchd.core.link.bandwidth import Bandwidth
from switchd.core.link.kinds import ByteLink
from switchd.core.packet import DropReason, Packet
from switchd.core.port.port import Port, kernel_of
from switchd.core.port.wiring import attach_wire
from switchd.daemon.engine.backlog import Backlogs
from switchd.daemon.engine.clock import Clock
from switchd.daemon.engine.delivery import Delivery
from switchd.daemon.engine.envelope import settle_undelivered
from switchd.daemon.engine.histogram import DELAY_SLOTS, LATENESS_SECONDS, Histogram
from switchd.daemon.engine.index import PacketIndex
from switchd.daemon.engine.link_state import LinkState
from switchd.daemon.engine.listeners import Listeners
from switchd.daemon.engine.shadows import Shadows
from switchd.daemon.settings import Settings
from switchd.schedulers.registry import create_scheduler

log = logging.getLogger(__name__)


class Run:
    def __init__(
        self, settings: Settings, scheduler: str, link: LinkState, clock: Clock, on: Listeners
    ) -> None:
        def new_port(spec: str, max_flows: int) -> Port:
            port = Port(
                create_scheduler(spec),
                capacity=settings.capacity,
                overflow=settings.overflow,
                seed=settings.seed,
                max_flows=max_flows,
                link=link.model,
            )
            port.buffer_bytes = settings.buffer_bytes
            return port

        self._on, self._clock, self._link = on, clock, link
        self.port = port = new_port(scheduler, settings.max_flows)
        self.kernel = kernel_of(port)
        port.on_admit = self._admitted
        port.on_transmit = self._transmitted
        port.on_drop = self._dropped
        self.shadows = Shadows(settings, link.model, lambda spec: new_port(spec, 1))
        self.ports = [port, *(shadow.port for shadow in self.shadows.shadows)]
        self.delivery = Delivery(port, link, clock, on)
        attach_wire(self.delivery.driver, self.ports, settings.seed)
        self.index = PacketIndex(settings.name)
        self.backlogs = Backlogs(port, self.index, clock, self.delivery.lost)
        self.delay = Histogram(DELAY_SLOTS)
        self.lateness = Histogram(LATENESS_SECONDS)
        self.slots_waited: defaultdict[str, int] = defaultdict(int)  # By flow.
        self.last_sent: Packet | None = None
        self.marked = 0  # Packets transmitted with ECN's congestion mark.
        self.bandwidth_slot = 0  # In which the present bandwidth was set.
        self._offered_before = 0  # The bytes offered before that slot.
        self.scheduler_error: str | None = None
        self.scheduler_failures = 0
        self._has_lacked_bytes = False
        self.set_up(not link.down_by)

    @property
    def slot(self) -> int:
        """The next slot to be played."""
        return self.kernel.transmitter.slot

    @property
    def payload_bytes(self) -> int:
        return self.kernel.backlog.held

    @property
    def bandwidth_since(self) -> int:
        """The time at which the present bandwidth was set."""
        return self._clock.start_time(self.bandwidth_slot)

    @property
    def offered_bytes(self) -> int:
        """What the link could have carried. One that runs ahead counts its bandwidth alone."""
        link = self.kernel.transmitter.link
        if not (isinstance(link, ByteLink) and link.runs_ahead):
            return self.port.offered_bytes
        time = self._clock.start_time(self.slot) - self.bandwidth_since
        return self._offered_before + link.bandwidth.bytes_by(time)

    def is_empty(self) -> bool:
        return not self.index.pending and not self.delivery.wire

    def next_event(self) -> int | None:
        """Return the next slot with work in it. A shadow can have some when the port has none."""
        own = self.kernel.next_event()
        if own == self.slot or (theirs := self.shadows.next_event()) is None:
            return own
        return theirs if own is None else min(own, theirs)

    def run_until(self, slot: int) -> bool:
        """Play every slot before this one. False if the turn ended within one."""
        self.kernel.run_until(slot)
        return not self.kernel.pace.is_mid_slot and self.shadows.run_until(slot)

    def set_up(self, up: bool) -> None:
        for port in self.ports:
            port.set_up(up)
        if self.shadows.optimum is not None:
            self.shadows.optimum.set_up(up)

    def set_bandwidth(self, bandwidth: Bandwidth) -> None:
        self._offered_before = self.offered_bytes
        for port in self.ports:
            port.set_bandwidth(bandwidth)
        if self.shadows.optimum is not None:
            self.shadows.optimum.set_bandwidth(bandwidth)
        self.bandwidth_slot = self.slot
        self.delivery.follow(self._link, self.slot)

    def shut_down(self) -> None:
        self.port.shut_down()
        self.delivery.driver.shut_down()
        self.last_sent = None  # Or its payload would stay until a full garbage collection.

    def _admitted(self, packet: Packet) -> None:
        self.index.add(packet)
        self.shadows.admit(packet)
        for listener in self._on.admit:
            listener(packet)

    def _transmitted(self, packet: Packet, slot: int) -> None:
        self.index.settle(packet, None, slot)
        self.last_sent = packet
        self.marked += packet.marked
        self.delay.observe(waited := slot - packet.arrival)
        self.slots_waited[self.kernel.ledger.flow_of(packet)] += waited
        for listener in self._on.transmit:
            listener(packet, slot)
        self.delivery.send(packet, slot)

    def _dropped(self, packet: Packet, reason: DropReason, slot: int) -> None:
        self.index.settle(packet, reason, slot)
        for listener in self._on.drop:
            listener(packet, reason, slot)
        no_room = self.kernel.intake.lacks_bytes
        if no_room and not self._has_lacked_bytes:
            self._has_lacked_bytes = True
            log.warning(
                "payloads do not fit in --buffer-bytes %s, so packets are dropped as overflow",
                f"{self.port.buffer_bytes:,}",
            )
        settle_undelivered(packet, "dropped", reason, no_room)
