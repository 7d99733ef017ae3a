"""The callbacks that watch a port's packets.

Whatever a watcher does, every admitted packet ends as transmitted or dropped, exactly once. So an
error is held until the admission or the slot is complete, and is raised then.
"""

from collections.abc import Callable
from typing import final

from mypy_extensions import mypyc_attr

from switchd.core.packet import DropReason, Packet


@final
@mypyc_attr(serializable=True)
class Watchers:
    def __init__(self) -> None:
        self.on_admit: Callable[[Packet], object] | None = None
        self.on_pick: Callable[[], object] | None = None  # Before the scheduler is asked.
        self.on_transmit: Callable[[Packet, int], object] | None = None
        self.on_drop: Callable[[Packet, DropReason, int], object] | None = None
        self.error: BaseException | None = None

    def admitted(self, packet: Packet) -> None:
        if self.on_admit is not None:
            try:
                self.on_admit(packet)
            except BaseException as error:
                self.hold(error)

    def transmitted(self, packet: Packet, slot: int) -> None:
        if self.on_transmit is not None:
            try:
                self.on_transmit(packet, slot)
            except BaseException as error:
                self.hold(error)

    def dropped(self, packet: Packet, reason: DropReason, slot: int) -> None:
        if self.on_drop is not None:
            try:
                self.on_drop(packet, reason, slot)
            except BaseException as error:
                self.hold(error)

    def hold(self, error: BaseException) -> None:
        if self.error is None:
            self.error = error

    def raise_held(self) -> None:
        """Raise the first error that was held, if there is one."""
        error, self.error = self.error, None
        if error is not None:
            raise error
