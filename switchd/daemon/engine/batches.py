"""A large batch, checked whole and then admitted in turns, so that the clock goes on meanwhile.

It is still all or none: its ids and the room for its payloads are reserved before the first
packet is admitted, so nothing that comes in between can make the rest fail.
"""

from collections.abc import Awaitable, Callable

from switchd.core.packet import DropReason, Packet
from switchd.daemon.engine.admission import Admission, Receipt
from switchd.daemon.engine.listeners import Listeners
from switchd.daemon.engine.run import Run
from switchd.protocol.packets import Offer, read_in_stretches

STRETCH = 100  # Packets between two looks at the time.


async def admit_in_turns(
    body: bytes,
    flow: str,
    admission: Admission,
    run: Run,
    on: Listeners,
    give_way: Callable[[], Awaitable[None]],
) -> Receipt:
    """Only one may be under way, and no reset may come between its turns."""
    index, dropped = run.index, 0
    stretches: list[tuple[list[Offer], int]] = []
    ids: list[str] = []

    def count_drop(packet: Packet, reason: DropReason, slot: int) -> None:
        nonlocal dropped
        dropped += reason in ("late", "overflow") and packet.id in index.reserved

    on.drop.append(count_drop)
    try:
        for offers, first in read_in_stretches(body, STRETCH):
            stretches.append((offers, admission.check(offers, first, index.reserved)))
            await give_way()
        needed = sum(held for _, held in stretches)
        admission.check_room(needed)
        index.reserved_bytes = needed
        slot = run.port.slot
        stretches.reverse()
        while stretches:  # Each is let go once admitted, since freeing all at once takes a while.
            offers, held = stretches.pop()
            index.reserved_bytes -= held
            fresh = admission.ids_for(offers, index.reserved)
            index.reserved.update(fresh)
            admission.admit_checked(offers, fresh, flow)
            ids += fresh
            await give_way()
        return Receipt(slot, ids, dropped)
    finally:
        index.reserved, index.reserved_bytes = set(), 0
        on.drop.remove(count_drop)
