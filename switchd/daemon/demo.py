"""Built-in traffic for `--demo`. It follows slots, not seconds, so it also steps and pauses."""

from random import Random

from switchd.daemon.intake import Offer
from switchd.daemon.switch import Switch
from switchd.traffic.workloads import Waves

WAVE_SECONDS = 40
MOST_SLOTS_AT_ONCE = 20  # A long step or stall must not be answered with a flood.


class Demo:
    def __init__(self, switch: Switch) -> None:
        self._switch = switch
        self._restart()
        switch.on_advance.append(self._supply)
        switch.on_reset.append(self._restart)

    def _restart(self) -> None:
        settings = self._switch.settings
        workload = Waves(period=max(100, round(WAVE_SECONDS * self._switch.clock.timetable.rate)))
        self._arrivals = workload.arrivals(1.4, Random(f"demo/{settings.seed}"))
        self._next = next(self._arrivals)
        self._slots_supplied = 0

    def _supply(self, slots: int) -> None:
        self._slots_supplied += min(slots, MOST_SLOTS_AT_ONCE)
        offers = []
        while self._next.slot < self._slots_supplied:
            offers.append(Offer(self._next.weight, self._next.deadline, flow=self._next.flow))
            self._next = next(self._arrivals)
        if offers and not self._switch.closing:
            self._switch.admit_now(offers)
