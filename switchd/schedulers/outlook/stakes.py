"""What each pending packet has to lose by waiting: its *stake*.

A packet that waits must later pay the price of room before its deadline, or be given up. So sending
it now saves E[min(its density, that price)]. The price is over θ when, among the packets of density
θ or more, the worst shortage of room reaches the packet's deadline.
"""

from bisect import bisect_left, bisect_right
from collections import deque
from itertools import islice
from math import inf, nextafter
from typing import Final, final

import numpy as np
from mypy_extensions import mypyc_attr

from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.schedulers.free_slots import Floats, Ints
from switchd.schedulers.outlook.history import Record
from switchd.schedulers.outlook.replay import UNIT
from switchd.schedulers.outlook.scenarios import MOST_UNITS, Scenarios, units_of

MOST_PENDING: Final = 384  # Of a longer backlog, a sample stands for the whole.
CANDIDATES: Final = 8  # Of a longer chain, when a bin is one slot.
MOST_SCANNED: Final = 128  # Among the first packets, a scan finds the chain sooner than a search.
MOST_STEPS: Final = 32  # Up the chain. After so many it goes straight to the top.
NEAR: Final = 32  # A packet with room for fewer others than this may be crowded out within a bin.
LEAST_CROWD, MOST_CROWD = 0.25, 0.9  # Limits on the load that is assumed for that.


@final
class _Risks:
    """The chance that the price of room is over θ, by bands of θ and by the pending deadlines.

    `offered` are the densities on offer for this very slot, whose own room is then left out.
    """

    def __init__(
        self, scenarios: Scenarios, moments: Ints, buffer: Buffer, offered: list[float]
    ) -> None:
        packets, edges = buffer.sample(MOST_PENDING), scenarios.edges
        if offered:
            start, marks = buffer.slot + 1, offered + edges[: bisect_left(edges, offered[-1])]
        else:
            densities, start = sorted([packet.density for packet in packets]), buffer.slot
            marks = edges + [densities[i * (len(packets) - 1) // 4] for i in range(1, 5)]
        self.tops = tops = sorted(set(marks))  # Of the bands, each within one level.
        self.widths = [tops[i] - (tops[i - 1] if i else 0.0) for i in range(len(tops))]
        self.levels = [bisect_left(edges, top) for top in tops]
        self.spans: list[int] = []  # Those of the pending packets, in bins.
        due = self._due(self._demand(packets, start, scenarios, buffer))
        spans = [0, *self.spans]  # The first has no demand, so it stands for no shortage.
        rooms = scenarios.rooms(moments, self.levels, spans)
        if buffer.counts_bytes:  # The link may offer more or less than it does on average.
            offers = [float(buffer.room(start + span * scenarios.bin)) for span in self.spans]
            units = units_of(np.array([0.0, *offers]), scenarios.capacity).astype(np.int64)
            rooms = np.maximum(0, rooms + (units - np.array(spans) * UNIT))
        self.chances = self._chances((due - rooms).argmax(2), scenarios)

    def _demand(
        self, packets: list[Packet], start: int, scenarios: Scenarios, buffer: Buffer
    ) -> list[list[float]]:
        """Return the units that fall due in each span, by the highest band that they reach."""
        middles = [self.tops[i] - self.widths[i] / 2 for i in range(len(self.tops))]
        share, scale = len(buffer) / len(packets), UNIT / scenarios.capacity
        demand: list[list[float]] = []
        last = -1  # The latest deadline within the last span.
        for packet in packets:
            if packet.expires > last:
                span = _rounded(-((start - packet.expires) // scenarios.bin))
                last = start + span * scenarios.bin
                if not demand or span != self.spans[-1]:
                    self.spans.append(span)
                    demand.append([0.0] * len(middles))
            if bands := bisect_right(middles, packet.density):
                demand[-1][bands - 1] += min(share * packet.remaining * scale, MOST_UNITS)
        return demand

    def _due(self, demand: list[list[float]]) -> Ints:
        """Return the units of each band or above that are due within each span, by [band, span]."""
        width = len(demand) + 1
        due, totals = [0] * (len(self.tops) * width), [0.0] * len(self.tops)
        for column, units in enumerate(demand):
            above = 0.0
            for band in range(len(units) - 1, -1, -1):
                above += units[band]
                totals[band] = total = totals[band] + above
                due[band * width + column + 1] = int(total)
        return np.fromiter(due, np.int64, len(due)).reshape(-1, width)

    def _chances(self, worst: Ints, scenarios: Scenarios) -> list[list[float]]:
        """Return chances by [band][span], from each [scenario, band]'s column of worst shortage."""
        width, quiet = len(self.spans) + 1, scenarios.chance_of_silence
        cells = len(self.tops) * width
        places = worst[:-1] + np.arange(0, cells, width)
        counts: list[int] = np.bincount(places.ravel(), None, cells).tolist()
        in_silence: list[int] = worst[-1].tolist()
        share, chances = (1 - quiet) / scenarios.count, []
        for band, silent in enumerate(in_silence):
            row, chance = [0.0] * (width - 1), 0.0
            for column in range(width - 1, 0, -1):
                count = counts[band * width + column]
                chance += count * share + (quiet if column == silent else 0.0)
                row[column - 1] = chance
            chances.append(row)
        return chances


def _rounded(span: int) -> int:
    """Round a long span up to three bits, since far deadlines need no more detail."""
    if span <= 128:
        return span
    shift = span.bit_length() - 3
    return min(-(-span >> shift) << shift, 1 << 20)


def greatest_stake(
    scenarios: Scenarios, records: deque[Record], now: int, buffer: Buffer, chain: list[Packet]
) -> Packet:
    """Choose among these chain packets, earliest first, when a bin is one slot of a slot link."""
    if (steps := len(chain) - 1) >= CANDIDATES:
        chain = [chain[i * steps // (CANDIDATES - 1)] for i in range(CANDIDATES)]
    offered = [packet.density for packet in chain]
    risks = _Risks(scenarios, scenarios.moments_like(records, now), buffer, offered)
    best, most = chain[0], -1.0
    for packet in chain:
        place: int = bisect_left(risks.spans, packet.expires - buffer.slot - 1)
        place, stake = min(place, len(risks.spans) - 1), 0.0
        for band, top in enumerate(risks.tops):
            if top <= packet.density:
                stake += risks.chances[band][place] * risks.widths[band]
        if stake > most:
            best, most = packet, stake
    return best


@final
@mypyc_attr(serializable=True)
class Stakes:
    """A table that serves for a bin or more. A row is the stake as a function of the density."""

    def __init__(
        self, scenarios: Scenarios, records: deque[Record], now: int, buffer: Buffer
    ) -> None:
        risks = _Risks(scenarios, scenarios.moments_like(records, now), buffer, [])
        self._tops = [*risks.tops, inf]
        self._bottoms = [0.0, *self._tops]
        self._waits = [span * scenarios.bin for span in risks.spans]
        far, widths = np.zeros((len(risks.spans) + 1, len(self._tops))), np.array(risks.widths)
        far[:-1, :-1] = np.array(risks.chances).T
        self._far = _rows(far, widths)
        # Bins do not show packets that fall due together. For a packet with room for n others,
        # that risk falls like the load of its level to a power of n, as in any queue.
        loads = np.append(scenarios.loads[risks.levels] / UNIT, 0.0).clip(LEAST_CROWD, MOST_CROWD)
        near = [np.ones_like(loads), loads * loads]
        for _ in range(NEAR.bit_length() - 2):
            near.append(near[-1] * near[-1])
        self._near = _rows(np.array(near) * (1 - far[0]), widths)
        self._size = 1  # Of a usual packet.
        if buffer.counts_bytes:
            amounts = np.array([record[3] for record in islice(reversed(records), 64)][::-1])
            self._size = max(1, int(amounts.cumsum()[-1]) // len(amounts))
        self.top = risks.tops[-1]
        self.is_calm = bool(far.max() < 0.1)
        self._floor = 0.9 * min(self._walk(buffer, 0.0)[1], self._far[0][0][-1])

    def best(self, buffer: Buffer, keep: bool) -> Packet:
        """Return the chain packet with the greatest stake. Without `keep`, nothing changes.

        A stake is at most the density, so there is seldom need to look under an earlier best.
        """
        if self.is_calm and not buffer.counts_bytes:
            earliest = buffer.earliest()
            if earliest.expires - buffer.slot > NEAR:
                return earliest
        packet, stake = self._walk(buffer, self._floor)
        if stake < self._floor:
            packet, stake = self._walk(buffer, 0.0)
            if keep:
                self._floor = min(self._floor, 0.9 * stake)
        return packet

    def _walk(self, buffer: Buffer, above: float) -> tuple[Packet, float]:
        """Go up the chain, a band at a time, until no later packet could have more at stake."""
        tops, on_bytes, slot = self._tops, buffer.counts_bytes, buffer.slot
        first = islice(buffer, MOST_SCANNED)
        best, most = buffer.earliest(), -1.0
        for steps_left in range(MOST_STEPS, -1, -1):
            packet: Packet | None
            for packet in first:
                if packet.density > above:
                    break
            else:
                if len(buffer) <= MOST_SCANNED:
                    break
                if (packet := buffer.earliest_as_dense(nextafter(above, inf))) is None:
                    break
            density, wait = packet.density, packet.expires - slot
            if not on_bytes:
                slack = wait - 1
            elif (slack := (buffer.room(packet.expires) - packet.remaining) // self._size) < 0:
                return packet, inf  # It cannot finish, so the port drops it and asks again.
            band = bisect_left(tops, density)
            over = density - self._bottoms[band]
            sums, slopes = self._far[bisect_left(self._waits, wait)]
            stake, ceiling = sums[band] + over * slopes[band], sums[-1]
            if slack < NEAR:
                sums, slopes = self._near[slack.bit_length()]
                stake += sums[band] + over * slopes[band]
                ceiling += sums[-1]
            if stake > most:
                best, most = packet, stake
            if ceiling <= 1.02 * most and not on_bytes:  # There a later one may have less slack.
                break
            above = tops[band] if tops[band] < 1.25 * density else 1.25 * density
            if above >= self.top and not on_bytes:  # There the rest of a packet may be denser.
                break
            if steps_left == 1:
                above = max(density, nextafter(buffer.heaviest().density, 0))
        return best, most


def _rows(chances: Floats, widths: Floats) -> list[tuple[list[float], list[float]]]:
    """Return for each row its integral up to each band, and its value in each band."""
    sums = np.zeros_like(chances)
    (chances[:, :-1] * widths).cumsum(1, out=sums[:, 1:])
    return list(zip(sums.tolist(), chances.tolist(), strict=True))
