"""What the live scheduler is compared with: the optimum, and shadows in ports of their own.

Both get every arrival and every change of the link, so they equal an offline run on the same
traffic. They do not hear of withdrawals, and the optimum has no buffer limit.
"""

import logging
from collections.abc import Callable
from typing import Any

from switchd.core.errors import SchedulerError
from switchd.core.guarantee import score
from switchd.core.link.kinds import Link
from switchd.core.optimum.reference import reference_for
from switchd.core.packet import Packet
from switchd.core.port.books import totals
from switchd.core.port.failure import BYTE_SCHEDULERS
from switchd.core.port.port import Port, kernel_of
from switchd.core.scheduler import Scheduler
from switchd.daemon.engine.envelope import Envelope
from switchd.daemon.settings import Settings
from switchd.protocol.limits import OPTIMUM_SPARE_PACKETS
from switchd.schedulers.registry import DEFAULT_SCHEDULER, create_scheduler

log = logging.getLogger(__name__)

DEMO_SHADOWS = ("fifo", "edf", "greedy", "guarded", "triage")

_EMPTY, _ECN_CAPABLE = Envelope(0), Envelope(0, ecn_capable=True)  # They hold no message in memory.


class Shadow:
    def __init__(self, spec: str, port: Port) -> None:
        self.spec, self.port, self.kernel = spec, port, kernel_of(port)
        self.error: str | None = None
        port.on_failure = self._failed

    def _failed(self, error: SchedulerError) -> Scheduler:
        log.error("shadow %s; it goes on as %s", error, DEFAULT_SCHEDULER)
        self.error = str(error)
        return create_scheduler(DEFAULT_SCHEDULER)


class Shadows:
    """The shadow ports, and the optimum, which follows the port in the same way."""

    def __init__(self, settings: Settings, link: Link, new_port: Callable[[str], Port]) -> None:
        specs = settings.shadow
        if settings.demo and not specs:
            specs = [s for s in DEMO_SHADOWS if not link.counts_bytes or s in BYTE_SCHEDULERS]
        self.shadows = [Shadow(spec, new_port(spec)) for spec in dict.fromkeys(specs)]
        limit = settings.capacity + OPTIMUM_SPARE_PACKETS
        self.optimum = reference_for(link, limit) if settings.optimum else None
        self.caveat: str | None = None  # Why the comparison may flatter the live scheduler.
        self._payload_of = link.payload_of

    def next_event(self) -> int | None:
        if self.optimum is not None and (own := self.optimum.next_event()) is not None:
            return own
        slots = [shadow.port.next_event() for shadow in self.shadows]
        return min((slot for slot in slots if slot is not None), default=None)

    def admit(self, packet: Packet) -> None:
        if self.optimum is not None:
            self.optimum.admit(packet)
        if self.shadows:
            deadline, size = packet.expires - packet.arrival, packet.size
            envelope: Envelope = packet.payload or _EMPTY
            payload = _ECN_CAPABLE if envelope.ecn_capable else None
            size = size and self._payload_of(size)
            for shadow in self.shadows:
                shadow.kernel.intake.admit(
                    packet.weight, deadline, packet.flow, packet.id, payload, size, packet.stream,
                    envelope.in_order, envelope.replaces, packet.held,
                    envelope.urgent, envelope.newest_first, envelope.every,
                )  # fmt: skip

    def run_until(self, slot: int) -> bool:
        """Play every slot before this one. False if the turn ended within one."""
        if self.optimum is not None:
            self.optimum.run_until(slot)
            if self.optimum.pace.is_mid_slot:
                return False
        for shadow in self.shadows:
            shadow.kernel.run_until(slot)
            if shadow.kernel.pace.is_mid_slot:
                return False
        return True

    def status(self, live: Port) -> dict[str, Any]:
        """Return `optimum` and `shadows` of `/v1/port`, for this live port."""
        gain, received = live.transmitted.weight, live.received.packets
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
            shadow["share"] = score(gains[spec], best, received)[0]
        share, ratio = score(gain, best, received)
        optimum: dict[str, Any] = {
            "weight": best,
            "share": share,
            "ratio": ratio,
            "exact": self.optimum.exact,
            "kind": self.optimum.kind,
        }
        if self.caveat is not None:
            optimum["caveat"] = self.caveat
        return {"optimum": optimum, "shadows": shadows}
