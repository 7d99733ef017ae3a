"""The state of a port's link: which slot it is, and how many of its bytes are taken."""

from typing import final

from mypy_extensions import mypyc_attr

from switchd.core.link.kinds import Link
from switchd.core.link.supply import Supply


@final
@mypyc_attr(serializable=True)
class Transmitter:
    """Tracks a link by positions in `supply`. The present slot runs from `begin` up to `end`."""

    def __init__(self, link: Link) -> None:
        self.slot = self.begin = 0
        self.position = 0  # Where the link is next free: after the piece on it, if there is one.
        self.up = True
        self.margin = 0  # The slots that an arrival's deadline loses to the delay after the port.
        self._offered_before = 0  # From positions in `supply` to bytes offered since slot 0.
        self.use(link)

    def use(self, link: Link) -> None:
        """Follow this link from the beginning of the present slot. A piece on the link goes on."""
        self.link, self.supply = link, link.supply(self.slot)
        self.counts_bytes, self.mtu, self.overhead = link.counts_bytes, link.mtu, link.overhead
        self.slot_seconds, self.header = link.slot_seconds, link.header
        self._offered_before += self.begin
        self.position -= self.begin
        self.begin, self.end = 0, self.supply.before(self.slot + 1)
        self._expected, self._expected_until = self.supply.expected_at(self.slot)

    @property
    def offered(self) -> int:
        """What the link could have carried before the present slot."""
        return self._offered_before + self.begin

    def room(self, expires: int) -> int:
        """Return the bytes that a sender expects from the next pick until this slot begins."""
        return self.expected().before(expires) - self.expected_position()

    def expected(self) -> Supply:
        """Return the supply that a sender would expect now. Decisions must rest on this alone."""
        if self.slot >= self._expected_until:
            self._expected, self._expected_until = self.supply.expected_at(self.slot)
        return self._expected

    def expected_position(self) -> int:
        """Convert `position` to the expected supply. What the present slot offers is known."""
        if self._expected is self.supply:
            return self.position
        return self.expected().before(self.slot + 1) + self.position - self.end

    def move_to(self, slot: int, was_up: bool) -> None:
        """Let the slots before this one pass. Their bytes that are still free are lost."""
        begin = self.end if slot == self.slot + 1 else self.supply.before(slot)
        if not was_up:  # These bytes were not offered, and a piece on the link has waited.
            self._offered_before -= begin - self.begin
            self.position += begin - self.begin
        elif self.position < begin:
            self.position = begin
        self.slot, self.begin, self.end = slot, begin, self.supply.before(slot + 1)

    def cancel_piece(self) -> int:
        """Take the piece off the link. Returns how many of its bytes had not gone."""
        unsent, self.position = self.position - self.begin, self.begin
        return max(0, unsent)
