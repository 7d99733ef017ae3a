"""The port's accounts: received = transmitted + pending + dropped, in packets and in weight."""

from collections.abc import Iterable
from math import fsum
from typing import Any, Protocol

from switchd.core.packet import DROP_REASONS, DropReason

OTHER_FLOW = "other"


class Tally:
    __slots__ = ("packets", "weight")

    def __init__(self, packets: int = 0, weight: float = 0.0) -> None:
        self.packets = packets
        self.weight = weight

    @classmethod
    def total(cls, tallies: Iterable["Tally"]) -> "Tally":
        parts = list(tallies)
        return cls(sum(part.packets for part in parts), fsum(part.weight for part in parts))

    def as_dict(self) -> dict[str, float]:
        return {"packets": self.packets, "weight": self.weight}

    def __repr__(self) -> str:
        return f"Tally(packets={self.packets}, weight={self.weight!r})"


class FlowBooks:
    __slots__ = ("dropped", "received", "transmitted")

    def __init__(self) -> None:
        self.received = Tally()
        self.transmitted = Tally()
        self.dropped: dict[DropReason, Tally] = {reason: Tally() for reason in DROP_REASONS}


class Books(dict[str, FlowBooks]):
    """Books by flow. Flows beyond the first `max_flows` share the page `other`."""

    def __init__(self, max_flows: int | None = None) -> None:
        super().__init__()
        self.max_flows = max_flows

    def __missing__(self, flow: str) -> FlowBooks:
        if self.max_flows is not None and len(self) >= self.max_flows and flow != OTHER_FLOW:
            return self[OTHER_FLOW]
        page = self[flow] = FlowBooks()
        return page


class Accounts(Protocol):
    """A port, or one flow's page."""

    @property
    def received(self) -> Tally: ...
    @property
    def transmitted(self) -> Tally: ...
    @property
    def dropped(self) -> dict[DropReason, Tally]: ...


def totals(accounts: Accounts) -> dict[str, Any]:
    return {
        "received": accounts.received.as_dict(),
        "transmitted": accounts.transmitted.as_dict(),
        "dropped": {reason: tally.as_dict() for reason, tally in accounts.dropped.items()},
    }
