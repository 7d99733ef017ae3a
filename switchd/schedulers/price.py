from math import inf, nextafter

import numpy as np

from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer
from switchd.core.queue.chain import staircase
from switchd.schedulers.forecast import HORIZON, Forecast, History
from switchd.schedulers.free_slots import Floats
from switchd.schedulers.planning import PlanScheduler

REFRESH_SLOTS = 64
CANDIDATES = 8


class Price(PlanScheduler):
    """Send the plan packet with the most to lose by waiting, as learnt from recent traffic.

    A packet that waits must later pay the price of a slot before its deadline, or be given up. So
    sending it now saves E[min(its weight, that price)]: its stake. The price is over θ when, among
    the packets of weight θ or more, the worst shortage of slots reaches the packet's deadline.
    """

    source = "switchd"
    on_bytes = False
    holds_back = True

    def __init__(self) -> None:
        super().__init__()
        self._history = History()
        self._forecast = Forecast(self._history)

    def choose(self, buffer: Buffer) -> Packet:
        plan = self.plan(buffer)
        if len(plan) > HORIZON:
            # Over so long a backlog bursts even out, and one price serves for every deadline.
            price = nextafter(self._forecast.clearing_price, inf)
            return plan.earliest_at_least(price) or buffer.heaviest()
        packets = list(plan)
        chain = staircase(packets)
        if len(chain) > CANDIDATES:
            chain = [chain[i * (len(chain) - 1) // (CANDIDATES - 1)] for i in range(CANDIDATES)]
        if len(chain) == 1:
            return chain[0]
        return chain[int(self._stakes(chain, packets, buffer.slot).argmax())]

    def _stakes(self, candidates: list[Packet], plan: list[Packet], slot: int) -> Floats:
        forecast = self._forecast
        offered = [packet.weight for packet in candidates]
        # Bands of θ, each within one level of the forecast and on one side of each candidate.
        tops = np.array(
            sorted({*offered, *(edge for edge in forecast.edges if edge < offered[-1])})
        )
        widths = tops.copy()
        widths[1:] -= tops[:-1]
        weights = np.array([packet.weight for packet in plan])
        spans = np.array([packet.expires - slot - 1 for packet in plan])
        demand = (weights >= (tops - widths / 2)[:, None]).cumsum(axis=1, dtype=np.int16)
        shortage = demand - forecast.free_slots(self._history.context(), tops, spans)
        reach = np.where(shortage.max(axis=2) > 0, spans[shortage.argmax(axis=2)], -1)
        waits = [packet.expires - slot - 1 for packet in candidates]
        squeezed = (reach[:, :, None] >= waits).sum(axis=0)
        stakes: Floats = (squeezed * widths[:, None] * (tops[:, None] <= offered)).sum(axis=0)
        return stakes

    def admitted(self, packet: Packet) -> None:
        super().admitted(packet)
        self._history.advance(packet.arrival)
        self._history.add(packet.weight, packet.expires - packet.arrival)

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        super().decided(buffer, packet)
        history = self._history
        history.advance(buffer.slot + 1)
        if history.age - self._forecast.age >= min(REFRESH_SLOTS, history.age / 4):
            self._forecast = Forecast(history)
