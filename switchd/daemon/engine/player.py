"""Playing the slots of all engines on one clock, as it makes them due or as a user steps it.

Overdue slots are played before anything is admitted or changed. So a late timer delays output,
and never lets a packet use a slot from before it came. A slot with very much work in it is
played over several turns, and is finished before anything is admitted or changed.
"""

import asyncio
from collections.abc import Callable
from math import inf
from typing import Protocol

from switchd.core.link.timetable import SECOND
from switchd.core.packet import Packet
from switchd.core.port.port import kernel_of
from switchd.core.queue.buffer import Purpose, prepare
from switchd.daemon.engine.clock import Clock
from switchd.daemon.engine.engine import Engine
from switchd.daemon.engine.envelope import Envelope
from switchd.daemon.engine.free_way import FreeWay
from switchd.daemon.engine.link_state import BY_REQUEST
from switchd.daemon.engine.links import Links
from switchd.daemon.engine.run import Run
from switchd.daemon.settings import Settings
from switchd.daemon.turns import CLOCK, STRETCH, Turn, Turns
from switchd.protocol.errors import Cause, Refusal

MOST_STRIDE = 100
PEER_POLL_SECONDS = 0.001


class Feeder(Protocol):
    """A source that answers what the ports do, and so must be heard between any two slots."""

    @property
    def next_slot(self) -> int | None:
        """The slot before which it has work, whatever else happens."""

    def feed(self) -> None:
        """Do what is due. It may offer packets."""


class Player:
    """Owns the clock and the engines, and keeps all of their ports in the same slot."""

    def __init__(self, clock: Clock, settings: Settings) -> None:
        self.clock = clock
        self.links = Links(settings, clock)
        self.engines = [self.links.out, self.links.back]
        self._free_way = FreeWay(*self.engines)
        # Called before a free way back becomes a port. It may raise InputError to prevent that.
        self.before_queueing: Callable[[], None] = lambda: None
        self.feeders: list[Feeder] = []
        self.turns = Turns(self, clock)
        self.long_work = asyncio.Lock()  # Held by whatever works on a run in turns.
        self.closing = False
        self.grace_ends = 0.0  # On the monotonic clock, once it is closing.
        self.resets = 0
        self.wake: Callable[[], None] = lambda: None  # Tells the clock task that there is work.
        self._turn = Turn(CLOCK, clock.now)
        self._stepping = asyncio.Lock()
        self._is_playing = self._is_shared = self._goes_down_by_itself = False
        self.is_mid_slot = False  # Whether a turn has ended within a slot.
        self._stretch_end = 0  # The slot up to which all ports must then be played.
        self._has_one_turn = False
        self._start()

    @property
    def slot(self) -> int:
        return self.engines[0].run.slot

    def queue_replies(self) -> None:
        """Make a free way back a port. Overdue slots must have been played."""
        back = self.links.back
        if back.link.is_free:
            self.before_queueing()
            back.link.is_free = False
            back.run.delivery.follow(back.link, back.run.bandwidth_slot)
            self._share_slots()

    def restart(self, runs: list[Run]) -> None:
        """Go back to slot 0, with one of these fresh runs for each engine."""
        self.shut_down()
        for engine, run in zip(self.engines, runs, strict=True):
            engine.start(run)
        self.resets += 1
        self._start()
        for engine in self.engines:
            for listener in engine.on.reset:
                listener()
        self.links.restart()
        self.wake()

    def shut_down(self) -> None:
        """Drop all that is pending or on a wire, and refuse what is offered in answer."""
        self.finish_slot()
        was_closing, self.closing = self.closing, True
        for engine in self.engines:
            engine.run.shut_down()
        self.closing = was_closing

    async def shut_down_in_turns(self) -> None:
        """Shut down a little at a time, with other work in between. No slot is played meanwhile."""
        self.finish_slot()
        self._is_playing = True
        for engine in self.engines:
            while engine.port.pending_packets > STRETCH:
                engine.port.shut_down(most=STRETCH)
                await asyncio.sleep(0)
        self._is_playing = False
        self.shut_down()

    def make_ready(self) -> None:
        """Prepare for an admission or a change, or raise Refusal."""
        self._refuse_if_closing()
        self.catch_up()
        self.wake()

    async def until_ready(self, most_turns: float = inf) -> None:
        """Prepare for an admission or a change in turns, or raise Refusal.

        Slots that fall due meanwhile may be left for later.
        """
        await self.turns.caught_up(most_turns)
        self._refuse_if_closing()
        self.wake()

    def _refuse_if_closing(self) -> None:
        if self.closing:
            raise Refusal(Cause.UNAVAILABLE, "the port is shutting down")

    def finish_slot(self) -> None:
        """Play the rest of a slot in which a turn has ended."""
        if self.is_mid_slot and not self._is_playing:
            self._play(self._stretch_end, None)

    def pass_by(self, envelope: Envelope, size: int) -> None:
        """Carry a message over the way back while that is free."""
        self._free_way.carry(envelope, size)
        if len(self.links.back.run.delivery.wire) == 1:
            self.wake()

    def catch_up(self, *, one_turn: bool = False) -> bool:
        """Play the overdue slots. Returns whether none is left."""
        clock, run = self.clock, self.engines[0].run
        if self.is_mid_slot and not self._is_playing:
            is_finished = self._play(self._stretch_end, None, one_turn=one_turn)
            if one_turn:  # It ends here, for those who wait for the end of a slot.
                return is_finished and not clock.running
        if not clock.running or self._is_playing:
            return True
        if run.delivery.driver.is_direct and not self.links.back.run.delivery.wire:
            # Nothing can be due between two slots.
            target = clock.slot()
            return target <= run.slot or self._play(target, None, one_turn=one_turn)
        now = clock.time()
        if (target := clock.slot_at(now)) <= run.slot and not self._has_work_by(now):
            return True
        return self._play(target, now, one_turn=one_turn)

    async def prepare(self, purpose: Purpose) -> None:
        """Bring the buffers' summaries up to date in turns, so that the next query is quick."""
        give_way = self.turns.give_way if purpose == "overflow" else self.turns.let_others_run
        for port in [port for engine in self.engines for port in engine.run.ports]:
            for _ in prepare(port.buffer, purpose):
                await give_way()
        if self.is_mid_slot:
            await self.turns.caught_up(0)

    def set_paused(self, paused: bool) -> None:
        """Stop or start the clock. A port that is behind it is paused in the slot that it is in."""
        clock = self.clock
        self.finish_slot()
        clock.set_paused(paused)
        if not clock.manual:
            if paused:
                clock.move_back_to(
                    max(clock.start_time(self.slot), clock.start_time(self.slot + 1) - 1)
                )
            self._play(clock.slot(), None)
        for engine in self.engines:
            engine.announce(paused=paused)

    def set_down(self, engine: Engine, cause: str, is_down: bool) -> None:
        """Add or remove a cause for an engine's link to be down. It is up while there is none."""
        self._goes_down_by_itself |= cause != BY_REQUEST
        if is_down != (cause in engine.link.down_by):
            self.catch_up()
            (engine.link.down_by.add if is_down else engine.link.down_by.discard)(cause)
            if not self._is_playing:
                engine.follow_link()
                self.wake()

    def time_to_next_work(self) -> int | None:
        """Return the nanoseconds until there is work; None if nothing will happen by itself."""
        if not self.clock.running:
            return None
        waits = [-self.clock.lateness(slot - 1) for slot in self._stops()]
        for engine in self.engines:
            if (slot := engine.run.next_event()) is not None:
                waits.append(-self.clock.lateness(slot))
            if engine.source is not None and not self.closing:
                waits.append(-self.clock.lateness(engine.source.next_slot - 1))
            if (due := engine.run.delivery.wire.next_due) is not None:
                waits.append(due - self.clock.time())
        return min(waits, default=None)

    async def step(self, slots: int = 0, span: int | None = None) -> list[tuple[Packet, int]]:
        """Move a stopped clock by slots or nanoseconds. Returns what left the first port."""
        async with self._stepping:
            clock, resets, on = self.clock, self.resets, self.engines[0].on
            if clock.running:
                message = "the clock is running; pause it, or serve with --clock manual"
                raise Refusal(Cause.CONFLICT, message)
            sent: list[tuple[Packet, int]] = []
            on.transmit.append(note := lambda packet, slot: sent.append((packet, slot)))
            end = None if span is None else clock.time() + span
            target = self.slot + slots if end is None else clock.slot_at(end)
            try:
                # A reset or a resume, while we yield, ends the step where it is.
                while resets == self.resets and not clock.running and not self.closing:
                    if self._awaits_peer():
                        await asyncio.sleep(PEER_POLL_SECONDS)
                    elif self._play(target, end, one_turn=True, is_step=True):
                        break
                    else:
                        await asyncio.sleep(0)
            finally:
                on.transmit.remove(note)
            return sent

    def _start(self) -> None:
        for engine in self.engines:
            for port in engine.run.ports:
                kernel_of(port).pace.is_turn_over = self._is_turn_over
                kernel_of(port).intake.put_off = self._put_off
            if (optimum := engine.run.shadows.optimum) is not None:
                optimum.pace.is_turn_over = self._is_turn_over
        self._share_slots()
        self.clock.restart()

    def _is_turn_over(self) -> bool:
        return self._has_one_turn and self._turn.is_over()

    def _put_off(self) -> bool:
        """Leave an admission's evictions to later turns. False if they must be done at once."""
        if self._is_playing or not self.clock.running:
            return False
        self.is_mid_slot, self._stretch_end = True, self.slot
        self.wake()
        return True

    def _share_slots(self) -> None:
        self._is_shared = not self.links.back.link.is_free
        if self._is_shared:  # A delivery may cause a reply, so it waits for both ports.
            for engine in self.engines:
                engine.run.delivery.driver.always_hold()

    def _stops(self) -> list[int]:
        """List the slots before which a feeder has work, or a scenario's next phase begins."""
        slots = [feeder.next_slot for feeder in self.feeders]
        if self.links.progress is not None:
            slots.append(self.links.progress.next_slot())
        return [slot for slot in slots if slot is not None]

    def _has_work_by(self, time: int) -> bool:
        """Say whether anything may have to be done within the present slot."""
        for engine in self.engines:
            if (due := engine.run.delivery.wire.next_due) is not None and due <= time:
                return True
        return bool(self.feeders)

    def _awaits_peer(self) -> bool:
        return any(engine.awaits_peer() for engine in self.engines)

    def _play(
        self, target: int, time: int | None, *, one_turn: bool = False, is_step: bool = False
    ) -> bool:
        """Play up to a slot, and then deliver up to a time in it. False if that was cut short."""
        clock, slot = self.clock, self.slot
        self._is_playing = True  # A transport that calls back must not set off later deliveries.
        try:
            self._has_one_turn = one_turn
            if one_turn:
                self._turn.begin()
            while slot < target or self.is_mid_slot:
                if not self.is_mid_slot:
                    self._stretch_end = self._begin_stretch(slot, target, is_step)
                if not self._play_stretch(self._stretch_end):
                    return False
                slot = self._stretch_end
                if self._is_turn_over() or (is_step and self._awaits_peer()):
                    break
            if not clock.running:
                clock.move_to(clock.start_time(slot))
            if slot >= target and time is not None:
                if not clock.running:
                    clock.move_to(time)
                self._hand_over(time)
        finally:
            self._is_playing = self._has_one_turn = False
        return slot >= target

    def _begin_stretch(self, slot: int, target: int, is_step: bool) -> int:
        """Return the slot up to which the ports can be played with nothing in between."""
        clock, engines = self.clock, self.engines
        is_shared = self._is_shared
        if is_shared:  # What arrives during this slot may be answered in it.
            self._hand_over(clock.start_time(slot + 1) - 1)
        stride = 1  # Slots played at a time: those of a millisecond, since timers are no finer.
        if not self._goes_down_by_itself and clock.timetable.rate > 1000:
            stride = min(int(clock.timetable.rate / 1000), MOST_STRIDE)
        end, busy = target, []
        for stop in self._stops():
            end = min(end, max(stop, slot + 1))
        for engine in engines:
            if engine.source is not None and not self.closing:
                end = min(end, engine.source.next_slot)
            if (event := engine.run.next_event()) is not None:
                end = min(end, max(event, slot + 1) if is_shared else event + stride)
                busy.append((engine.run, event))
            if (due := engine.run.delivery.wire.next_due) is not None:
                if is_shared:
                    end = min(end, max(clock.slot_at(due), slot + 1))
                elif is_step and not engine.port.up:  # That delivery may bring the link up.
                    end = min(end, max(clock.slot_at(due), slot) + 1)
        for run, event in busy:
            if clock.running and event < end:
                run.lateness.observe(clock.lateness((event + end) // 2) / SECOND, end - event)
        return end

    def _play_stretch(self, end: int) -> bool:
        """Play the ports up to this slot. False if the turn ended within one."""
        self.is_mid_slot = False
        for engine in self.engines:
            if not engine.run.run_until(end):
                self.is_mid_slot = True
                return False
        self.links.advance()
        self._hand_over(self.clock.start_time(end))
        for engine in self.engines:
            if engine.source is not None and not self.closing:
                engine.admit_from(engine.source)
        return True

    def _hand_over(self, time: int) -> None:
        for engine in self.engines:
            if not (driver := engine.run.delivery.driver).is_direct:
                driver.hand_over(time)
        for engine in self.engines:
            engine.follow_link()
        for feeder in self.feeders:
            feeder.feed()
