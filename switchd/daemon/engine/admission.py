"""From checked packets to admitted ones: ids, deadlines in slots, and room for their payloads."""

from collections.abc import Hashable
from typing import NamedTuple

from msgspec import UNSET
from msgspec.json import encode

from switchd.core.errors import quote
from switchd.core.packet import MAX_DEADLINE, Packet
from switchd.core.timetable import MILLISECOND
from switchd.daemon.engine.clock import Clock
from switchd.daemon.engine.envelope import Envelope, JsonEnvelope
from switchd.daemon.engine.link import LinkState
from switchd.daemon.engine.run import Run
from switchd.daemon.settings import Settings
from switchd.protocol.errors import Cause, Refusal
from switchd.protocol.packets import Offer, position


class Receipt(NamedTuple):
    slot: int
    ids: list[str]
    dropped: int


class Admission:
    """It admits in the port's present slot, so overdue slots must have been played."""

    def __init__(self, settings: Settings, link: LinkState, clock: Clock, run: Run) -> None:
        self._settings, self._link, self._clock = settings, link, clock
        self._port, self._index = run.port, run.index

    def slots_within(self, milliseconds: float) -> int:
        span = round(milliseconds * MILLISECOND)
        return min(self._clock.slots_within(span, self._port.buffer.slot), MAX_DEADLINE)

    def admit_message(
        self,
        weight: float,
        deadline: int,
        flow: str,
        envelope: Envelope,
        size: int,
        stream: Hashable,
    ) -> Packet:
        """An empty message still takes one byte."""
        self._check_room(envelope.held)
        id, in_order = self._index.new_id(), envelope.in_order
        return self._port.admit(weight, deadline, flow, id, envelope, size or 1, stream, in_order)

    def admit_offers(self, offers: list[Offer], flow: str) -> Receipt:
        prepared = [
            (int(offer.deadline), None)
            if offer.deadline is not UNSET
            and offer.payload is UNSET
            and not (offer.hops or offer.size)
            else self._deadline_and_envelope(offer)
            for offer in offers
        ]
        self._check_room(sum([envelope.held for _, envelope in prepared if envelope is not None]))
        sizes = self._sizes(offers)
        ids = self._ids_for(offers)
        admit = self._port.admit
        for offer, id, size, (deadline, envelope) in zip(offers, ids, sizes, prepared, strict=True):
            admit(offer.weight, deadline, offer.flow or flow, id, envelope, size)
        kept = sum(map(self._index.pending.__contains__, ids))
        return Receipt(self._port.buffer.slot, ids, len(ids) - kept)

    def _sizes(self, offers: list[Offer]) -> list[int | None]:
        sizes = [int(offer.size) if offer.size else None for offer in offers]
        if self._port.link is None:
            if any(sizes):
                self._link.warn_of_sizes()
            return sizes
        default = self._link.default_size
        sizes = [
            size or (default if offer.payload is UNSET else len(offer.payload))
            for size, offer in zip(sizes, offers, strict=True)
        ]
        if None in sizes:
            message = (
                "this link counts bytes, so a packet needs a size or a payload; "
                "or serve with --size for packets that have neither"
            )
            raise Refusal(Cause.INVALID, message, "size", position(sizes.index(None), offers))
        return sizes

    def _ids_for(self, offers: list[Offer]) -> list[str]:
        taken = self._own_ids(offers)
        fresh = self._index.new_ids(len(offers) - len(taken), taken)
        if not taken:
            return fresh
        unused = iter(fresh)
        return [offer.id or next(unused) for offer in offers]

    def _own_ids(self, offers: list[Offer]) -> set[str]:
        ids: set[str] = set()
        pending = self._index.pending
        for item, offer in enumerate(offers):
            if offer.hops and offer.id in pending and _was_assigned(offer):
                # The first port has started counting again; this is another packet.
                offer.id = None
            if (id := offer.id) is not None:
                if id in ids or id in pending:
                    where = "twice in this batch" if id in ids else "still pending"
                    message = f"id {quote(id)} is {where}"
                    raise Refusal(Cause.CONFLICT, message, "id", position(item, offers))
                ids.add(id)
        return ids

    def _deadline_and_envelope(self, offer: Offer) -> tuple[int, Envelope | None]:
        due = None
        if offer.deadline is not UNSET:
            deadline = int(offer.deadline)
        else:
            milliseconds = offer.deadline_ms or 0
            deadline = self.slots_within(milliseconds)
            due = self._clock.stamp(self._port.buffer.slot) + round(milliseconds * MILLISECOND)
        body = None if offer.payload is UNSET else bytes(offer.payload)
        hops = encode(offer.hops)[1:-1] + b"," if offer.hops else b""
        return deadline, JsonEnvelope(body, due, hops, int(offer.size) if offer.size else None)

    def _check_room(self, size: int) -> None:
        held, limit = self._index.payload_bytes, self._settings.buffer_bytes
        if held + size > limit:
            message = (
                f"no room for {size:,} bytes of payload: the buffer holds "
                f"{held:,} of at most {limit:,} (--buffer-bytes)"
            )
            raise Refusal(Cause.TOO_LARGE, message, "payload")


def _was_assigned(offer: Offer) -> bool:
    name, _, count = (offer.id or "").rpartition("-")
    return name == offer.hops[0].port and count.isdigit()
