"""A queue under CoDel, after the pseudocode in section 5 of RFC 8289. Times are in slots.

The RFC's dequeue loops over the packets that it drops. Here each turn of that loop is one pick, and
`Control.after` remembers where the loop stood.
"""

from collections import OrderedDict
from math import sqrt
from typing import Literal, final

from mypy_extensions import mypyc_attr

from switchd.core.errors import InputError
from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Drop, Mark

Verdict = Packet | Drop | Mark


@final
@mypyc_attr(serializable=True)
class Control:
    """The state of one queue's controller. It is never changed, so that a look costs no copy."""

    def __init__(
        self,
        first_above: float | None = None,
        drop_next: float = 0.0,
        count: int = 0,
        last_count: int = 0,
        dropping: bool = False,
        after: Literal["send", "first drop", "drop"] = "send",
    ) -> None:
        self.first_above, self.drop_next = first_above, drop_next
        self.count, self.last_count = count, last_count
        self.dropping, self.after = dropping, after

    def on_empty(self) -> "Control":
        """Return the state once the queue has been found empty."""
        dropping = self.after == "first drop"
        return Control(None, self.drop_next, self.count, self.last_count, dropping)

    def on_mark(self, interval: float) -> "Control":
        """Return the state once the head is marked in place of a drop, which ends the loop."""
        drop_next = self.drop_next
        if self.after == "drop":
            drop_next += interval / sqrt(self.count)
        return Control(self.first_above, drop_next, self.count, self.last_count, True)

    def on_packet(self, now: int, is_above: bool, interval: float) -> "Control":
        """Return the state once the head is taken. Its `after` tells whether to send or drop it."""
        first_above, drop_next, after = self.first_above, self.drop_next, self.after
        count, last_count = self.count, self.last_count
        may_drop = is_above and first_above is not None and now >= first_above
        if not is_above:
            first_above = None
        elif first_above is None:
            first_above = now + interval
        if after == "first drop":
            return Control(first_above, drop_next, count, last_count, True)
        if not may_drop:
            return Control(first_above, drop_next, count, last_count)
        if not self.dropping:
            # Soon after the last spell of dropping, begin at the rate that ended it.
            drops = count - last_count
            count = drops if drops > 1 and now - drop_next < 16 * interval else 1
            drop_next = now + interval / sqrt(count)
            return Control(first_above, drop_next, count, count, True, "first drop")
        if after == "drop":
            drop_next += interval / sqrt(count)
        if now >= drop_next:
            return Control(first_above, drop_next, count + 1, last_count, True, "drop")
        return Control(first_above, drop_next, count, last_count, True)


@final
@mypyc_attr(serializable=True)
class Queue:
    """Packets in order of arrival, but for the rest of a partly sent one, which is first."""

    def __init__(self) -> None:
        self.packets: OrderedDict[int, Packet] = OrderedDict()
        self.bytes = 0
        self.control = Control()

    def head(self) -> Packet:
        return next(iter(self.packets.values()))

    def add(self, packet: Packet) -> None:
        self.packets[packet.number] = packet
        self.bytes += packet.remaining
        if packet.whole is not packet:
            self.packets.move_to_end(packet.number, last=False)

    def remove(self, packet: Packet) -> None:
        self.bytes -= self.packets.pop(packet.number).remaining


@final
@mypyc_attr(serializable=True)
class Settings:
    def __init__(self, target_ms: float, interval_ms: float, ecn: bool) -> None:
        if not (0.001 <= target_ms <= 1e9 and 0.001 <= interval_ms <= 1e9):
            raise InputError("target_ms and interval_ms must be from 0.001 to 1e9")
        self._target_ms, self._interval_ms = target_ms, interval_ms
        self._ecn = ecn
        self._slot_seconds = self._target = self._interval = 0.0

    def judge(self, queue: Queue, backlog: int, buffer: Buffer) -> tuple[Verdict, Control]:
        """Return the verdict on the head, and the next state. `backlog` is all queues' bytes."""
        head = queue.head()
        if head.whole is not head:  # It was let through when its first piece went.
            return head, queue.control
        if buffer.slot_seconds != self._slot_seconds:
            self._slot_seconds = seconds = buffer.slot_seconds
            self._target = float(f"{self._target_ms / 1000 / seconds:.12g}")
            self._interval = float(f"{self._interval_ms / 1000 / seconds:.12g}")
        now = buffer.slot
        is_above = now - head.arrival >= self._target and backlog - head.remaining > buffer.mtu
        control = queue.control.on_packet(now, is_above, self._interval)
        if control.after == "send":
            return head, control
        if self._ecn and head.ecn_capable:
            return Mark(head), control.on_mark(self._interval)
        return Drop(head), control
