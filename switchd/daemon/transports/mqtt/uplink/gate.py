"""Holding the port's link down while the uplink has no room, so that the backlog stays there."""

import logging
from collections.abc import Callable

from switchd.core.link.timetable import SECOND
from switchd.core.packet import DropReason, Packet
from switchd.daemon.seam import Outlet

log = logging.getLogger(__name__)

CAUSE = "uplink"
SMALLEST_MESSAGE_BYTES = 64  # For a packet on the wire, whose message is not yet made.
THIN_PATH = (
    "Packets were dropped while the uplink was busy. The optimum and the shadows take such waits "
    "for outages, although the scheduler's own choices caused them, so its share may be too high. "
    "For a true comparison, --record the run and give it to `switchd compare` with --bandwidth."
)


class Gate:
    """Sets the link up or down, and counts the bytes on the emulated wire behind it.

    Those bytes are ahead of the next alarm, so `has_room` must count them against the window.
    """

    def __init__(
        self,
        outlet: Outlet,
        has_room: Callable[[], bool],
        is_connected: Callable[[], bool],
        wire_has_room: Callable[[], None],
    ) -> None:
        self._outlet, self._has_room = outlet, has_room
        self._is_connected, self._wire_has_room = is_connected, wire_has_room
        self._on_wire: dict[int, int] = {}  # Sizes, by the identity of the packet.
        self.wire_bytes, self.wire_delay = 0, 0.0
        outlet.watch_wire(self._entered_wire, self._left_wire)
        outlet.port.on_any_drop(self._warn_of_thin_path)
        outlet.set_down(CAUSE, True)

    @property
    def is_closed(self) -> bool:
        return CAUSE in self._outlet.down_by

    def update(self) -> None:
        self._outlet.set_down(CAUSE, not self._has_room())

    def close_if_full(self) -> None:
        if not self._has_room():
            self._outlet.set_down(CAUSE, True)

    def _entered_wire(self, packet: Packet) -> None:
        size = SMALLEST_MESSAGE_BYTES + (0 if packet.payload is None else packet.payload.held)
        self._on_wire[id(packet)] = size
        self.wire_bytes += size
        self.close_if_full()

    def _left_wire(self, packet: Packet, slot: int) -> None:
        self.wire_delay = 0
        if self._on_wire:
            self.wire_bytes -= self._on_wire.pop(id(packet), 0)
            clock = self._outlet.port.clock
            self.wire_delay = max(0, clock.time() - clock.start_time(slot + 1)) / SECOND
            self._wire_has_room()

    def _warn_of_thin_path(self, packet: Packet, reason: DropReason, slot: int) -> None:
        is_window_full = self._is_connected() and self._outlet.down_by == {CAUSE}
        had_to_wait = reason in ("expired", "overflow")
        if is_window_full and had_to_wait and self._outlet.add_caveat(THIN_PATH):
            log.warning("%s", THIN_PATH)
