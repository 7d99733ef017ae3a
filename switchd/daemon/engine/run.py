"""One run, from slot 0 to the next reset: the port, and all that is counted beside it."""

from switchd.core.packet import DropReason, Packet
from switchd.core.port import Port
from switchd.core.scheduler import Scheduler
from switchd.daemon.engine.envelope import Deliver
from switchd.daemon.engine.histogram import DELAY_SLOTS, LATENESS_SECONDS, Histogram
from switchd.daemon.engine.index import PacketIndex
from switchd.daemon.engine.listeners import Listeners
from switchd.daemon.engine.shadows import Shadows
from switchd.daemon.settings import Settings


class Run:
    def __init__(
        self, settings: Settings, scheduler: Scheduler, on: Listeners, output: Deliver
    ) -> None:
        self._on, self._output = on, output
        self.shadows = Shadows(settings)
        self.port = port = Port(
            scheduler,
            capacity=settings.capacity,
            overflow=settings.overflow,
            seed=settings.seed,
            max_flows=settings.max_flows,
        )
        port.on_admit = self._admitted
        port.on_transmit = self._transmitted
        port.on_drop = self._dropped
        self.index = PacketIndex(settings.name)
        self.delay = Histogram(DELAY_SLOTS)
        self.lateness = Histogram(LATENESS_SECONDS)
        self.scheduler_error: str | None = None
        self.scheduler_failures = 0

    def is_busy(self) -> bool:
        """Whether the next slot has work in it. A shadow can have some when the port has none."""
        return bool(self.index.pending) or self.shadows.is_busy()

    def run_until(self, slot: int) -> None:
        self.port.run_until(slot)
        self.shadows.run_until(slot)

    def _admitted(self, packet: Packet) -> None:
        self.index.add(packet)
        self.shadows.admit(packet)
        for listener in self._on.admit:
            listener(packet)

    def _transmitted(self, packet: Packet, slot: int) -> None:
        self.index.settle(packet, None, slot)
        self.delay.observe(slot - packet.arrival)
        for listener in self._on.transmit:
            listener(packet, slot)
        envelope = packet.payload
        ((envelope and envelope.deliver) or self._output)(packet, slot)

    def _dropped(self, packet: Packet, reason: DropReason, slot: int) -> None:
        self.index.settle(packet, reason, slot)
        for listener in self._on.drop:
            listener(packet, reason, slot)
