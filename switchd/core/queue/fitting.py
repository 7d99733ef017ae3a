"""Making a byte link's plan afresh: densest first, each packet takes the last bytes that it can."""

from collections.abc import Iterator
from typing import Final, final

from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer

STRETCH: Final = 128  # Packets between two yields.


@final
class _FreeBytes:
    """The free bytes in each span between two deadlines. Span 0 is empty, and before all."""

    def __init__(self, buffer: Buffer) -> None:
        self._buffer, self._deadline = buffer, -1
        self._free = [0]
        self._most = [0]  # No more than this is free in a span and those before it.
        self._open = [0]  # The span itself, or an earlier one if all between are full.

    def span_until(self, expires: int) -> int:
        """Return the span that ends at this deadline. Deadlines must come in order."""
        if expires != self._deadline:
            self._deadline, room = expires, self._buffer.room(expires)
            self._open.append(len(self._open) if room > self._most[-1] else self._open[-1])
            self._free.append(room - self._most[-1])
            self._most.append(room)
        return len(self._free) - 1

    def take(self, size: int, span: int) -> bool:
        """Take the last free bytes up to the end of a span, if there are so many."""
        free, most = self._free, self._most
        span = self._last_open(span)
        passed: list[int] = []
        while free[span] < size <= most[span]:
            size -= free[span]
            passed.append(span)
            span = self._last_open(span - 1)
        if size > free[span]:
            total = most[span]
            for span in reversed(passed):  # So that the next large packet need not walk them.
                total += free[span]
                most[span] = total
            return False
        free[span] -= size
        if not free[span]:
            passed.append(span)
        for span in passed:
            self._open[span] = span - 1
        return True

    def _last_open(self, span: int) -> int:
        links = self._open
        while (earlier := links[span]) != span:
            links[span] = links[earlier]  # This halves the way for the next search.
            span = links[span]
        return span


def densest_that_fit(buffer: Buffer, taken: list[Packet], skipped: list[Packet]) -> Iterator[None]:
    """Add each packet to one of these lists, earliest first. It yields now and then."""
    packets, free = list(buffer), _FreeBytes(buffer)
    spans: list[int] = []
    sizes: list[int] = []
    by_density: dict[float, list[int]] = {}  # The packets' places, earliest first.
    for place, packet in enumerate(packets):
        spans.append(free.span_until(packet.expires))
        sizes.append(packet.remaining)
        by_density.setdefault(packet.density, []).append(place)
        if place % STRETCH == STRETCH - 1:
            yield None
    fits, done = [False] * len(packets), 0
    for density in sorted(by_density, reverse=True):
        for place in by_density.pop(density):
            fits[place] = free.take(sizes[place], spans[place])
            done += 1
            if not done % STRETCH:
                yield None
    for place, packet in enumerate(packets):
        (taken if fits[place] else skipped).append(packet)
        if place % STRETCH == STRETCH - 1:
            yield None
