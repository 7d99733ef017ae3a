"""The wire, which delays, loses and alters what a port has transmitted. Times are in nanoseconds.

Jitter never reorders: a packet that would overtake waits for the one before it. Only a packet
that the `reorder` stage has drawn overtakes, by skipping the delay.
"""

from collections.abc import Mapping
from heapq import heappop, heappush
from itertools import count
from typing import Generic, TypeVar

from switchd.core.link.bandwidth import Bandwidth
from switchd.core.link.effects import EFFECTS, STAGES, Crossing

MAX_WIRE_PACKETS = 250_000
MAX_WIRE_BYTES = 256 * 2**20

Item = TypeVar("Item")


class Wire(Generic[Item]):
    """Draws what becomes of each packet, and holds it until it arrives.

    `delay`, `jitter`, `loss` and `effects` may be set at any time, for what is sent afterwards.
    A delay or loss of None follows the bandwidth log's column, and is 0 where there is none.
    """

    def __init__(
        self,
        delay: int | None = None,
        jitter: int = 0,
        loss: float | None = None,
        seed: int | str = 0,
        bandwidth: Bandwidth | None = None,
        max_packets: int = MAX_WIRE_PACKETS,
        max_bytes: int = MAX_WIRE_BYTES,
        effects: Mapping[str, float] | None = None,
    ) -> None:
        self.delay, self.jitter, self.loss = delay, jitter, loss
        self.effects: dict[str, float] = {**dict.fromkeys(EFFECTS, 0.0), **(effects or {})}
        self.max_packets, self.max_bytes = max_packets, max_bytes
        self.bytes = 0  # On their way.
        self.reordered = 0  # Packets that have overtaken another, since the start.
        self._stages = {name: stage(f"{name}/{seed}") for name, stage in STAGES.items()}
        self._travelling: list[tuple[int, int, int, Item]] = []  # A heap, by arrival.
        self._numbers = count()
        self._last_arrival = 0
        self.set_bandwidth(bandwidth, 0)

    def __len__(self) -> int:
        return len(self._travelling)

    def set_bandwidth(self, bandwidth: Bandwidth | None, now: int) -> None:
        """Follow this bandwidth's delay and loss, if it has any. Its time 0 is `now`."""
        has_columns = bandwidth is not None and (bandwidth.has_delay or bandwidth.has_loss)
        self._log, self._log_start = bandwidth if has_columns else None, now

    @property
    def is_plain(self) -> bool:
        """Whether whatever is sent now arrives at once, so that a caller may skip the wire."""
        acts = self.delay or self.jitter or self.loss or self._log or any(self.effects.values())
        return not (acts or self._travelling)

    def settings_at(self, now: int) -> tuple[int, float]:
        """Return the delay, before jitter, and the loss that are in force."""
        delay, loss = self._log.wire_at(now - self._log_start) if self._log else (None, None)
        return (
            delay or 0 if self.delay is None else self.delay,
            loss or 0.0 if self.loss is None else self.loss,
        )

    def cross(
        self, now: int, pieces: int = 1, sequenced: bool = False, rounds: int = 0
    ) -> Crossing:
        """Draw what becomes of a packet that is sent now, and needs so many more round trips."""
        delay, loss = self.settings_at(now)
        values = {**self.effects, "loss": loss, "jitter": self.jitter}
        crossing = Crossing(delay * (1 + 2 * rounds), pieces, sequenced)
        for name, stage in self._stages.items():
            if values[name]:
                stage.apply(crossing, values)
                if crossing.lost_pieces:
                    return crossing
        if crossing.early and self._last_arrival > now:
            self.reordered += 1
            crossing.arrival = now
        else:
            crossing.arrival = self._last_arrival = max(self._last_arrival, now + crossing.transit)
        crossing.transit = crossing.arrival - now
        return crossing

    def hold(self, item: Item, size: int, arrival: int) -> bool:
        """Keep the item until it is due. False if the wire is full; an empty one takes any size."""
        if self._travelling and (
            len(self._travelling) >= self.max_packets or self.bytes + size > self.max_bytes
        ):
            return False
        heappush(self._travelling, (arrival, next(self._numbers), size, item))
        self.bytes += size
        return True

    @property
    def next_due(self) -> int | None:
        return self._travelling[0][0] if self._travelling else None

    def due(self, now: int) -> list[Item]:
        """Take what has arrived by now, in order of arrival."""
        arrived = []
        while self._travelling and self._travelling[0][0] <= now:
            _, _, size, item = heappop(self._travelling)
            self.bytes -= size
            arrived.append(item)
        return arrived

    def drain(self) -> list[Item]:
        """Take all that is still on its way, as at a shutdown."""
        return self.due(self._last_arrival)
