"""One output port. The daemon and every offline tool drive this same object."""

from collections.abc import Callable, Hashable
from math import ceil, inf
from operator import attrgetter
from typing import Any, get_args

from switchd.core.errors import InputError, SchedulerError, quote, unknown
from switchd.core.link.bandwidth import Bandwidth
from switchd.core.link.kinds import ByteLink, Link, LinkChange, SlotLink
from switchd.core.link.supply import NEVER
from switchd.core.packet import (
    DEFAULT_FLOW,
    MAX_DEADLINE,
    MAX_WEIGHT,
    DropReason,
    Packet,
    check_every,
    checked_numbers,
)
from switchd.core.port.books import Books, Tally
from switchd.core.port.intake import Overflow as Overflow
from switchd.core.port.kernel import Kernel
from switchd.core.queue.summaries import TOTALS
from switchd.core.scheduler import Scheduler


def _part(path: str, doc: str) -> Any:
    """Make a property for the attribute at this path in the port's kernel."""
    owner, _, name = f"_kernel.{path}".rpartition(".")
    return property(
        attrgetter(f"{owner}.{name}"),
        lambda port, value: setattr(attrgetter(owner)(port), name, value),
        doc=doc,
    )


class Port:
    """A buffer of `capacity` packets (None for no limit) and the scheduler that empties it.

    Set `on_admit`, `on_transmit` or `on_drop` to watch packets. A scheduler's failure raises
    SchedulerError, unless `on_failure` is set: that returns the scheduler to go on with.
    A change of the link that a watcher makes while a slot is played holds from the next slot.
    """

    slot: int = _part("transmitter.slot", "The next slot to be decided.")
    capacity: int | None = _part("intake.capacity", "The most packets that may be pending.")
    buffer_bytes: int | None = _part(
        "intake.buffer_bytes", "The most bytes that pending payloads may hold."
    )
    overflow: Overflow = _part("intake.overflow", "What is dropped when the buffer is full.")
    scheduler: Scheduler = _part("picker.scheduler", "The present scheduler.")
    seed: int = _part("picker.seed", "The seed of the scheduler's draws.")
    has_drawn: bool = _part("picker.has_drawn", "Whether this scheduler has used any randomness.")
    flows: Books = _part("ledger.flows", "The totals of each flow, by name.")
    received: Tally = _part("ledger.received", "The total of what was admitted.")
    transmitted: Tally = _part("ledger.transmitted", "The total of what was sent.")
    dropped: dict[DropReason, Tally] = _part(
        "ledger.dropped", "The total of what was dropped, by reason."
    )
    wasted_bytes: int = _part(
        "ledger.wasted_bytes", "Bytes sent of packets that were then dropped."
    )
    on_admit: Callable[[Packet], object] | None = _part(
        "watchers.on_admit", "Called with each packet that is admitted."
    )
    on_transmit: Callable[[Packet, int], object] | None = _part(
        "watchers.on_transmit", "Called with each packet that is sent, and its slot."
    )
    on_drop: Callable[[Packet, DropReason, int], object] | None = _part(
        "watchers.on_drop", "Called with each dropped packet, the reason and the slot."
    )
    on_failure: Callable[[SchedulerError], Scheduler] | None = _part(
        "picker.on_failure", "Called with a scheduler's error. Returns the next scheduler."
    )

    def __init__(
        self,
        scheduler: Scheduler,
        *,
        capacity: int | None = None,
        overflow: Overflow = "drop-lightest",
        seed: int = 0,
        max_flows: int | None = None,
        link: Link | None = None,
        slot_seconds: float = 0.001,
    ) -> None:
        if link is not None and not isinstance(link, Link):
            raise InputError(f"{quote(link)} is not a ByteLink")
        if capacity is not None and (capacity < 1 or capacity % 1):
            raise InputError(f"capacity must be a whole number from 1, not {capacity}")
        if overflow not in get_args(Overflow):
            raise InputError(unknown("overflow policy", str(overflow), get_args(Overflow)))
        self._kernel = Kernel(link or SlotLink(slot_seconds), seed, max_flows)
        self.capacity, self.overflow = capacity, overflow
        self.buffer = self._kernel.buffer
        self.set_scheduler(scheduler)

    @property
    def up(self) -> bool:
        return self._kernel.transmitter.up

    @up.setter
    def up(self, up: bool) -> None:
        self._kernel.transmitter.up = bool(up)

    @property
    def link(self) -> ByteLink | None:
        """The link, if it counts bytes."""
        link = self._kernel.transmitter.link
        return link if isinstance(link, ByteLink) else None

    @property
    def slot_seconds(self) -> float:
        return self._kernel.transmitter.link.slot_seconds

    @slot_seconds.setter
    def slot_seconds(self, seconds: float) -> None:
        self._kernel.set_link(self._kernel.transmitter.link.with_slot_seconds(seconds))

    @property
    def offered_bytes(self) -> int:
        """What the link could have carried before `slot`; 0 on a slot link."""
        return self._kernel.transmitter.offered if self.buffer.counts_bytes else 0

    @property
    def pending(self) -> Tally:
        """All that is neither sent nor dropped. A packet that is partly sent counts whole."""
        backlog, sending = self._kernel.backlog, self.sending
        weight, size = TOTALS.of(backlog.waiting.root)
        for tree in (backlog.aside.urgent, backlog.aside.ordinary):
            if tree.size:
                more_weight, more_size = TOTALS.of(tree.root)
                weight, size = weight + more_weight, size + more_size
        if sending is not None:
            weight, size = weight + sending.weight, size + sending.remaining
        return Tally(backlog.count(), weight, size if self.buffer.counts_bytes else None)

    @property
    def pending_packets(self) -> int:
        """The same as `pending.packets`, at no cost."""
        return self._kernel.backlog.count()

    @property
    def sending(self) -> Packet | None:
        """The packet of which a piece is on the link, as it was admitted."""
        part = self._kernel.backlog.sending
        return None if part is None else part.whole

    def admit(
        self,
        weight: float,
        deadline: int,
        flow: str = DEFAULT_FLOW,
        id: str | None = None,
        payload: Any = None,
        size: int | None = None,
        stream: Hashable = None,
        in_order: bool = False,
        replaces: bool = False,
        *,
        held: int = 0,
        urgent: bool = False,
        newest_first: bool = False,
        every: tuple[Hashable, int] | None = None,
    ) -> Packet:
        """Receive a packet that may be sent in the next `deadline` slots.

        The link's overhead is added to `size`. With `in_order`, the packet never leaves before an
        older pending one of its `stream` that was also admitted so. `replaces` implies that, and
        drops the stream's last such packet as `superseded`, unless that has begun to be sent.
        `held` is the memory that its payload takes, which counts against `buffer_bytes`.

        An `urgent` packet goes before all others, whatever the scheduler. With `newest_first`, it
        goes before the older ones of its stream. `every` is a key and a number of slots: of the
        packets with that key, one in so many slots is let through, and it is the latest.
        """
        is_plain = type(weight) is float and type(deadline) is int
        if not (is_plain and 0.0 < weight <= MAX_WEIGHT and 0 <= deadline <= MAX_DEADLINE):
            weight, deadline = checked_numbers(weight, deadline)
        if type(held) is not int or held < 0:
            raise InputError(f"held is a whole number of bytes from 0, not {quote(held)}")
        if newest_first and (in_order or replaces):
            raise InputError(
                f"give only one of newest_first and {'replaces' if replaces else 'in_order'}"
            )
        if every is not None:
            check_every(every)
        return self._kernel.intake.admit(
            weight, deadline, flow, id, payload, size, stream, bool(in_order), bool(replaces), held,
            bool(urgent), bool(newest_first), every,
        )  # fmt: skip

    def is_pending(self, packet: Packet) -> bool:
        return isinstance(packet, Packet) and self._kernel.backlog.part(packet) is not None

    def withdraw(self, packet: Packet, reason: DropReason = "withdrawn") -> None:
        """Drop a pending packet, even one that is partly sent or on the link now."""
        kernel = self._kernel
        part = kernel.backlog.part(packet) if isinstance(packet, Packet) else None
        if part is None:
            raise InputError(f"{packet!r} is not pending")
        if reason not in self.flows.reasons:
            self.list_drop_reason(reason)
        kernel.departures.drop(part, reason, self.slot)
        kernel.watchers.raise_held()

    def shut_down(self, most: float = inf) -> None:
        """Drop all that is pending; or `most` packets of it, for a caller that works in turns."""
        kernel, backlog = self._kernel, self._kernel.backlog
        while backlog.count() and most > 0:
            kernel.departures.drop(backlog.any_part(), "shutdown", self.slot)
            most -= 1
        kernel.watchers.raise_held()

    def list_drop_reason(self, reason: DropReason) -> None:
        """Show `superseded` or `aqm` in the books from now on, even at zero."""
        if reason not in get_args(DropReason):
            raise InputError(unknown("drop reason", str(reason), get_args(DropReason)))
        self.flows.list_reason(reason)

    def set_scheduler(self, scheduler: Scheduler, *, informed: bool = False) -> None:
        """Hand the pending packets to a fresh scheduler, or to one already `informed` of them."""
        self._kernel.picker.set_scheduler(scheduler, bool(informed))

    def set_up(self, up: bool) -> None:
        """Take the link up or down. While it is down, nothing is picked, and deadlines run."""
        self.up = up

    def set_bandwidth(self, bandwidth: Bandwidth) -> None:
        """Change the bandwidth. The beginning of `slot` becomes its time 0."""
        self._kernel.set_link(self._kernel.transmitter.link.with_bandwidth(bandwidth))

    def change(self, change: LinkChange) -> None:
        """Play up to the change's slot, and make it."""
        self.run_until(change.slot)
        if change.bandwidth is not None:
            self.set_bandwidth(change.bandwidth)
        if change.up is not None:
            self.set_up(change.up)

    def step(self) -> Packet | None:
        """Play one slot. Returns the packet that was sent; of several, the last."""
        return self.run_until(self.slot + 1)

    def run_until(self, slot: int) -> Packet | None:
        """Play every slot before `slot`. Returns the last packet that was sent in them.

        Slots in which nothing can happen take no time.
        """
        if type(slot) is not int:
            slot = ceil(min(slot, NEVER)) if self.slot < slot else 0
        return self._kernel.run_until(slot)

    def drain(self) -> None:
        """Play until nothing is pending."""
        while (slot := self.next_event()) is not None:
            self.run_until(slot + 1)

    def next_event(self) -> int | None:
        """Return the next slot in which anything can happen without an arrival, or None."""
        return self._kernel.next_event()

    def decision(self) -> dict[Packet | None, float]:
        """Return each choice's probability at the next pick. None stands for idling or a `Drop`."""
        return self._kernel.picker.odds()


def kernel_of(port: Port) -> Kernel:
    """Return the inside of a port, for a compiled loop that has checked its packets already."""
    return port._kernel
