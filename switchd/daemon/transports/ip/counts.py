"""What became of each packet of one direction, from where it was read to where it was written."""

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client.core import GaugeMetricFamily, Metric
from pydantic import BaseModel, Field

from switchd.daemon.observers.metrics import counters


class DirectionStatus(BaseModel):
    """received = delivered + waiting + undelivered."""

    missed: int | None = Field(description="Dropped by the kernel, unread; null if it won't say.")
    received: int
    delivered: int
    waiting: int
    undelivered: dict[str, int]


class Counts:
    def __init__(self, name: str, *reasons: str) -> None:
        self.name, self._reasons = name, reasons
        self._kernel_drops: int | None = None
        self.reset()

    def reset(self) -> None:
        self.received = self.delivered = self.waiting = 0
        self.undelivered = dict.fromkeys(self._reasons, 0)
        self._drops_before = self._kernel_drops or 0

    def note_kernel_drops(self, total: int | None) -> None:
        """Note the kernel's total of drops. None, for an unknown total, keeps the last one."""
        if total is not None:
            self._kernel_drops = total

    @property
    def missed(self) -> int | None:
        return None if self._kernel_drops is None else self._kernel_drops - self._drops_before

    def settle(self, reason: str | None) -> None:
        """Count a waiting packet as delivered, or as undelivered for this reason."""
        self.waiting -= 1
        if reason is None:
            self.delivered += 1
        else:
            self.undelivered[reason] += 1

    def status(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in DirectionStatus.model_fields}


def direction_metrics(prefix: str, directions: Mapping[str, Counts]) -> Iterator[Metric]:
    for key, help in (
        ("missed", "Packets that the kernel dropped before they were read."),
        ("received", "Packets read."),
        ("delivered", "Packets written at the other end."),
    ):
        values = {way: n for way, c in directions.items() if (n := getattr(c, key)) is not None}
        yield counters(f"{prefix}_{key}", help, "direction", values)
    undelivered = {
        (way, reason): count
        for way, counts in directions.items()
        for reason, count in counts.undelivered.items()
    }
    yield counters(
        f"{prefix}_undelivered", "Packets read and not written.", "direction reason", undelivered
    )
    waiting = GaugeMetricFamily(
        f"switchd_{prefix}_waiting", "Packets on their way.", labels=["direction"]
    )
    for way, counts in directions.items():
        waiting.add_metric([way], counts.waiting)
    yield waiting
