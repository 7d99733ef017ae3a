"""Sharing the event loop's time. One rule holds: work goes on for a turn, and then gives way.

A turn lasts as long as the work last had to wait, within the bounds of its kind. Between turns the
clock comes first: overdue slots are played before other work goes on.
"""

import asyncio
from collections.abc import Callable
from math import inf
from time import monotonic_ns
from typing import NamedTuple, Protocol

from switchd.core.link.timetable import MILLISECOND


class Bounds(NamedTuple):
    """The shortest and the longest turn of one kind of work, in nanoseconds."""

    shortest: int
    longest: int


# Playing overdue slots.
CLOCK = Bounds(5 * MILLISECOND, 5 * MILLISECOND)
# A large batch, a reset or a scrape. It gets less, since a request waits for several passes.
LONG_WORK = Bounds(3 * MILLISECOND // 2, 3 * MILLISECOND // 2)
# A connection's backlog, which would grow without end if other work could crowd it out.
BACKLOG = Bounds(4 * MILLISECOND, 200 * MILLISECOND)

# Where reading the time costs as much as the work, the work is counted instead.
STRETCH = 32  # Packets of long work between two readings of the time.
READS_PER_TURN = 64  # Datagrams from one socket or device.
# How often a backlog's turn stops for the clock: as a rule, and while the clock is behind.
CLOCK_GAP, CLOCK_GAP_WHEN_BEHIND = MILLISECOND, 30 * MILLISECOND
# The clock's turns for which a query or long work waits, on a port that cannot keep up.
PATIENCE = 8

_time_in_turns = 0  # What all `with` blocks have taken so far.


class Turn:
    """Times the turns of one piece of work.

    `begin` starts a turn of the shortest length. `with` starts one that is as long as the work has
    waited. Time in another's `with` does not count, or two would drive each other to the longest.
    """

    def __init__(self, bounds: Bounds, now: Callable[[], int] = monotonic_ns) -> None:
        self._bounds, self._now = bounds, now
        self._cut_short_at: int | None = None  # In the time outside of turns.
        self._start = self._before = self.end = 0

    def begin(self) -> None:
        self.end = self._now() + self._bounds.shortest

    def is_over(self) -> bool:
        return self._now() > self.end

    def __enter__(self) -> None:
        self._start, self._before = self._now(), _time_in_turns
        outside = self._start - _time_in_turns
        waited = 0 if self._cut_short_at is None else outside - self._cut_short_at
        self.end = self._start + min(max(waited, self._bounds.shortest), self._bounds.longest)

    def __exit__(self, *error: object) -> None:
        global _time_in_turns
        now = self._now()
        _time_in_turns = self._before + now - self._start  # One inside another counts once.
        self._cut_short_at = now - _time_in_turns if now > self.end else None


class SlotClock(Protocol):
    """What `Turns` needs of the engines' clock."""

    now: Callable[[], int]
    running: bool

    def slot(self) -> int: ...


class SlotPlayer(Protocol):
    """What `Turns` needs of the engines' player."""

    resets: int
    closing: bool
    is_mid_slot: bool
    wake: Callable[[], None]

    @property
    def slot(self) -> int: ...

    def catch_up(self, *, one_turn: bool = False) -> bool: ...


class Turns:
    """Lets the clock go first, for all other work."""

    def __init__(self, player: SlotPlayer, clock: SlotClock) -> None:
        self._player, self._clock = player, clock
        self._long_work = Turn(LONG_WORK, clock.now)
        self._clock_due = 0

    def play_overdue(self) -> bool:
        """Give the clock one turn. Returns whether it is then on time."""
        return self._player.catch_up(one_turn=True)

    async def caught_up(self, most_turns: float = inf) -> None:
        """Play the slots that are overdue now, with other work in between.

        It gives up after `most_turns` and at a shutdown, but never ends within a slot.
        """
        player = self._player
        resets, target = player.resets, self._clock.slot()

        def is_done() -> bool:
            is_enough = most_turns <= 0 or player.closing or resets != player.resets
            return not player.is_mid_slot and (is_enough or player.slot >= target)

        while not (self.play_overdue() or is_done()):
            await asyncio.sleep(0)
            most_turns -= 1
            if is_done():  # The clock's own turn may have come in between.
                return

    async def give_way(self, most_turns: int = PATIENCE) -> None:
        """Let the clock and all others run, if long work has had its turn. Call it often."""
        if self._clock.running and self._long_work.is_over():
            self._player.wake()
            await asyncio.sleep(0)
            await self.caught_up(most_turns)
            self._long_work.begin()

    async def let_others_run(self) -> None:
        """Give way without waiting for the clock to catch up, which suits work that only reads."""
        if self._long_work.is_over():
            await asyncio.sleep(0)
            self._long_work.begin()

    def let_clock_run(self) -> bool:
        """Let the clock run now and then during a backlog's turn. Returns False if it is behind."""
        if self._clock.now() < self._clock_due:
            return True
        is_on_time = self.play_overdue()
        gap = CLOCK_GAP if is_on_time else CLOCK_GAP_WHEN_BEHIND
        self._clock_due = self._clock.now() + gap
        return is_on_time
