"""Which packets a full buffer gives up for a newcomer."""

from collections.abc import Iterable, Iterator
from heapq import heappop, heappush, merge
from math import inf
from operator import attrgetter
from typing import Any, Final

from switchd.core.packet import Packet
from switchd.core.queue.backlog import Backlog
from switchd.core.queue.summaries import LIGHTEST, Selection
from switchd.core.queue.tree import Node, Tree

MOST_LISTED: Final = 1000


class _LightestHolder(Selection[Packet]):
    """The least dense packet that holds bytes, or any packet if none does. Ties go to the first."""

    def of_leaf(self, entries: list[Packet]) -> Packet:
        best = entries[0]
        for entry in entries:
            if entry.held and (not best.held or entry.density < best.density):
                best = entry
        return best


_LIGHTEST_HOLDER: Final = _LightestHolder()


def victims_for(
    backlog: Backlog, newcomer: Packet, needed: int, spared: Packet | None, newest_first: bool
) -> list[Packet] | None:
    """List what to drop to free a place and `needed` bytes; nothing if that cannot be done.

    None means too many to list: drop each `lightest_holder` until the payloads fit.
    """
    if needed <= 0 and not (newcomer.urgent or newest_first or backlog.aside.size):
        return _lightest_below(backlog.waiting, newcomer.density)  # The usual case, made short.
    victims: dict[int, Packet] = {}
    left = needed
    is_plain = spared is None and not (newcomer.urgent or newest_first)
    for packet in _candidates(backlog, newcomer, needed > 0, newest_first):
        if len(victims) == MOST_LISTED and is_plain and not backlog.aside.ordinary.size:
            return None if _lighter_ones_hold(backlog.waiting, newcomer.density, needed) else []
        if packet is not spared and packet.number not in victims:
            victims[packet.number] = packet
            left -= packet.held
            if left <= 0:
                return list(victims.values())
    return []


def _lighter_ones_hold(waiting: Tree[Packet], density: float, needed: int) -> bool:
    """Say whether the packets below this density hold so many bytes."""
    for packets in waiting.root.leaves():
        for packet in packets:
            if packet.density < density:
                needed -= packet.held
        if needed <= 0:
            return True
    return False


def lightest_holder(waiting: Tree[Packet]) -> Packet | None:
    packet = _LIGHTEST_HOLDER.of(waiting.root) if waiting.size else None
    return packet if packet is not None and packet.held else None


def _candidates(
    backlog: Backlog, newcomer: Packet, for_bytes: bool, newest_first: bool
) -> Iterator[Packet]:
    """Yield the packets that may give way to the newcomer, in the order in which they do."""

    def below(tree: Tree[Packet], density: float) -> Iterable[Packet]:
        return _holders_below(tree, density) if for_bytes else _lightest_below(tree, density)

    limit, sending = inf if newcomer.urgent else newcomer.density, backlog.sending
    ordinary = below(backlog.waiting, limit), below(backlog.aside.ordinary, limit)
    yield from merge(*ordinary, key=attrgetter("density"))
    if newcomer.urgent:
        if sending is not None and not sending.urgent and (sending.held or not for_bytes):
            yield sending
        yield from below(backlog.aside.urgent, newcomer.density)
    if newest_first:  # Or a full backlog would keep out all that is fresh.
        for part in backlog.from_last(newcomer.stream):
            may_go = part is not sending and (newcomer.urgent or not part.urgent)
            if may_go and (part.held or not for_bytes):
                yield part


def _lightest_below(tree: Tree[Packet], density: float) -> list[Packet]:
    if not tree.size:
        return []
    lightest = LIGHTEST.of(tree.root)
    return [lightest] if lightest.density < density else []


def _holders_below(waiting: Tree[Packet], density: float) -> Iterator[Packet]:
    """Yield the packets below this density that hold bytes, lightest first."""
    # A branch is opened only when its lightest is next.
    # Each item has a packet, and the branch or the sorted rest of a leaf that it is lightest of.
    heap: list[Any] = []

    def push(packet: Packet, source: Node[Packet] | list[Packet]) -> None:
        if packet.held and packet.density < density:
            heappush(heap, (packet.density, packet.expires, packet.number, packet, source))

    if waiting.size:
        push(_LIGHTEST_HOLDER.of(waiting.root), waiting.root)
    while heap:
        lightest, source = heappop(heap)[3:]
        if isinstance(source, list):
            yield lightest
            if source:
                push(source.pop(), source)
        elif source.height:
            push(_LIGHTEST_HOLDER.of(source.left), source.left)
            push(_LIGHTEST_HOLDER.of(source.right), source.right)
        else:
            holders = sorted([p for p in source.entries if p.held], key=attrgetter("density"))[::-1]
            push(holders.pop(), holders)
