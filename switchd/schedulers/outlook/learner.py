"""The inner rule: when to learn, at what scale, and when to look ahead."""

from collections import deque
from itertools import islice
from random import Random

from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Scheduler
from switchd.schedulers.outlook.history import History
from switchd.schedulers.outlook.scenarios import Detail, Scenarios
from switchd.schedulers.outlook.stakes import Stakes, greatest_stake

SHORT = 64  # With a usual deadline up to this, on a slot link, a bin is one slot.
BINS = 20  # Otherwise the usual deadline is this many.
LEAST_BIN, MOST_BIN = 8, 1 << 32  # The least is for a slot link, where finer would cost too much.
BY_SLOT = Detail(memory=512, horizon=96, levels=10, scenarios=56, doubt=0.2)
BY_BIN = Detail(memory=192, horizon=40, levels=12, scenarios=24, doubt=0.75)
BINS_A_CALL = 32  # Of a replay.
SCALE_ARRIVALS = 1024  # The scale is checked after so many.
# A table of stakes serves for a bin, and then until this many slots or arrivals have come.
TABLE_SLOTS, TABLE_ARRIVALS = 96, 128


class Learner(Scheduler):
    """Send the chain packet with the greatest stake."""

    holds_back = True

    def __init__(self) -> None:
        self._history = History()
        self._scenarios: Scenarios | None = None
        self._coming: Scenarios | None = None  # Being replayed, to replace those.
        self._start: int | None = None  # In the history's time.
        self._replay_at = self._scale_at = 0  # A slot, and a count of arrivals.
        self._table: Stakes | None = None
        self._table_from = self._table_until = self._table_arrivals = 0

    def choose(self, buffer: Buffer) -> Packet:
        return self._look(buffer, keep=False)

    def draw(self, buffer: Buffer, random: Random) -> Packet:
        return self._look(buffer, True)

    def _look(self, buffer: Buffer, keep: bool) -> Packet:
        slot, history, table = buffer.slot, self._history, self._table
        if table is not None and history.top <= 1.25 * table.top:
            if slot < self._table_until and history.count < self._table_arrivals:
                return table.best(buffer, keep)
            if slot < self._table_from or self._is_quiet(buffer):
                return table.best(buffer, keep)
        chain = list(islice(buffer.chain(), 256))[::-1]
        if len(chain) == 1:
            return chain[0]
        records, now = history.records(keep), history.time_of(slot)
        scenarios = self._scenarios or _silence(history, now, buffer)
        bin = scenarios.bin
        if bin == 1 and not buffer.counts_bytes:
            return greatest_stake(scenarios, records, now, buffer, chain)
        table = Stakes(scenarios, records, now, buffer)
        if keep:
            period = max(bin, min(TABLE_SLOTS, 8 * bin))
            history.top = 0.0
            self._table, self._table_arrivals = table, history.count + TABLE_ARRIVALS
            self._table_from, self._table_until = slot + min(bin, TABLE_SLOTS), slot + period
        return table.best(buffer, keep)

    def _is_quiet(self, buffer: Buffer) -> bool:
        """Say whether no shortage is foreseen, and the backlog is under a tenth of a deadline."""
        table = self._table
        return (
            table is not None
            and table.is_calm
            and not buffer.counts_bytes
            and len(buffer) < self._history.bin * BINS // 10
        )

    def admitted(self, packet: Packet) -> None:
        self._history.add(packet)

    def resumed(self, rest: Packet) -> None:
        """Ignore the rest of a packet, which is not a new arrival."""

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        if self._coming is None:
            is_due = buffer.slot >= self._replay_at and not self._is_quiet(buffer)
            if not is_due and self._history.count < self._scale_at:
                return
            self._coming = self._begin_replay(buffer)
            if self._coming is None or self._coming.length > BINS_A_CALL:
                return  # That was enough for one call.
        if self._coming.replay(BINS_A_CALL):
            self._scenarios, self._coming = self._coming, None

    def _begin_replay(self, buffer: Buffer) -> Scenarios | None:
        history, slot = self._history, buffer.slot
        records = history.records(keep=True)
        self._scale_at = history.count + SCALE_ARRIVALS
        bin, capacity, detail = _scale(history, buffer)
        if not history.bin / 3 <= bin <= 3 * history.bin:
            self._table = None
        elif slot < self._replay_at:
            return None
        history.bin, now = bin, history.time_of(slot)
        if self._start is None:
            self._start = records[0][0]
        # While the history is young it grows fast, and is replayed more often.
        age = now + 1 - self._start
        if age < bin:
            self._replay_at, self._scenarios = slot + min(bin - age, age + 16), None
            return None
        wait = (
            min(64, age // 4) if detail is BY_SLOT else min(128 * bin, max(2 * bin, age * 3 // 4))
        )
        self._replay_at = slot + max(1, wait)
        return Scenarios(records, now, bin, capacity, detail)


def _scale(history: History, buffer: Buffer) -> tuple[int, float, Detail]:
    """Return the bin, what the link carries in one, and the detail, for the latest deadlines."""
    usual = history.usual_lifespan()
    # Single slots cost far more, so deadlines that hover near the limit do not bring them back.
    if usual <= (SHORT if history.bin == 1 else SHORT // 2) and not buffer.counts_bytes:
        return 1, 1.0, BY_SLOT
    bin = min(max(1 if buffer.counts_bytes else LEAST_BIN, usual // BINS), MOST_BIN)
    return bin, max(buffer.room(buffer.slot + 64 * bin), 1) / 64, BY_BIN


def _silence(history: History, now: int, buffer: Buffer) -> Scenarios:
    """Make the scenarios in which nothing comes, for when nothing has been learnt yet."""
    nothing = deque([(now, buffer.heaviest().density, 1, 0.0)])
    scenarios = Scenarios(nothing, now, *_scale(history, buffer))
    scenarios.replay(BINS_A_CALL)
    return scenarios
