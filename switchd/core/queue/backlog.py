"""All that a port holds: the packets that wait, the one on the link, and the order of streams."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, final

from mypy_extensions import mypyc_attr

from switchd.core.packet import Packet, part_of
from switchd.core.queue.aside import Aside
from switchd.core.queue.tree import Tree


@final
@mypyc_attr(serializable=True)
class Backlog:
    """Holds one *part* of each pending packet: the packet itself, its rest or its stand-in.

    A stand-in is a packet that has replaced another, in that one's place in the orders of time and
    age. Each part is `waiting` for the scheduler, or `aside`, or `sending` while a piece of it is
    on the link.
    """

    def __init__(self) -> None:
        self.waiting: Tree[Packet] = Tree()
        self.aside = Aside()
        self.sending: Packet | None = None
        self.held = 0  # The bytes that pending payloads take.
        # These two go by the number of the packet as admitted.
        self._parts: dict[int, Packet] = {}  # Only rests and stand-ins.
        self._streams: dict[Any, OrderedDict[int, Packet]] = {}  # In the order of leaving.
        self._latest: dict[Any, Packet] = {}  # Each stream's packet that may be replaced.

    def count(self) -> int:
        queued = self.waiting.size + self.aside.size
        return queued if self.sending is None else queued + 1

    def holds(self, part: Packet) -> bool:
        return part is self.sending or self.waiting.holds(part) or self.aside.holds(part)

    def any_part(self) -> Packet:
        """Return the part on the link, or else one of the first to expire. There must be one."""
        if self.sending is not None:
            return self.sending
        return self.waiting.head[0] if self.waiting.size else self.aside.earliest()

    def part(self, packet: Packet) -> Packet | None:
        """Return the part that is held of this packet; None if it is not pending."""
        part = self._parts.get(packet.whole.number, packet)
        if part.whole is packet.whole and self.holds(part):
            return part
        return None

    def new_part(self, packet: Packet, expires: int, number: int, remaining: int) -> Packet:
        """Make a rest or a stand-in. It keeps the packet's place in its stream."""
        part = self._parts[packet.whole.number] = part_of(packet, expires, number, remaining)
        queue = self._streams.get(part.stream)
        if queue is not None and part.whole.number in queue:
            queue[part.whole.number] = part
        return part

    def keep_in_order(self, part: Packet, is_replaceable: bool) -> None:
        """Put a part at the end of its stream."""
        if part.stream not in self._streams:
            self._streams[part.stream] = OrderedDict()
        self._streams[part.stream][part.whole.number] = part
        if is_replaceable:
            self._latest[part.stream] = part.whole

    def put_first(self, part: Packet) -> None:
        """Put a part at the head of its stream, but behind a packet that has begun to be sent."""
        self.keep_in_order(part, False)
        queue = self._streams[part.stream]
        head = next(iter(queue.values()))
        queue.move_to_end(part.whole.number, last=False)
        if self._has_begun(head):
            queue.move_to_end(head.whole.number, last=False)

    def from_last(self, stream: Any) -> Iterator[Packet]:
        """Return the parts of a stream, from the one that would leave last."""
        return reversed(self._streams[stream].values()) if stream in self._streams else iter(())

    def ordinary_tail(self, stream: Any) -> list[Packet]:
        """Return the parts of a stream that are behind its last urgent one."""
        tail: list[Packet] = []
        for part in self.from_last(stream):
            if part.urgent:
                break
            tail.append(part)
        return tail

    def _has_begun(self, part: Packet) -> bool:
        return part is self.sending or part.remaining != part.whole.remaining

    def has_urgent(self) -> bool:
        """Say whether an urgent packet is on the link, or waits only for the link."""
        is_sending = self.sending is not None and self.sending.urgent
        return is_sending or self.aside.next_urgent() is not None

    def next_urgent(self) -> Packet | None:
        """Return the urgent part that must go next, if one may go."""
        part = self.aside.next_urgent()
        if part is None:
            return None
        first = self.first_of_stream(part)
        return first if first.urgent and first is not self.sending else part

    def obeys_picks(self) -> bool:
        """Say whether the scheduler's next pick will go, and no other packet in its place."""
        return not self._streams and self.aside.next_urgent() is None

    def replaceable(self, stream: Any) -> Packet | None:
        """Return the stream's packet that a newer one would replace, unless it is partly sent."""
        latest = self._latest.get(stream)
        part = None if latest is None else self.part(latest)
        return None if part is None or self._has_begun(part) else part

    def first_of_stream(self, part: Packet) -> Packet:
        """Return the part that must go if the scheduler asks for this one."""
        queue = self._streams.get(part.stream) if self._streams else None
        if queue is None or part.whole.number not in queue:
            return part
        return next(iter(queue.values()))

    def second_of_stream(self, first: Packet) -> Packet:
        """Return the part that is behind the first of its stream. There must be one."""
        return next(part for part in self._streams[first.stream].values() if part is not first)

    def forget(self, part: Packet) -> Packet:
        """Let go of a part that has left for good. Returns the packet as it was admitted."""
        packet = part
        self.held -= part.held
        if part.rest_of is not None:
            packet = part.rest_of
            self._parts.pop(packet.number, None)
        queue = self._streams.get(packet.stream) if self._streams else None
        if queue is not None:
            queue.pop(packet.number, None)
            if not queue:
                del self._streams[packet.stream]
            if self._latest.get(packet.stream) is packet:
                del self._latest[packet.stream]
        return packet
