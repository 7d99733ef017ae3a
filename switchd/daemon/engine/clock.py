"""Which slot it is. The answer is computed from a fixed origin, never counted from sleeps."""

from collections import deque
from collections.abc import Callable

from switchd.core.link.timetable import Timetable

REMEMBERED_TIMETABLES = 64


class Clock:
    """Turns `now`, in nanoseconds, into slots. If manual or paused, only `move_to` moves it."""

    def __init__(self, timetable: Timetable, now: Callable[[], int], *, manual: bool) -> None:
        self.timetable = timetable
        self.now = now
        self.manual = manual
        self.paused = False
        self.restart()

    def restart(self) -> None:
        self.running = not (self.manual or self.paused)
        self._origin = self.now()
        self._held = 0  # The time since the origin, while not running.
        self._first_slot = 0  # The slots and the time that passed under earlier timetables.
        self._time_before = 0
        self._earlier: deque[tuple[int, int, Timetable]] = deque(maxlen=REMEMBERED_TIMETABLES)

    def elapsed(self) -> int:
        return self.now() - self._origin if self.running else self._held

    def slot(self) -> int:
        """Return the first slot that is not yet due."""
        elapsed = self.now() - self._origin if self.running else self._held
        return self._first_slot + self.timetable.slots_by(elapsed)

    def time(self) -> int:
        """Return the run's own time, which stands still while the clock does."""
        return self._time_before + self.elapsed()

    def start_time(self, slot: int) -> int:
        if slot < self._first_slot:  # A packet can outlast a change of rate.
            for first, time, timetable in reversed(self._earlier):
                if slot >= first:
                    return time + (timetable.time_of(slot - first - 1) if slot > first else 0)
        return self._time_before + self._start_of(slot)

    def slot_at(self, time: int) -> int:
        return self._first_slot + self.timetable.slots_by(time - self._time_before)

    def lateness(self, slot: int) -> int:
        """Return how long ago this slot was due; negative if it is still to come."""
        return self.elapsed() - self.timetable.time_of(slot - self._first_slot)

    def slots_within(self, span: int, slot: int) -> int:
        return self.timetable.slots_within(span, self.elapsed(), slot - self._first_slot)

    def stamp(self, slot: int) -> int:
        """Return a time to measure a packet's stay by: now, or on a manual clock `slot`'s start."""
        return self.start_time(slot) if self.manual else self.now()

    def set_paused(self, paused: bool) -> None:
        elapsed = self.elapsed()
        self.paused = paused
        self.running = not (self.manual or paused)
        self._set_elapsed(elapsed)

    def set_timetable(self, timetable: Timetable) -> None:
        """Go on at another rate, from the same share of the current slot."""
        elapsed = self.elapsed()
        slot = self._first_slot + self.timetable.slots_by(elapsed)
        start, end = self._start_of(slot), self._start_of(slot + 1)
        self._earlier.append((self._first_slot, self._time_before, self.timetable))
        self._time_before += start
        self._first_slot = slot
        self.timetable = timetable
        self._set_elapsed((elapsed - start) * timetable.time_of(0) // (end - start))

    def move_to(self, time: int) -> None:
        self._set_elapsed(max(self._held, time - self._time_before))

    def move_back_to(self, time: int) -> None:
        self._set_elapsed(min(self._held, time - self._time_before))

    def _start_of(self, slot: int) -> int:
        played = slot - self._first_slot
        return self.timetable.time_of(played - 1) if played > 0 else 0

    def _set_elapsed(self, elapsed: int) -> None:
        self._held = elapsed
        self._origin = self.now() - elapsed
