"""The interface of the two ways to find the best use of a link, as traffic streams past.

Both see traffic as *units* that can be sent alone: packets on a slot link, and bytes on a byte
link. Each further unit of the link adds one unit of traffic to the best schedule so far.
"""

from abc import abstractmethod

from switchd.core.pace import Pace


class Method:
    def __init__(self) -> None:
        self.size = 0  # How many entries it remembers. With none, nothing can gain any more.

    @abstractmethod
    def add(self, arrival: int, expires: int, value: float, amount: int) -> None:
        """Take so many units that arrive now, each of this value."""

    @abstractmethod
    def send(self, amount: int) -> list[tuple[float, int]]:
        """Use so many units of the link. Returns the value and number of the units gained."""

    @abstractmethod
    def soonest(self) -> int:
        """Return a slot before which nothing expires. `size` must not be 0."""

    @abstractmethod
    def expire(self, now: int, pace: Pace) -> None:
        """Move on to the beginning of this slot, which is not after `soonest`.

        If the pace stops it, it must be called again.
        """

    @abstractmethod
    def forget_some(self) -> float:
        """Forget some of the least valuable units. Returns the most that they could have gained."""
