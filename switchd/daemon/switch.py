"""The port on a clock: what HTTP, MQTT and the clock task all act on.

Overdue slots are played before anything is admitted or changed. So a late timer delays output,
and never lets a packet use a slot from before it came. Nothing here does I/O.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

from msgspec import UNSET
from msgspec.json import encode

from switchd.core.errors import InputError, SchedulerError, quote
from switchd.core.packet import DEFAULT_FLOW, MAX_DEADLINE, DropReason, Packet
from switchd.core.port import Port
from switchd.core.scheduler import Scheduler
from switchd.core.timetable import MILLISECOND, SECOND, Steady
from switchd.daemon.clock import Clock
from switchd.daemon.histogram import DELAY_SLOTS, LATENESS_SECONDS, Histogram
from switchd.daemon.intake import Offer, position
from switchd.daemon.ledger import Ledger
from switchd.daemon.messages import Envelope, outcome_fields
from switchd.daemon.refusal import Refusal
from switchd.daemon.settings import Settings
from switchd.daemon.yardsticks import Yardsticks
from switchd.schedulers.registry import DEFAULT_SCHEDULER, create_scheduler
from switchd.traffic.link import read_link

log = logging.getLogger(__name__)

TURN = 5 * MILLISECOND  # The longest that a catch-up runs before other work gets a turn.

Ingress = Literal["http", "mqtt"]


class Receipt(NamedTuple):
    slot: int
    ids: list[str]
    dropped: int


class Switch:
    """Others follow it by adding to the `on_…` lists. A listener must neither raise nor block."""

    def __init__(self, settings: Settings, now: Callable[[], int] = time.monotonic_ns) -> None:
        self.settings = settings
        self.scheduler_spec = settings.scheduler
        timetable = Steady(settings.rate) if settings.link is None else read_link(settings.link)
        self.clock = Clock(timetable, now, manual=settings.clock == "manual")
        self.closing = False
        self.on_admit: list[Callable[[Packet], None]] = []
        self.on_transmit: list[Callable[[Packet, int], None]] = []
        self.on_drop: list[Callable[[Packet, DropReason, int], None]] = []
        self.on_advance: list[Callable[[int], None]] = []  # With the number of slots played.
        self.on_change: list[Callable[[dict[str, Any]], None]] = []
        self.on_reset: list[Callable[[], None]] = []
        self.on_busy: Callable[[], None] = lambda: None  # The buffer has ceased to be empty.
        self._stepping = asyncio.Lock()
        self._start_run(create_scheduler(settings.scheduler), Yardsticks(settings))

    def _start_run(self, scheduler: Scheduler, yardsticks: Yardsticks) -> None:
        settings = self.settings
        self.yardsticks = yardsticks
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
        port.on_failure = self._scheduler_failed
        self.ledger = Ledger(settings.name)
        self.rejected: dict[Ingress, int] = {"http": 0, "mqtt": 0}
        self.delay = Histogram(DELAY_SLOTS)
        self.lateness = Histogram(LATENESS_SECONDS)
        self.scheduler_error: str | None = None
        self.scheduler_failures = 0
        self.clock.restart()

    def is_busy(self) -> bool:
        """Whether the next slot has work in it. A shadow can have some when the port has none."""
        return bool(self.ledger.pending) or self.yardsticks.is_busy()

    def catch_up(self, limit: int | None = None) -> bool:
        """Play the overdue slots, for `limit` nanoseconds at most. True if none is left."""
        if not self.clock.running:
            return True
        target = self.clock.slot()
        return target <= self.port.buffer.slot or self._play_until(target, limit)

    async def caught_up(self) -> None:
        """Play the slots that are overdue now, letting other work in between."""
        port, target = self.port, self.clock.slot()
        while not self.catch_up(TURN) and port is self.port and port.slot < target:  # noqa: ASYNC110
            await asyncio.sleep(0)

    async def step(self, slots: int) -> list[dict[str, Any]]:
        """Move a clock that stands still. Returns what was sent."""
        async with self._stepping:
            if self.clock.running:
                raise Refusal(409, "the clock is running; pause it, or serve with --clock manual")
            sent: list[dict[str, Any]] = []
            self.on_transmit.append(note := lambda *outcome: sent.append(outcome_fields(*outcome)))
            port, target = self.port, self.port.slot + slots
            try:
                # A reset or a resume, while we yield, ends the step where it is.
                while port is self.port and not self.clock.running and not self.closing:
                    if self._play_until(target, TURN):
                        break
                    await asyncio.sleep(0)
            finally:
                self.on_transmit.remove(note)
            return sent

    def _play_until(self, target: int, limit: int | None) -> bool:
        port, clock, yardsticks = self.port, self.clock, self.yardsticks
        buffer = port.buffer
        first = buffer.slot
        stop = None if limit is None else clock.now() + limit
        while buffer.slot < target and self.is_busy():
            if clock.running:
                self.lateness.observe(clock.lateness(buffer.slot) / SECOND)
            port.step()
            yardsticks.run_until(buffer.slot)
            if stop is not None and clock.now() > stop:
                break
        else:
            port.run_until(target)
            yardsticks.run_until(target)
        if not clock.running:
            clock.move_to(buffer.slot)
        done = buffer.slot >= target
        if done:
            for listener in self.on_advance:
                listener(buffer.slot - first)
        return done

    def admit(
        self, offers: list[Offer], flow: str = DEFAULT_FLOW, topic: str | None = None
    ) -> Receipt:
        """Admit all of the packets, or raise Refusal. With a `topic`, payloads are a device's."""
        self._make_ready()
        return self.admit_now(offers, flow, topic)

    def admit_now(
        self, offers: list[Offer], flow: str = DEFAULT_FLOW, topic: str | None = None
    ) -> Receipt:
        """`admit`, for a caller that has just caught up."""
        ledger = self.ledger
        parcels = [
            (int(offer.deadline), None)
            if offer.deadline is not UNSET and offer.payload is UNSET and not offer.hops
            else self._parcel(offer, topic)
            for offer in offers
        ]
        self._check_room(parcels)
        ids = self._ids_for(offers)
        was_idle = not ledger.pending
        admit = self.port.admit
        for offer, id, (deadline, envelope) in zip(offers, ids, parcels, strict=True):
            admit(offer.weight, deadline, offer.flow or flow, id, envelope)
        if was_idle:
            self.on_busy()
        kept = sum(map(ledger.pending.__contains__, ids))
        return Receipt(self.port.buffer.slot, ids, len(ids) - kept)

    def _ids_for(self, offers: list[Offer]) -> list[str]:
        taken = self._own_ids(offers)
        fresh = self.ledger.new_ids(len(offers) - len(taken), taken)
        if not taken:
            return fresh
        unused = iter(fresh)
        return [offer.id or next(unused) for offer in offers]

    def _own_ids(self, offers: list[Offer]) -> set[str]:
        ids: set[str] = set()
        for item, offer in enumerate(offers):
            if offer.hops and offer.id in self.ledger.pending and _was_assigned(offer):
                # The first port has started counting again; this is another packet.
                offer.id = None
            if (id := offer.id) is not None:
                if id in ids or id in self.ledger.pending:
                    where = "twice in this batch" if id in ids else "still pending"
                    raise Refusal(409, f"id {quote(id)} is {where}", "id", position(item, offers))
                ids.add(id)
        return ids

    def _parcel(self, offer: Offer, topic: str | None) -> tuple[int, Envelope | None]:
        """The deadline in slots, and what must travel with the packet."""
        due = None
        if offer.deadline is not UNSET:
            deadline = int(offer.deadline)
        else:
            span, slot = round((offer.deadline_ms or 0) * MILLISECOND), self.port.buffer.slot
            deadline = min(self.clock.slots_within(span, slot), MAX_DEADLINE)
            due = self.clock.stamp(slot) + span
        body = None if offer.payload is UNSET else bytes(offer.payload)
        hops = encode(offer.hops)[1:-1] + b"," if offer.hops else b""
        return deadline, Envelope(body, topic, due, hops)

    def _check_room(self, parcels: list[tuple[int, Envelope | None]]) -> None:
        size = sum([envelope.size() for _, envelope in parcels if envelope is not None])
        if self.ledger.payload_bytes + size > (limit := self.settings.buffer_bytes):
            message = (
                f"no room for {size:,} bytes of payload: the buffer holds "
                f"{self.ledger.payload_bytes:,} of at most {limit:,} (--buffer-bytes)"
            )
            raise Refusal(413, message, "payload")

    def change(
        self, scheduler: str | None = None, rate: float | None = None, paused: bool | None = None
    ) -> None:
        """Make all of the changes, or raise Refusal. Pending packets stay."""
        if rate is not None and self.settings.link is not None:
            raise Refusal(409, "a link trace sets this port's rate", "rate")
        with _blaming_the_scheduler():
            fresh = None if scheduler is None else create_scheduler(scheduler, allow_files=False)
        self._make_ready()
        if rate is not None:
            self.clock.set_timetable(Steady(rate))
            self._announce(rate=rate)
        if paused is not None and paused != self.clock.paused:
            self.clock.set_paused(paused)
            if not self.clock.manual:
                self._play_until(self.clock.slot(), None)
            self._announce(paused=paused)
        if scheduler is not None and fresh is not None:
            self.scheduler_spec, self.scheduler_error = scheduler, None
            self._announce(scheduler=scheduler)
            self.port.set_scheduler(fresh)

    def reset(self) -> None:
        """Start from slot 0 with empty books and the same seed. What is pending is dropped."""
        with _blaming_the_scheduler():  # A plug-in's file is read again.
            fresh = create_scheduler(self.scheduler_spec), Yardsticks(self.settings)
        self._make_ready()
        self.port.shut_down()
        self._start_run(*fresh)
        for listener in self.on_reset:
            listener()

    def _make_ready(self) -> None:
        if self.closing:
            raise Refusal(503, "the port is shutting down")
        self.catch_up()

    def _announce(self, **change: Any) -> None:
        for listener in self.on_change:
            listener(change)

    def _admitted(self, packet: Packet) -> None:
        self.ledger.open(packet)
        self.yardsticks.admit(packet)
        for listener in self.on_admit:
            listener(packet)

    def _transmitted(self, packet: Packet, slot: int) -> None:
        self.ledger.close(packet, None, slot)
        self.delay.observe(slot - packet.arrival)
        for listener in self.on_transmit:
            listener(packet, slot)

    def _dropped(self, packet: Packet, reason: DropReason, slot: int) -> None:
        self.ledger.close(packet, reason, slot)
        for listener in self.on_drop:
            listener(packet, reason, slot)

    def _scheduler_failed(self, error: SchedulerError) -> Scheduler:
        if self.scheduler_spec == DEFAULT_SCHEDULER:
            raise error  # There is nothing to fall back on.
        log.error("%s; going on with %s", error, DEFAULT_SCHEDULER)
        self.scheduler_spec, self.scheduler_error = DEFAULT_SCHEDULER, str(error)
        self.scheduler_failures += 1
        self._announce(scheduler=DEFAULT_SCHEDULER, error=str(error))
        return create_scheduler(DEFAULT_SCHEDULER)


def _was_assigned(offer: Offer) -> bool:
    name, _, count = (offer.id or "").rpartition("-")
    return name == offer.hops[0].port and count.isdigit()


@contextmanager
def _blaming_the_scheduler() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise Refusal(422, str(error), "scheduler") from None
