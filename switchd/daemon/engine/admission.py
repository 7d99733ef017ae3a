"""From checked packets to admitted ones: ids, deadlines in slots, and room for their payloads."""

from collections.abc import Hashable
from math import ceil
from typing import Final, NamedTuple

from msgspec import UNSET
from msgspec.json import encode

from switchd.core.errors import quote
from switchd.core.link.timetable import MILLISECOND
from switchd.core.packet import MAX_DEADLINE, Packet
from switchd.daemon.engine.clock import Clock
from switchd.daemon.engine.envelope import Envelope, JsonEnvelope
from switchd.daemon.engine.link_state import LinkState
from switchd.daemon.engine.run import Run
from switchd.protocol.errors import Cause, Refusal
from switchd.protocol.packets import Offer, position
from switchd.traffic.recording.format import slot_length

_HORIZON: Final = 10**8  # Slots, so many that the piece on the link does not count.
_NO_SIZE = (
    "this link counts bytes, so a packet needs a size or a payload; "
    "or serve with --size for packets that have neither"
)


class Receipt(NamedTuple):
    slot: int
    ids: list[str]
    dropped: int


class Admission:
    """Admits packets in the port's present slot, so overdue slots must have been played."""

    def __init__(self, buffer_bytes: int, link: LinkState, clock: Clock, run: Run) -> None:
        self._buffer_bytes, self._link, self._clock = buffer_bytes, link, clock
        self._run = run
        self._room = 0  # The bytes that the link was last expected to carry in `_HORIZON`.
        self._counts_bytes = link.model.counts_bytes
        self._index, self._wire = run.index, run.delivery.wire
        self._intake, self._transmitter = run.kernel.intake, run.kernel.transmitter
        self._margin_for = (0, 0.0)  # The delay and the rate from which the margin was worked out.

    def _follow_delay(self) -> None:
        """Have the port take the delay that is now in force off the deadlines of arrivals."""
        delay = self._wire.settings_at(self._clock.start_time(self._run.slot))[0]
        rate = self._clock.timetable.rate
        if (delay, rate) != self._margin_for:
            self._margin_for = delay, rate
            self._transmitter.margin = ceil(delay / slot_length(rate))

    def slots_within(self, milliseconds: float) -> int:
        span = round(milliseconds * MILLISECOND)
        return min(self._clock.slots_within(span, self._run.slot), MAX_DEADLINE)

    def slots_to_send(self, size: int) -> int:
        """Return the slots that so many bytes take, at the rate that the port now expects.

        While the link offers nothing, the last rate stands. Before there is one, this is 0.
        """
        room = self._transmitter.room(self._run.slot + _HORIZON)
        if room > 0:
            self._room = room
        return min((size * _HORIZON - 1) // self._room + 1, MAX_DEADLINE) if self._room else 0

    def admit_message(
        self,
        weight: float,
        deadline: int,
        flow: str,
        envelope: Envelope,
        size: int,
        stream: Hashable,
    ) -> Packet:
        """Admit a message. An empty one still takes one byte."""
        if self._link.counts_delay:
            self._follow_delay()
        size = envelope.size_with(size)
        return self._intake.admit(
            float(weight), deadline, flow, self._index.new_id(), envelope, size or 1, stream,
            envelope.in_order, envelope.replaces, envelope.held,
            envelope.urgent, envelope.newest_first, envelope.every,
        )  # fmt: skip

    def admit_offers(self, offers: list[Offer], flow: str, evicts: bool = False) -> Receipt:
        """Admit all at once, or raise Refusal.

        If their payloads do not fit they are refused, or with `evicts` the overflow policy decides.
        """
        taken: set[str] = set()
        held = self.check(offers, 0 if len(offers) > 1 else None, taken)
        if not evicts:
            self.check_room(held)
        self.admit_checked(offers, ids := self.ids_for(offers, taken), flow)
        dropped = [id for id in ids if id not in self._index.pending]
        return Receipt(self._run.slot, ids, len(dropped))

    def check(self, offers: list[Offer], first: int | None, taken: set[str]) -> int:
        """Raise Refusal for what this port cannot take. Returns the bytes that the rest will hold.

        The packets' own ids are added to `taken`, which has those of earlier ones in the batch.
        """
        held, pending, reserved = 0, self._index.pending, self._index.reserved
        needs_size = self._counts_bytes and self._link.default_size is None
        for item, offer in enumerate(offers):
            if offer.payload is not UNSET:
                held += len(offer.payload)
            elif needs_size and not offer.size:
                raise Refusal(Cause.INVALID, _NO_SIZE, "size", position(item, first))
            if offer.hops:
                held += len(_hops(offer))
                if offer.id in pending and _was_assigned(offer):
                    offer.id = None  # The first port has started counting again: it is another.
            if (id := offer.id) is not None:
                if id in taken or id in pending or id in reserved:
                    where = "twice in this batch" if id in taken else "still pending"
                    message = f"id {quote(id)} is {where}"
                    raise Refusal(Cause.CONFLICT, message, "id", position(item, first))
                taken.add(id)
        return held

    def ids_for(self, offers: list[Offer], taken: set[str]) -> list[str]:
        if not taken:
            return self._index.new_ids(len(offers), taken)
        fresh = iter(self._index.new_ids(sum(offer.id is None for offer in offers), taken))
        return [offer.id or next(fresh) for offer in offers]

    def admit_checked(self, offers: list[Offer], ids: list[str], flow: str) -> None:
        if self._link.counts_delay:
            self._follow_delay()
        intake = self._intake
        for offer, id in zip(offers, ids, strict=True):
            deadline = offer.deadline
            if (
                deadline is UNSET
                or offer.payload is not UNSET
                or offer.hops
                or offer.size
                or self._counts_bytes
            ):
                slots, envelope = self._deadline_and_envelope(offer)
                intake.admit(
                    offer.weight, slots, offer.flow or flow, id, envelope, self._size(envelope),
                    held=envelope.held,
                )  # fmt: skip
            else:
                intake.admit(offer.weight, int(deadline), offer.flow or flow, id)

    def _size(self, envelope: JsonEnvelope) -> int | None:
        if self._counts_bytes:
            return envelope.size or len(envelope.body or b"") or self._link.default_size
        if envelope.size:
            self._link.warn_of_sizes()
        return envelope.size

    def _deadline_and_envelope(self, offer: Offer) -> tuple[int, JsonEnvelope]:
        due = None
        if offer.deadline is not UNSET:
            deadline = int(offer.deadline)
        else:
            milliseconds = offer.deadline_ms or 0
            deadline = self.slots_within(milliseconds)
            due = self._clock.stamp(self._run.slot) + round(milliseconds * MILLISECOND)
        body = None if offer.payload is UNSET else bytes(offer.payload)
        hops = _hops(offer) if offer.hops else b""
        return deadline, JsonEnvelope(body, due, hops, int(offer.size) if offer.size else None)

    def check_room(self, size: int) -> None:
        held = self._run.payload_bytes + self._index.reserved_bytes
        if size and held + size > self._buffer_bytes:
            message = (
                f"no room for {size:,} bytes of payload: the buffer holds "
                f"{held:,} of at most {self._buffer_bytes:,} (--buffer-bytes)"
            )
            raise Refusal(Cause.TOO_LARGE, message, "payload")


def _hops(offer: Offer) -> bytes:
    return encode(offer.hops)[1:-1] + b","


def _was_assigned(offer: Offer) -> bool:
    name, _, count = (offer.id or "").rpartition("-")
    return name == offer.hops[0].port and count.isdigit()
