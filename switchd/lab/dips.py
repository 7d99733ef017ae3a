"""Counts the packets that a port gave up while its link was slow, but later had room for."""

from switchd.core.packet import DropReason, Packet
from switchd.lab.conditions import Conditions
from switchd.lab.link_history import LinkHistory

ROOM_TO_SPARE = 2  # A packet counts if the link went on to offer this many times its size.


def has_dips(conditions: Conditions) -> bool:
    """Return whether the link's rate can change in ways that the port does not foresee."""
    link = conditions.link
    return link is not None and (
        (link.bandwidth.varies and not link.foresight)
        or any(change.bandwidth for change in conditions.changes)
    )


class Dips:
    """Counts the drops that `note` is told of. It knows the future, so no decision may use it."""

    def __init__(self, conditions: Conditions) -> None:
        self.given_up = 0
        self._history = LinkHistory(conditions.model, conditions.changes)

    def note(self, packet: Packet, reason: DropReason, slot: int) -> None:
        if reason == "expired" and packet.expires > slot + 1:
            room = self._history.offered(slot + 1, packet.expires)
            self.given_up += room >= ROOM_TO_SPARE * packet.remaining
