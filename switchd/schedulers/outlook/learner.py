"""The inner rule: when to learn, at what scale, and when to look ahead."""

from itertools import islice
from random import Random

from switchd.core.buffer import Buffer
from switchd.core.packet import Packet
from switchd.core.scheduler import Scheduler
from switchd.schedulers.outlook.history import Floats, History
from switchd.schedulers.outlook.scenarios import Detail, Scenarios
from switchd.schedulers.outlook.stakes import CANDIDATES, Stakes, View, greatest_stake

SHORT = 64  # With deadlines up to this, on a slot link, a bin is one slot.
BINS = 12  # Otherwise the usual deadline is this many.
BY_SLOT = Detail(memory=512, horizon=96, levels=8, scenarios=48)
BY_BIN = Detail(memory=192, horizon=32, levels=12, scenarios=24)
LEAST_PERIOD = 32  # Slots of a slot link for which a table of stakes serves.
REFRESH = 64  # Bins between replays of the history.
BINS_A_CALL = 48


class Learner(Scheduler):
    """Send the chain packet with the greatest stake."""

    def __init__(self) -> None:
        self._history = History()
        self._scenarios: Scenarios | None = None
        self._coming: Scenarios | None = None
        self._first: int | None = None  # The slot of the first decision.
        self._refresh = 0  # The slot from which it has learning to do.
        self._stakes: Stakes | None = None
        self._until = 0  # The slot from which the stakes are too old.

    def choose(self, buffer: Buffer) -> Packet:
        return self._pick(buffer, keep=False)

    def draw(self, buffer: Buffer, random: Random) -> Packet:
        if buffer.slot < self._until and self._stakes is not None:
            return self._stakes.best(buffer)
        return self._pick(buffer, keep=True)

    def _pick(self, buffer: Buffer, keep: bool) -> Packet:
        if buffer.slot < self._until and self._stakes is not None:
            return self._stakes.best(buffer)
        chain = list(islice(buffer.chain(), 256))[::-1]
        if len(chain) == 1:
            return chain[0]
        history = self._history
        records, now = history.records(), history.time_of(buffer.slot)
        if keep:
            history.keep(records)
        # With nothing learnt yet, it expects nothing to come.
        scenarios = self._scenarios or self._replayed(records, now, buffer, is_empty=True)
        view = View(scenarios, records, now)
        if scenarios.bin == 1 and not buffer.counts_bytes:
            if (steps := len(chain) - 1) >= CANDIDATES:
                chain = [chain[i * steps // (CANDIDATES - 1)] for i in range(CANDIDATES)]
            return greatest_stake(view, buffer, chain)
        stakes = Stakes(view, buffer)
        if keep:
            period = scenarios.bin if buffer.counts_bytes else max(scenarios.bin, LEAST_PERIOD)
            self._stakes, self._until = stakes, buffer.slot + period
        return stakes.best(buffer)

    def _replayed(self, records: Floats, now: int, buffer: Buffer, is_empty: bool) -> Scenarios:
        """Scenarios at the scale of the latest deadlines. Only empty ones are complete."""
        lifespans, amounts = records[2:, -512:]
        order = lifespans.argsort(kind="stable")
        reached = amounts[order].cumsum()
        usual = int(lifespans[order[reached.searchsorted(0.9 * reached[-1])]])
        by_slot = usual <= SHORT and not buffer.counts_bytes
        bin = 1 if by_slot else min(max(1, usual // BINS), 1 << 32)
        capacity = max(buffer.room(buffer.slot + 64 * bin), 1) / 64
        if is_empty:
            records = records[:, -1:] * [[0], [1], [0], [0]] + [[now], [0], [1], [0]]
        scenarios = Scenarios(records, now, bin, capacity, BY_SLOT if by_slot else BY_BIN)
        if is_empty:
            scenarios.replay(BINS_A_CALL)
        return scenarios

    def admitted(self, packet: Packet) -> None:
        self._history.add(packet)

    def resumed(self, rest: Packet) -> None:
        """It is no new arrival."""

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        slot, history = buffer.slot, self._history
        if self._coming is None:
            if slot < self._refresh:
                return
            history.keep(records := history.records())
            now = history.time_of(slot)
            age = now + 1 - int(records[0, 0])
            self._coming = self._replayed(records, now, buffer, is_empty=False)
            history.bin = bin = self._coming.bin
            if self._first is None:
                self._first = now + 1 - age
            age = now + 1 - self._first
            self._refresh = slot + max(bin, min(REFRESH * bin, age // (4 if bin == 1 else 2)))
            if age < bin:
                self._coming, self._refresh = None, slot + min(bin - age, age + 16)
                return
        if self._coming.replay(BINS_A_CALL):
            self._scenarios, self._coming = self._coming, None
