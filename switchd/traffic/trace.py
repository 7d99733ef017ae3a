"""A trace: packets in order of arrival, held as columns so that millions stay cheap."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from operator import add

MAX_PACKETS = 20_000_000

Row = tuple[int, float, int, str, str | None]


@dataclass(frozen=True, repr=False)
class Trace:
    """Columns of one length, sorted by arrival. Deadlines are relative; `ids` may be absent."""

    arrivals: list[int]
    weights: list[float]
    deadlines: list[int]
    flows: list[str]
    ids: list[str | None] | None = None

    def __len__(self) -> int:
        return len(self.arrivals)

    def __iter__(self) -> Iterator[Row]:
        """(arrival, weight, deadline, flow, id) for each packet."""
        ids = repeat(None) if self.ids is None else self.ids
        return zip(self.arrivals, self.weights, self.deadlines, self.flows, ids, strict=False)

    def __repr__(self) -> str:
        return f"<Trace of {len(self)} packets over {self.end} slots>"

    @property
    def end(self) -> int:
        """The first slot in which every packet is gone."""
        return max(map(add, self.arrivals, self.deadlines), default=0)
