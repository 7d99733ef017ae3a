"""The port's accounts: received = transmitted + pending + dropped, in packets, weight and bytes."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import fsum
from typing import Any, Final, Protocol, final

from mypy_extensions import mypyc_attr

from switchd.core.packet import DEFAULT_FLOW, DROP_REASONS, DropReason, Packet

OTHER_FLOW = "other"
REMEMBERED_FLOWS: Final = 1024  # Of those that are counted as `other`.


@dataclass(slots=True, repr=False)
class Tally:
    packets: int = 0
    weight: float = 0.0
    bytes: int | None = None  # None on a slot link.

    @classmethod
    def total(cls, tallies: Iterable["Tally"], counts_bytes: bool = False) -> "Tally":
        """Add tallies up. The sum has bytes if a part has, or if `counts_bytes` says so."""
        parts = list(tallies)
        sizes = [part.bytes for part in parts if part.bytes is not None]
        return cls(
            sum(part.packets for part in parts),
            fsum([part.weight for part in parts]),
            sum(sizes) if sizes or counts_bytes else None,
        )

    def as_dict(self) -> dict[str, Any]:
        counts: dict[str, Any] = {"packets": self.packets, "weight": self.weight}
        return counts if self.bytes is None else counts | {"bytes": self.bytes}

    def __repr__(self) -> str:
        return f"Tally({', '.join(f'{key}={value!r}' for key, value in self.as_dict().items())})"


@dataclass(slots=True, init=False)
class FlowBooks:
    received: Tally
    transmitted: Tally
    dropped: dict[DropReason, Tally]

    def __init__(
        self, reasons: Iterable[DropReason] = DROP_REASONS, counts_bytes: bool = False
    ) -> None:
        size = 0 if counts_bytes else None
        self.received = Tally(bytes=size)
        self.transmitted = Tally(bytes=size)
        self.dropped = {reason: Tally(bytes=size) for reason in reasons}


@mypyc_attr(native_class=False)
class Books(dict[str, FlowBooks]):
    """Books by flow: `default`, the first `max_flows` others, and the page `other` for the rest."""

    def __init__(self, max_flows: Any = None, counts_bytes: bool = False) -> None:
        super().__init__()
        self.max_flows = max_flows
        self.counts_bytes = counts_bytes
        self.reasons = DROP_REASONS

    def __missing__(self, flow: Any) -> FlowBooks:
        """Return zeros for a flow that has no page, without adding one."""
        return FlowBooks(self.reasons, self.counts_bytes)

    def page_for(self, flow: Any) -> FlowBooks:
        """Return the page on which this flow is counted, which is made if need be."""
        if self.max_flows is not None and flow != DEFAULT_FLOW and flow not in self:
            named = len(self) - (DEFAULT_FLOW in self) - (OTHER_FLOW in self)
            if named >= self.max_flows:
                flow = OTHER_FLOW
        page = self[flow] = self[flow]
        return page

    def list_reason(self, reason: DropReason) -> None:
        if reason not in self.reasons:
            self.reasons += (reason,)
            for page in self.values():
                page.dropped[reason] = Tally(bytes=0 if self.counts_bytes else None)

    def total(self, tallies: Iterable[Tally]) -> Tally:
        return Tally.total(tallies, self.counts_bytes)


def count(packet: Packet, tally: Tally) -> None:
    tally.packets += 1
    tally.weight += packet.weight
    if tally.bytes is not None:
        tally.bytes += packet.remaining


@final
@mypyc_attr(serializable=True)
class Ledger:
    """Keeps a port's books."""

    def __init__(self, max_flows: Any, counts_bytes: bool) -> None:
        self.flows = Books(max_flows, counts_bytes)
        self.wasted_bytes = 0  # Sent of packets that were then dropped.
        self._pages: dict[str, FlowBooks] = {}  # Where the books have put each flow.

    def page(self, packet: Packet) -> FlowBooks:
        page = self._pages.get(packet.flow)
        if page is None:
            if len(self._pages) >= len(self.flows) + REMEMBERED_FLOWS:
                self._pages.clear()
            page = self._pages[packet.flow] = self.flows.page_for(packet.flow)
        return page

    def flow_of(self, packet: Packet) -> str:
        """Return the name under which an admitted packet is counted: its flow, or `other`."""
        flow: str = packet.flow
        return flow if flow in self.flows else OTHER_FLOW

    @property
    def received(self) -> Tally:
        return self.flows.total([page.received for page in self.flows.values()])

    @property
    def transmitted(self) -> Tally:
        return self.flows.total([page.transmitted for page in self.flows.values()])

    @property
    def dropped(self) -> dict[DropReason, Tally]:
        books = self.flows
        return {why: books.total([x.dropped[why] for x in books.values()]) for why in books.reasons}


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
