"""Driving a wire from a port's slots. The daemon, the lab and replay all do it with this.

A packet leaves the port at the end of its slot, which is the start of the next. A slot that does
not start on a whole nanosecond is taken to start on the next one.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Generic, Literal, TypeVar

from switchd.core.link.bandwidth import Bandwidth
from switchd.core.link.effects import Crossing
from switchd.core.link.kinds import Link, SlotLink
from switchd.core.link.resender import Resender
from switchd.core.link.wire import Wire

Item = TypeVar("Item")
LossCause = Literal["loss", "wire_full", "shutdown", "corrupt"]

_UNTOUCHED = Crossing()


def slot_start(length: int | Fraction, slot: int) -> int:
    """Return the nanosecond at which a slot starts, if all slots have this length."""
    return -(-slot * length.numerator // length.denominator)


class WireDriver(Generic[Item]):
    """Sends items over a wire, and calls `settle` exactly once for each.

    `settle` gets the item, the cause if it was lost, and its crossing. A damaged item is settled
    as lost when it arrives. A run that carries no items needs no `settle`, and asks `cross`.
    """

    def __init__(
        self,
        wire: Wire[tuple[Item, Crossing]],
        start_of: Callable[[int], int],
        settle: Callable[[Item, LossCause | None, Crossing], None] = lambda *outcome: None,
    ) -> None:
        self.wire, self._start_of, self._settle = wire, start_of, settle
        self._always_holds = False
        self._link: Link = SlotLink()
        self.resender: Resender | None = None
        self.is_direct = wire.is_plain  # Whether items skip the wire, and arrive within `send`.

    def carry(self, link: Link, seed: int) -> Resender | None:
        """Treat pieces as this link's protocol does. Returns the resender that its port needs."""
        self._link, self.resender = link, self.new_resender(link, seed)
        return self.resender

    def new_resender(self, link: Link, seed: int) -> Resender | None:
        return Resender(self.wire, self._start_of, seed) if link.carried_by == "tcp" else None

    def always_hold(self) -> None:
        """Make every item wait for `hand_over`, even on a wire with no delay."""
        self._always_holds, self.is_direct = True, False

    def change(
        self,
        delay: int | None = None,
        jitter: int | None = None,
        loss: float | None = None,
        **effects: float,
    ) -> None:
        """Change the settings that are given, for what is sent from now on."""
        wire = self.wire
        wire.delay = wire.delay if delay is None else delay
        wire.jitter = wire.jitter if jitter is None else jitter
        wire.loss = wire.loss if loss is None else loss
        wire.effects.update(effects)
        self._review()

    def set_bandwidth(self, bandwidth: Bandwidth, slot: int) -> None:
        """Follow this bandwidth's delay and loss, if it has any, from the start of the slot."""
        self.wire.set_bandwidth(bandwidth, self._start_of(slot))
        self._review()

    def cross(self, slot: int, length: int = 1, sequenced: bool = False) -> Crossing:
        """Draw what becomes of a packet of this length that was transmitted in this slot."""
        now = self._start_of(slot + 1)
        if self.resender is not None:  # Its pieces have all got through.
            return self.wire.cross(now, 0, sequenced=True, rounds=self.resender.rounds)
        pieces = -(-length // self._link.mtu) if self._link.carried_by else 1
        return self.wire.cross(now, pieces, sequenced)

    def send(
        self, item: Item, size: int, slot: int, length: int = 1, sequenced: bool = False
    ) -> Crossing:
        """Send an item that was transmitted in this slot, and holds `size` bytes of memory."""
        if self.is_direct:
            self._settle(item, None, _UNTOUCHED)
            return _UNTOUCHED
        return self._carry(item, size, self.cross(slot, length, sequenced))

    def send_at(self, item: Item, size: int, time: int) -> None:
        """Send an item at any time, whether or not a slot ends then."""
        if self.is_direct:
            self._settle(item, None, _UNTOUCHED)
        else:
            self._carry(item, size, self.wire.cross(time))

    def hand_over(self, now: int) -> None:
        """Settle what has reached the far end by this time, in order of arrival."""
        while (due := self.wire.next_due) is not None and due <= now:
            for item, crossing in self.wire.due(due):
                self._settle(item, None if crossing.damage is None else "corrupt", crossing)
        self._review()

    def shut_down(self) -> None:
        """Settle all that is still on its way as lost."""
        for item, crossing in self.wire.drain():
            self._settle(item, "shutdown", crossing)

    def _carry(self, item: Item, size: int, crossing: Crossing) -> Crossing:
        if crossing.arrival is None:
            self._settle(item, "loss", crossing)
        elif not self.wire.hold((item, crossing), size, crossing.arrival):
            self._settle(item, "wire_full", crossing)
        return crossing

    def _review(self) -> None:
        self.is_direct = not self._always_holds and self.wire.is_plain
