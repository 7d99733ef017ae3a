"""What the link of an offline run offered at each time, through all its changes."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from switchd.core.link.kinds import ByteLink, Link, LinkChange
from switchd.core.link.supply import Supply
from switchd.core.link.transmitter import Transmitter
from switchd.core.link.wire_driver import slot_start


class _Phase(NamedTuple):
    link: Link
    link_since: int  # The slot in which this link's own time began.
    up: bool
    supply: Supply
    begin: int  # The position in `supply` at which the phase begins.
    offered: int  # Before the phase.


class LinkHistory:
    """Counts in bytes on a byte link, and in packets on a slot link."""

    def __init__(self, link: Link, changes: Sequence[LinkChange]) -> None:
        state, since = Transmitter(link), 0
        self._starts: list[int] = []
        self._phases: list[_Phase] = []
        for change in (LinkChange(0), *changes):
            state.move_to(change.slot, state.up)
            if change.bandwidth is not None:
                state.use(state.link.with_bandwidth(change.bandwidth))
                since = change.slot
            state.up = state.up if change.up is None else change.up
            self._starts.append(change.slot)
            self._phases.append(
                _Phase(state.link, since, state.up, state.supply, state.begin, state.offered)
            )

    def offered(self, start: int, end: int) -> int:
        """Return what the link can carry from one slot up to another."""
        return self._offered_before(end) - self._offered_before(start)

    def outages(self, probes: Iterable[int], start: int, end: int) -> list[tuple[int, int]]:
        """Find the outages that hold one of these slots, and cut them to `start` and `end`.

        Each is given as its first slot and the slot after its last.
        """
        slots, before = range(start, end + 1), self._offered_before
        found: list[tuple[int, int]] = []
        for slot in sorted(probes):
            if (found[-1][1] if found else start) <= slot < end and self._is_down_in(slot):
                first = start + bisect_left(slots, before(slot), key=before)
                after = start + bisect_right(slots, before(slot), key=before) - 1
                if first < after:
                    found.append((first, after))
        return found

    def _is_down_in(self, slot: int) -> bool:
        link, since, up, *_ = self._phase_of(slot)
        if up and isinstance(link, ByteLink):
            return link.bandwidth.is_down_at(slot_start(link.slot, slot - since))
        return not up

    def _offered_before(self, slot: int) -> int:
        _, _, up, supply, begin, offered = self._phase_of(slot)
        return offered + (supply.before(slot) - begin if up else 0)

    def _phase_of(self, slot: int) -> _Phase:
        return self._phases[bisect_right(self._starts, slot) - 1]
