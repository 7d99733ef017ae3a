"""What a transport gets of an engine.

Each gets an `Inlet`, to offer packets. The one that publishes the port's output also gets an
`Outlet`. Both have a `PortView`, which changes nothing. Only HTTP gets `Controls`.
"""

from collections.abc import Awaitable, Callable, Hashable, MutableMapping
from dataclasses import dataclass
from typing import Any, Protocol

from switchd.core.link.kinds import Link
from switchd.core.link.timetable import Timetable
from switchd.core.packet import DEFAULT_FLOW, DropReason, Packet
from switchd.core.scheduler import Scheduler
from switchd.daemon.engine.admission import Receipt
from switchd.daemon.engine.backlog import FlowBacklog
from switchd.daemon.engine.batches import admit_in_turns
from switchd.daemon.engine.engine import Engine, Source
from switchd.daemon.engine.envelope import Envelope, Outcome
from switchd.daemon.engine.listeners import Deliver
from switchd.daemon.engine.player import Feeder, Player
from switchd.daemon.observers.monitor import Monitor
from switchd.daemon.store.store import Store
from switchd.protocol.errors import Cause, Refusal
from switchd.protocol.limits import WAITING_BATCH_BYTES
from switchd.protocol.packets import Offer, read_offers

LARGE_BODY = 32 * 1024  # A batch of more bytes is admitted in turns.


class ClockView(Protocol):
    """The part of `Clock` that a transport may use."""

    timetable: Timetable
    manual: bool
    paused: bool
    running: bool

    def time(self) -> int: ...
    def slot(self) -> int: ...
    def slot_at(self, time: int) -> int: ...
    def start_time(self, slot: int) -> int: ...
    def lateness(self, slot: int) -> int: ...
    def stamp(self, slot: int) -> int: ...


class PortView:
    """Tells a transport about the port, its link and its clock."""

    def __init__(self, player: Player, engine: Engine) -> None:
        self._player, self._engine = player, engine
        self.name = engine.settings.name
        self.grace = engine.settings.grace  # Seconds of sending after a signal.
        self.buffer_bytes = engine.settings.buffer_bytes
        self.capacity, self.overflow = engine.settings.capacity, engine.settings.overflow
        self.default_size = engine.link.default_size
        self.clock: ClockView = player.clock
        self.values: MutableMapping[str, str] = engine.values

    @property
    def link(self) -> Link:
        return self._engine.link.model

    @property
    def bandwidth(self) -> float | None:
        """The link's mean rate in bits a second; None on a slot link."""
        bandwidth = self._engine.link.bandwidth
        return None if bandwidth is None else bandwidth.rate

    @property
    def bandwidth_since(self) -> int:
        """The port's time at which the bandwidth was set, from which a trace or log counts."""
        return self._engine.run.bandwidth_since

    @property
    def scheduler(self) -> tuple[str, Scheduler]:
        """The scheduler as the user wrote it, and the scheduler itself."""
        return self._engine.scheduler_spec, self._engine.port.scheduler

    @property
    def closing(self) -> bool:
        return self._player.closing

    @property
    def grace_ends(self) -> float:
        """The monotonic time by which a closing port should have ended."""
        return self._player.grace_ends

    @property
    def is_free(self) -> bool:
        """Whether this is a way back with no queue, which only delays what it is offered."""
        return self._engine.link.is_free

    @property
    def slot(self) -> int:
        """The next slot to be played, which is behind the clock's while some are overdue."""
        return self._engine.run.slot

    def wire_delay(self) -> int:
        """Return the delay that is in force, in nanoseconds and before jitter."""
        return self._engine.run.delivery.wire.settings_at(self.clock.start_time(self.slot))[0]

    def offered_within(self, slots: int) -> int:
        """Return the bytes, or on a slot link the packets, that the next slots can carry."""
        link = self._engine.run.kernel.transmitter
        return link.supply.before(link.slot + slots) - link.begin

    def free_space(self) -> tuple[int, int]:
        """Return the packets and the bytes of payload for which the buffer still has room."""
        engine = self._engine
        packets = engine.settings.capacity - engine.port.pending_packets
        return packets, self.buffer_bytes - engine.run.payload_bytes

    def about_to_leave(self) -> Packet | None:
        """Return the packet on the link, if something will happen in the next slot."""
        port = self._engine.port
        packet = port.sending
        return packet if packet is not None and port.next_event() == port.slot else None

    @property
    def pending_packets(self) -> int:
        return self._engine.port.pending_packets

    def has_urgent(self) -> bool:
        """Say whether an urgent packet is on the link, or waits only for the link."""
        return self._engine.run.kernel.backlog.has_urgent()

    def backlogs(self) -> dict[str, FlowBacklog]:
        return self._engine.run.backlogs.by_flow()

    def flows_seen(self) -> list[str]:
        port = self._engine.port
        return list(port.flows) if port.received.packets else []

    def on_reset(self, listener: Callable[[], None]) -> None:
        self._engine.on.reset.append(listener)

    def on_change(self, listener: Callable[[dict[str, Any]], None]) -> None:
        self._engine.on.change.append(listener)

    def on_admit(self, listener: Callable[[Packet], None]) -> None:
        """Listen to all transports' arrivals, before queueing. The listener must not offer."""
        self._engine.on.admit.append(listener)

    def on_transmit(self, listener: Callable[[Packet, int], None]) -> None:
        """Listen to the transmissions of all transports. The listener must not offer."""
        self._engine.on.transmit.append(listener)

    def on_any_drop(self, listener: Callable[[Packet, DropReason, int], None]) -> None:
        """Listen to the drops of all transports. A transport hears of its own by `settle`."""
        self._engine.on.drop.append(listener)


class Inlet:
    """Takes packets into one port."""

    def __init__(self, player: Player, engine: Engine, store: Store | None = None) -> None:
        self._player, self._engine, self.store = player, engine, store
        self._waiting_bytes = 0
        self.port, self.turns = PortView(player, engine), player.turns
        self.rejected = engine.rejected  # Messages refused whole. A transport adds its own key.

    def offer(
        self,
        envelope: Envelope,
        weight: float,
        flow: str,
        size: int,
        *,
        deadline: int | None = None,
        deadline_ms: float | None = None,
        stream: Hashable = None,
        room_for: int = 0,
    ) -> Packet | None:
        """Offer one message, with a deadline in slots or else in milliseconds.

        The deadline is lengthened to the time that the link takes for `room_for` bytes.
        Returns None if it was refused, or needs no port since the way is free.
        The envelope is settled exactly once, which may be before this returns.
        """
        if self._engine.link.is_free:
            self._player.pass_by(envelope, size)
            return None
        try:
            self._player.make_ready()
            admission = self._engine.admission
            if deadline is None:
                deadline = admission.slots_within(deadline_ms or 0)
            if room_for:
                deadline = max(deadline, admission.slots_to_send(room_for))
        except Refusal as refusal:
            envelope.settle(Outcome("refused", refusal=refusal))
            return None
        return admission.admit_message(weight, deadline, flow, envelope, size, stream)

    def admit(
        self, offers: list[Offer], flow: str = DEFAULT_FLOW, *, evicts: bool = False
    ) -> Receipt:
        """Admit all of these JSON packets, or raise Refusal. They leave by the `Outlet`.

        A sender that cannot be told of a refusal gives `evicts`. Then payloads that do not fit
        are left to the overflow policy, as those of `offer` are.
        """
        self._player.make_ready()
        return self._engine.admission.admit_offers(offers, flow, evicts)

    async def admit_json(
        self, body: bytes, flow: str = DEFAULT_FLOW, *, evicts: bool = False
    ) -> Receipt:
        """Read and admit a batch of any size, without holding up the clock."""
        player = self._player
        if len(body) <= LARGE_BODY or not player.clock.running:
            offers = read_offers(body)
            await player.until_ready()
            return self._engine.admission.admit_offers(offers, flow, evicts)
        if self._waiting_bytes + len(body) > WAITING_BATCH_BYTES:
            raise Refusal(Cause.TOO_MANY, "too many large batches are waiting; try again")
        self._waiting_bytes += len(body)
        try:
            async with player.long_work:
                await player.until_ready()
                return await admit_in_turns(player, self._engine, body, flow, evicts)
        finally:
            self._waiting_bytes -= len(body)
            player.wake()

    async def admit_durably(self, body: bytes) -> Receipt:
        """Admit a batch, and with a store wait until it is on disk."""
        if self.store is None:
            return await self.admit_json(body)
        self.store.check_writable()
        receipt = await self.admit_json(body)
        try:
            await self.store.written()
        except Refusal:
            self.store.withdraw(receipt.ids)
            raise
        return receipt

    def withdraw(self, packet: Packet) -> None:
        """Drop a pending packet, which settles its envelope. Call it only between slots."""
        self._engine.port.withdraw(packet)

    def slots_within(self, milliseconds: float) -> int:
        """Return the deadline in slots of a packet that is offered now."""
        self._player.catch_up()
        return self._engine.admission.slots_within(milliseconds)

    def set_source(self, source: Source) -> None:
        """Have the port take packets from this source, in the slots that it names."""
        self._engine.source = source

    def add_feeder(self, feeder: Feeder) -> None:
        """Have this called between slots. To answer deliveries, the way back must be a port."""
        self._player.feeders.append(feeder)

    def wake(self) -> None:
        """Tell the clock that a feeder's `next_slot` may have come nearer."""
        self._player.wake()

    def list_drop_reason(self, reason: DropReason) -> None:
        """Show a reason that this transport can cause in the books, from the start."""
        self._engine.list_drop_reasons(reason)

    def mute_size_warning(self) -> None:
        """Keep the port from warning that sizes are ignored, since the transport has."""
        self._engine.link.has_warned_of_sizes = True


class Outlet:
    """Gives out the JSON packets that crossed one port's link, and lets their taker push back."""

    def __init__(self, player: Player, engine: Engine) -> None:
        self._player, self._engine = player, engine
        self.port, self.turns = PortView(player, engine), player.turns

    def deliver_to(self, deliver: Deliver) -> None:
        self._engine.on.output = deliver

    def await_confirmation(self, packet: Packet) -> Callable[[str | None], None]:
        """Keep a packet in its flow's backlog until the returned function is called.

        That function takes the reason why the packet was lost, or None if it was confirmed.
        """
        return self._engine.run.backlogs.await_confirmation(packet)

    @property
    def down_by(self) -> frozenset[str]:
        return frozenset(self._engine.link.down_by)

    def set_down(self, cause: str, is_down: bool) -> None:
        """Hold the link down for a cause, or let go of it.

        If this is called during a delivery, it holds from the next slot, provided that it has
        been called once before.
        """
        self._player.set_down(self._engine, cause, is_down)

    def hold_steps_while(self, awaits_peer: Callable[[], bool]) -> None:
        """Make a step of the clock wait while the link is down only until a peer answers."""
        self._engine.awaits_peer = awaits_peer

    def watch_buffer(
        self, entered: Callable[[Packet], None], left: Callable[[Packet], None]
    ) -> None:
        """Report each packet that is admitted, and each that is transmitted or dropped."""
        on = self._engine.on
        on.admit.append(entered)
        on.transmit.append(lambda packet, slot: left(packet))
        on.drop.append(lambda packet, reason, slot: left(packet))

    def add_feeder(self, feeder: Feeder) -> None:
        """Have this called between slots, and stop a step at the slot that it names."""
        self._player.feeders.append(feeder)

    def watch_wire(
        self, entered: Callable[[Packet], None], left: Callable[[Packet, int], None]
    ) -> None:
        """Report each packet that enters the wire, and each that arrives or is lost."""
        engine = self._engine

        def transmitted(packet: Packet, slot: int) -> None:
            if not engine.run.delivery.driver.is_direct:
                entered(packet)

        engine.on.transmit.append(transmitted)
        engine.on.arrive.append(left)
        engine.on.lose.append(lambda packet, cause, slot: left(packet, slot))

    def add_caveat(self, caveat: str) -> bool:
        """Note why comparisons may mislead. Returns True the first time, if the run has any."""
        shadows = self._engine.run.shadows
        is_new, shadows.caveat = shadows.caveat is None, caveat
        return is_new and (shadows.optimum is not None or bool(shadows.shadows))


@dataclass(frozen=True)
class Controls:
    """Gives HTTP's routes what they need to show and change everything about a port."""

    player: Player
    engine: Engine
    monitor: Monitor
    inlet: Inlet
    back: Inlet  # Of the way back.
    # Takes "tcp" or "udp" and a relay as the flag gives it. Returns its status.
    add_relay: Callable[[str, str], Awaitable[dict[str, Any]]]
