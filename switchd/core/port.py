"""One output port. The daemon and every offline tool drive this same object.

`slot` is the next slot to be decided. In each slot: arrivals, one transmission at most, expiry.
Whatever a scheduler does, every admitted packet ends as transmitted or dropped, exactly once.
"""

from collections.abc import Callable
from operator import attrgetter
from random import Random
from typing import Any, Literal, get_args

from switchd.core.books import Books, Tally
from switchd.core.buffer import Buffer
from switchd.core.errors import InputError, SchedulerError, quote, unknown
from switchd.core.packet import (
    DEFAULT_FLOW,
    DROP_REASONS,
    MAX_DEADLINE,
    MAX_WEIGHT,
    DropReason,
    Packet,
    checked_numbers,
)
from switchd.core.scheduler import Scheduler, distribution
from switchd.core.text import printable
from switchd.core.tree import PacketTree

Overflow = Literal["drop-lightest", "drop-tail"]

# A scheduler that waits longer, with packets pending, would take for ever over a far deadline.
MAX_IDLE_SLOTS = 1_000_000

_new_tuple = tuple.__new__  # Skips a Python-level constructor on the hottest line.


class Port:
    """A buffer of `capacity` packets (None for no limit) and the scheduler that empties it.

    Set `on_admit`, `on_transmit` or `on_drop` to watch packets. A scheduler's failure raises
    SchedulerError, unless `on_failure` is set: that returns the scheduler to go on with.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        *,
        capacity: int | None = None,
        overflow: Overflow = "drop-lightest",
        seed: int = 0,
        max_flows: int | None = None,
    ) -> None:
        if capacity is not None and (capacity < 1 or capacity % 1):
            raise InputError(f"capacity must be a whole number from 1, not {capacity}")
        if overflow not in get_args(Overflow):
            raise InputError(unknown("overflow policy", str(overflow), get_args(Overflow)))
        self.capacity = capacity
        self.overflow = overflow
        self.seed = seed
        self.flows = Books(max_flows)
        self.on_admit: Callable[[Packet], object] | None = None
        self.on_transmit: Callable[[Packet, int], object] | None = None
        self.on_drop: Callable[[Packet, DropReason, int], object] | None = None
        self.on_failure: Callable[[SchedulerError], Scheduler] | None = None
        self._tree = PacketTree()
        self.buffer = Buffer(self._tree)
        self._count = 0
        self.set_scheduler(scheduler)

    @property
    def slot(self) -> int:
        return self.buffer.slot

    @property
    def received(self) -> Tally:
        return Tally.total(page.received for page in self.flows.values())

    @property
    def transmitted(self) -> Tally:
        return Tally.total(page.transmitted for page in self.flows.values())

    @property
    def pending(self) -> Tally:
        return Tally(len(self.buffer), self.buffer.weight())

    @property
    def dropped(self) -> dict[DropReason, Tally]:
        pages = self.flows.values()
        return {why: Tally.total(page.dropped[why] for page in pages) for why in DROP_REASONS}

    @property
    def has_drawn(self) -> bool:
        """Whether the present scheduler has used any randomness."""
        return self._random.getstate() != Random(self._random_seed).getstate()

    def set_scheduler(self, scheduler: Scheduler) -> None:
        """Hand the pending packets to a fresh scheduler."""
        if not isinstance(scheduler, Scheduler):
            raise InputError(f"{quote(scheduler)} is not a Scheduler; see create_scheduler()")
        self.scheduler = scheduler
        self._idle = range(self.slot, self.slot)
        # Seeded anew, so that what follows does not depend on how many draws came before.
        self._random_seed = f"{self.seed}/{self.slot}"
        self._random = Random(self._random_seed)
        self._on_admitted, self._on_decided, self._on_dropped = (
            _hook(scheduler, name) for name in ("admitted", "decided", "dropped")
        )
        if self._on_admitted is not None:
            try:
                for packet in sorted(self._tree, key=attrgetter("number")):
                    self._on_admitted(packet)
            except BaseException as error:
                self._fail(error)

    def admit(
        self,
        weight: float,
        deadline: int,
        flow: str = DEFAULT_FLOW,
        id: str | None = None,
        payload: Any = None,
    ) -> Packet:
        """Receive a packet that may be sent in the next `deadline` slots."""
        if not (
            type(weight) is float
            and type(deadline) is int
            and 0.0 < weight <= MAX_WEIGHT
            and 0 <= deadline <= MAX_DEADLINE
        ):
            weight, deadline = checked_numbers(weight, deadline)
        slot = self.buffer.slot
        self._count = number = self._count + 1
        packet = _new_tuple(
            Packet, (slot + deadline, -weight, number, weight, slot, flow, id, payload)
        )
        tally = self.flows[flow].received
        tally.packets += 1
        tally.weight += weight
        if self.on_admit is not None:
            self.on_admit(packet)
        if not deadline:
            self._write_off(packet, "late", slot)
            return packet
        tree = self._tree
        if tree.size == self.capacity:
            if self.overflow == "drop-tail" or weight <= (victim := self.buffer.lightest()).weight:
                self._write_off(packet, "overflow", slot)
                return packet
            self._drop(victim, "overflow", slot)
        tree.add(packet)
        if self._on_admitted is not None:
            try:
                self._on_admitted(packet)
            except BaseException as error:
                self._fail(error)
        return packet

    def step(self) -> Packet | None:
        """Play one slot. Returns the packet that was sent."""
        buffer, tree = self.buffer, self._tree
        slot = buffer.slot
        if not tree.size:
            buffer.slot = slot + 1
            return None
        try:
            packet = self.scheduler.draw(buffer, self._random)
            if packet is None:
                self._note_idle(slot)
            if self._on_decided is not None:
                self._on_decided(buffer, packet)
        except BaseException as error:
            self._fail(error)
            return self.step()
        if packet is not None:
            try:
                tree.remove(packet)
            except (KeyError, TypeError, ValueError):
                self._fail(SchedulerError(f"it chose {quote(packet)}, not a pending packet"))
                return self.step()
            tally = self.flows[packet.flow].transmitted
            tally.packets += 1
            tally.weight += packet.weight
            if self.on_transmit is not None:
                self.on_transmit(packet, slot)
        buffer.slot = slot + 1
        while tree.size and tree.head[0].expires <= buffer.slot:
            if self._on_dropped is None:
                for expired in tree.pop_expired(slot + 1):
                    self._write_off(expired, "expired", slot)
            else:  # A scheduler that listens must find the buffer as it is after each one.
                self._drop(tree.head[0], "expired", slot)
        return packet

    def run_until(self, slot: int) -> None:
        """Play every slot before `slot`. Slots with an empty buffer take no time."""
        buffer, tree = self.buffer, self._tree
        while buffer.slot < slot:
            if tree.size:
                self.step()
            else:
                buffer.slot = slot

    def drain(self) -> None:
        """Play until nothing is pending."""
        while self._tree.size:
            self.step()

    def decision(self) -> dict[Packet | None, float]:
        """The probability of each choice for this slot. None stands for sending nothing."""
        if not self._tree.size:
            return {}
        try:
            return distribution(self.scheduler.choose(self.buffer), self.buffer)
        except BaseException as error:
            self._fail(error)
            return self.decision()

    def withdraw(self, packet: Packet) -> None:
        if packet not in self.buffer:
            raise InputError(f"{packet!r} is not pending")
        self._drop(packet, "withdrawn", self.slot)

    def shut_down(self) -> None:
        """Drop all that is pending."""
        while self._tree.size:
            self._drop(self._tree.head[0], "shutdown", self.slot)

    def _note_idle(self, slot: int) -> None:
        self._idle = range(self._idle.start if self._idle.stop == slot else slot, slot + 1)
        if len(self._idle) > MAX_IDLE_SLOTS:
            raise SchedulerError(f"it has sent nothing for {MAX_IDLE_SLOTS:,} slots in a row")

    def _drop(self, packet: Packet, reason: DropReason, slot: int) -> None:
        self._tree.remove(packet)
        self._write_off(packet, reason, slot)
        if self._on_dropped is not None:
            try:
                self._on_dropped(packet)
            except BaseException as error:
                self._fail(error)

    def _write_off(self, packet: Packet, reason: DropReason, slot: int) -> None:
        tally = self.flows[packet.flow].dropped[reason]
        tally.packets += 1
        tally.weight += packet.weight
        if self.on_drop is not None:
            self.on_drop(packet, reason, slot)

    def _fail(self, cause: BaseException) -> None:
        # An interrupt is the user's doing. All else, even sys.exit(), is the plug-in's.
        if isinstance(cause, KeyboardInterrupt):
            raise cause
        detail = cause if isinstance(cause, SchedulerError) else f"{type(cause).__name__}: {cause}"
        name = type(self.scheduler).__name__
        error = SchedulerError(
            f"scheduler {name} failed in slot {self.slot}: {printable(str(detail))[:500]}"
        )
        error.__cause__ = cause
        if self.on_failure is None:
            raise error
        self.set_scheduler(self.on_failure(error))


def _hook(scheduler: Scheduler, name: str) -> Callable[..., None] | None:
    """The hook, or None if it is the base class's, which does nothing and is not worth a call."""
    method: Callable[..., None] = getattr(scheduler, name)
    return None if getattr(method, "__func__", None) is getattr(Scheduler, name) else method
