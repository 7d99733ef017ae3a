"""What the live scheduler is held against: the optimum, and shadows in ports of their own.

Both get every arrival and nothing else, so they equal an offline run on the same traffic. In
particular they do not hear of withdrawals, and the optimum has no buffer limit.
"""

import logging
from typing import Any

from switchd.core.books import totals
from switchd.core.errors import SchedulerError
from switchd.core.guarantee import share_and_ratio
from switchd.core.optimum import Optimum
from switchd.core.packet import Packet
from switchd.core.port import Port
from switchd.core.scheduler import Scheduler
from switchd.daemon.settings import Settings
from switchd.protocol.limits import OPTIMUM_SPARE_PACKETS
from switchd.schedulers.registry import DEFAULT_SCHEDULER, create_scheduler

log = logging.getLogger(__name__)

DEMO_SHADOWS = ("fifo", "edf", "greedy", "guarded")


class Shadow:
    def __init__(self, spec: str, settings: Settings) -> None:
        self.spec = spec
        self.error: str | None = None
        self.port = Port(
            create_scheduler(spec),
            capacity=settings.capacity,
            overflow=settings.overflow,
            seed=settings.seed,
            max_flows=1,
        )
        self.port.on_failure = self._failed

    def _failed(self, error: SchedulerError) -> Scheduler:
        log.error("shadow %s; it goes on as %s", error, DEFAULT_SCHEDULER)
        self.error = str(error)
        return create_scheduler(DEFAULT_SCHEDULER)


class Shadows:
    """The shadow ports, and the optimum, which follows the port in the same way."""

    def __init__(self, settings: Settings) -> None:
        specs = settings.shadow or (DEMO_SHADOWS if settings.demo else ())
        self.shadows = [Shadow(spec, settings) for spec in dict.fromkeys(specs)]
        limit = settings.capacity + OPTIMUM_SPARE_PACKETS
        self.optimum = Optimum(limit) if settings.optimum else None

    def is_busy(self) -> bool:
        return bool(self.optimum) or any(len(shadow.port.buffer) for shadow in self.shadows)

    def admit(self, packet: Packet) -> None:
        if self.optimum is not None:
            self.optimum.admit(packet)
        for shadow in self.shadows:
            shadow.port.admit(
                packet.weight, packet.expires - packet.arrival, packet.flow, packet.id
            )

    def run_until(self, slot: int) -> None:
        if self.optimum is not None:
            self.optimum.run_until(slot)
        for shadow in self.shadows:
            shadow.port.run_until(slot)

    def status(self, gain: float) -> dict[str, Any]:
        """`optimum` and `shadows` of `/v1/port`, given the live scheduler's gain."""
        shadows = {
            s.spec: {
                **totals(s.port),
                "pending": s.port.pending.as_dict(),
                "error": s.error,
                "share": None,
            }
            for s in self.shadows
        }
        if self.optimum is None:
            return {"optimum": None, "shadows": shadows}
        gains = {shadow.spec: shadow.port.transmitted.weight for shadow in self.shadows}
        # A real schedule can be ahead by a rounding error, or once packets had to be forgotten.
        best = max(self.optimum.weight, gain, *gains.values())
        for spec, shadow in shadows.items():
            shadow["share"] = share_and_ratio(gains[spec], best)[0]
        share, ratio = share_and_ratio(gain, best)
        optimum = {"weight": best, "share": share, "ratio": ratio, "exact": self.optimum.exact}
        return {"optimum": optimum, "shadows": shadows}
