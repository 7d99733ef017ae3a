"""The pending packets that a scheduler does not see: urgent ones, and those that are held back."""

from collections import OrderedDict
from typing import Any, Final, final

from mypy_extensions import mypyc_attr

from switchd.core.packet import Entry, Packet
from switchd.core.queue.tree import Tree

MOST_INTERVALS: Final = 200_000  # Beyond this the oldest is forgotten, and so ends early.


@final
@mypyc_attr(serializable=True)
class Hold:
    """A packet that waits for its key's interval to end, with how it is to be queued then."""

    def __init__(
        self, packet: Packet, key: Any, slots: int, in_order: bool, replaces: bool, is_newest: bool
    ) -> None:
        self.packet, self.key, self.slots = packet, key, slots
        self.in_order, self.replaces, self.newest_first = in_order, replaces, is_newest


@final
@mypyc_attr(serializable=True)
class Aside:
    """Keeps each of its packets in one tree by deadline, and in one order of turns."""

    def __init__(self) -> None:
        self.size = 0
        self.urgent: Tree[Packet] = Tree()
        self.ordinary: Tree[Packet] = Tree()  # All of these are held back.
        self._ready: Tree[Entry] = Tree()  # Urgent ones that may go: heaviest, then oldest.
        self._ends: Tree[Entry] = Tree()  # Held ones, by the end of their interval.
        # These two go by the number of the packet.
        self._turns: dict[int, tuple[Entry, Packet]] = {}
        self._holds: dict[int, Hold] = {}
        # These two go by the key of an interval.
        self._held: dict[Any, Hold] = {}
        self._intervals: OrderedDict[Any, int] = OrderedDict()  # The slot after each one's last.

    def holds(self, part: Packet) -> bool:
        turn = self._turns.get(part.number)
        return turn is not None and turn[1] is part

    def add_urgent(self, part: Packet) -> None:
        self._add(part, self._ready, Entry(0, part.weight, part.number))

    def add_held(self, hold: Hold, until: int) -> None:
        packet = hold.packet
        self._holds[packet.number] = self._held[hold.key] = hold
        self._add(packet, self._ends, Entry(until, 0.0, packet.number))

    def _add(self, part: Packet, order: Tree[Entry], turn: Entry) -> None:
        (self.urgent if part.urgent else self.ordinary).add(part)
        order.add(turn)
        self._turns[part.number] = turn, part
        self.size += 1

    def remove(self, part: Packet) -> None:
        (self.urgent if part.urgent else self.ordinary).remove(part)
        turn, hold = self._turns.pop(part.number)[0], self._holds.pop(part.number, None)
        if hold is None:
            self._ready.remove(turn)
        else:
            self._ends.remove(turn)
            del self._held[hold.key]
        self.size -= 1

    def next_urgent(self) -> Packet | None:
        """Return the urgent packet whose turn it is."""
        return self._turns[self._ready.head[0].number][1] if self._ready.size else None

    def earliest(self) -> Packet:
        """Return the first packet to expire. There must be one."""
        return min([tree.head[0] for tree in (self.urgent, self.ordinary) if tree.size])

    def next_change(self) -> int:
        """Return the first slot by which a packet expires or is released. There must be one."""
        expires = self.earliest().expires
        return min(expires, self._ends.head[0].expires) if self._ends.size else expires

    def hold_of(self, key: Any) -> Hold | None:
        return self._held.get(key)

    def due(self, slot: int) -> Hold | None:
        """Return a hold whose interval is over in this slot, if there is one."""
        if self._ends.size and self._ends.head[0].expires <= slot:
            return self._holds[self._ends.head[0].number]
        return None

    def interval_end(self, key: Any) -> int:
        """Return the first slot in which another packet with this key may be queued."""
        hold = self._held.get(key)
        if hold is not None:
            return self._turns[hold.packet.number][0].expires
        return self._intervals.get(key, 0)

    def begin_interval(self, key: Any, slot: int, slots: int) -> None:
        intervals = self._intervals
        intervals.pop(key, None)
        while intervals and (
            len(intervals) >= MOST_INTERVALS or next(iter(intervals.values())) <= slot
        ):
            intervals.popitem(last=False)
        intervals[key] = slot + slots
