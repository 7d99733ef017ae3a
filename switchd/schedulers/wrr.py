from collections import OrderedDict
from heapq import heappop, heappush

from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Scheduler


def _cost(packet: Packet) -> float:
    """Return what the packet's next piece costs, in virtual time."""
    return packet.piece / packet.whole.density


class WeightedRoundRobin(Scheduler):
    """Flows take turns, as often as their packets are heavy; each sends its oldest packet.

    Turns are interleaved: a flow's next comes 1/weight after its last, on a shared virtual clock.
    On a byte link this is deficit round robin with the smallest quantum: a flow earns bytes in
    proportion to its packets' weight per byte, and its turn comes when they cover its next piece.
    """

    needs_deadlines = False

    def __init__(self) -> None:
        self._queues: dict[str, OrderedDict[Packet, None]] = {}
        self._turns: list[tuple[float, int, str]] = []  # A heap. It may hold turns given up.
        self._next_turn: dict[str, tuple[float, int, str]] = {}
        self._time = 0.0
        self._paid: dict[str, float] = {}  # What each flow's next turn has cost it.
        self._owed = 0.0  # By the flow that last sent, if its piece cost more than it had paid.

    def choose(self, buffer: Buffer) -> Packet:
        return next(iter(self._queues[self._turns[0][2]]))

    def admitted(self, packet: Packet) -> None:
        self._queues.setdefault(packet.flow, OrderedDict())[packet] = None
        if packet.flow not in self._next_turn:
            self._book_turn(packet)

    def resumed(self, rest: Packet) -> None:
        queue = self._queues.setdefault(rest.flow, OrderedDict())
        queue[rest] = None
        queue.move_to_end(rest, last=False)
        self._book_turn(rest, self._owed)

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        if packet is not None:
            self._time = self._turns[0][0]
            if packet.counts_bytes:  # The packet that was paid for may have expired.
                self._owed = _cost(packet) - self._paid[packet.flow]
            self.dropped(packet)
            if queue := self._queues.get(packet.flow):
                self._book_turn(next(iter(queue)), self._owed)

    def dropped(self, packet: Packet) -> None:
        del self._queues[packet.flow][packet]
        if not self._queues[packet.flow]:
            del self._queues[packet.flow], self._next_turn[packet.flow], self._paid[packet.flow]
            self._tidy()

    def _book_turn(self, head: Packet, owed: float = 0.0) -> None:
        wait = max(0.0, owed + (cost := _cost(head)))
        self._paid[head.flow] = wait - owed if owed else cost
        turn = self._next_turn[head.flow] = (self._time + wait, head.number, head.flow)
        heappush(self._turns, turn)
        self._tidy()

    def _tidy(self) -> None:
        if len(self._turns) > 2 * len(self._next_turn):
            self._turns = sorted(self._next_turn.values())
        while self._turns and self._next_turn.get(self._turns[0][2]) is not self._turns[0]:
            heappop(self._turns)
