"""What reaches the far end: how many packets of each flow, how many in time, and how late."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any

from switchd.core.packet import Packet

# A run of unknown length rounds each latency up to this many binary digits, which adds less than
# 1%. A flow then has at most 128 counts for each doubling: about 3,300 from 1 µs to an hour.
_DIGITS = 8


def is_in_time(packet: Packet, latency: int, start_of: Callable[[int], int]) -> bool:
    """Return whether a packet that took so many nanoseconds to the far end met its own deadline."""
    deadline = packet.whole.expires + packet.whole.margin
    return latency <= start_of(deadline) - start_of(packet.arrival)


def percentiles(counts: Mapping[int, int], shares: Sequence[float]) -> list[int | None]:
    """Return for each share the least value that so many of the counted ones do not exceed."""
    values = sorted(counts)
    reached = list(accumulate(counts[value] for value in values))
    return [values[bisect_left(reached, s * reached[-1])] if values else None for s in shares]


def spread(counts: Mapping[int, int]) -> dict[str, Any]:
    """Return the mean, median, 99th percentile and maximum of the counted values."""
    median, p99, most = percentiles(counts, [0.5, 0.99, 1])
    total = sum(value * count for value, count in counts.items())
    mean = total / sum(counts.values()) if counts else None
    return {"mean": mean, "median": median, "p99": p99, "max": most}


class FlowArrivals:
    """The packets of one flow that arrived. Times are in microseconds."""

    __slots__ = ("in_time", "latencies", "longest", "total")

    def __init__(self) -> None:
        self.latencies: Counter[int] = Counter()
        self.in_time = self.total = self.longest = 0

    @classmethod
    def merged(cls, parts: Iterable["FlowArrivals"]) -> "FlowArrivals":
        whole = cls()
        for part in parts:
            whole.latencies.update(part.latencies)
            whole.in_time += part.in_time
            whole.total += part.total
            whole.longest = max(whole.longest, part.longest)
        return whole

    def result(self, offered: int, not_taken: int = 0) -> dict[str, Any]:
        """Return `delivered` and `in_time`, as shares of the packets offered, and `latency_ms`."""
        arrived, latency = self.latencies.total(), spread(self.latencies)
        if arrived:
            latency = {key: min(value, self.longest) / 1000 for key, value in latency.items()}
            latency["mean"] = self.total / arrived / 1000
        return {
            "delivered": (arrived - not_taken) / offered if offered else None,
            "in_time": max(0, self.in_time - not_taken) / offered if offered else None,
            "latency_ms": latency,
        }


class Arrivals:
    """Counts arrivals by flow. If not `exact`, percentiles are within 1% and memory is bounded."""

    def __init__(self, *, exact: bool) -> None:
        self._exact = exact
        self.flows: defaultdict[str, FlowArrivals] = defaultdict(FlowArrivals)

    def add(self, flow: str, latency: int, in_time: bool) -> None:
        """Count a packet that took this many nanoseconds from the start of its first slot."""
        counts, time = self.flows[flow], (latency + 500) // 1000
        counts.in_time += in_time
        counts.total += time
        if time > counts.longest:
            counts.longest = time
        if not self._exact and (extra := time.bit_length() - _DIGITS) > 0:
            time = -(-time >> extra) << extra
        counts.latencies[time] += 1

    def result(
        self, offered: Mapping[str, int], not_taken: Mapping[str, int] | None = None
    ) -> dict[str, Any]:
        """Return the result of all flows together, with that of each under `flows`.

        `not_taken` counts, by flow, the packets that crossed the wire and got no further.
        """
        not_taken = not_taken or {}
        flows = {
            flow: {"packets": count} | self.flows[flow].result(count, not_taken.get(flow, 0))
            for flow, count in sorted(offered.items())
            if count
        }
        whole = FlowArrivals.merged(self.flows.values())
        return whole.result(sum(offered.values()), sum(not_taken.values())) | {"flows": flows}
