"""A trace: packets in order of arrival, held as columns so that millions stay cheap."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, repeat
from operator import add, itemgetter, le
from os import PathLike
from typing import Any

from switchd.core.errors import InputError, quote
from switchd.core.guarantee import InputClass
from switchd.core.packet import DEFAULT_FLOW, MAX_DEADLINE, checked_numbers

MAX_PACKETS = 20_000_000
MAX_ARRIVAL = 5 * MAX_DEADLINE

Row = tuple[int, float, int, str, str | None]


@dataclass(frozen=True, repr=False)
class Trace:
    """Columns of one length, sorted by arrival. Deadlines are relative; `ids` may be absent."""

    arrivals: list[int]
    weights: list[float]
    deadlines: list[int]
    flows: list[str]
    ids: list[str | None] | None = None

    def __post_init__(self) -> None:
        if len({len(column) for column in vars(self).values() if column is not None}) > 1:
            raise InputError("a trace's columns must all have the same length")
        if not all(map(le, self.arrivals, islice(self.arrivals, 1, None))):
            # Stable: packets of one slot keep their order, which breaks ties.
            in_order = itemgetter(*sorted(range(len(self)), key=self.arrivals.__getitem__))
            for name, column in list(vars(self).items()):
                object.__setattr__(self, name, column and list(in_order(column)))

    def __len__(self) -> int:
        return len(self.arrivals)

    def __iter__(self) -> Iterator[Row]:
        """(arrival, weight, deadline, flow, id) for each packet."""
        ids = repeat(None) if self.ids is None else self.ids
        return zip(self.arrivals, self.weights, self.deadlines, self.flows, ids, strict=False)

    def __repr__(self) -> str:
        return f"<Trace of {len(self)} packets over {self.span} slots>"

    @property
    def end(self) -> int:
        """The first slot in which every packet is gone."""
        return max(map(add, self.arrivals, self.deadlines), default=0)

    @property
    def span(self) -> int:
        """The slots from the first arrival to the last."""
        return self.arrivals[-1] - self.arrivals[0] + 1 if self.arrivals else 0

    @property
    def load(self) -> float:
        return len(self) / (self.span or 1)

    def input_class(self) -> InputClass:
        """The narrowest class that holds it. Packets with deadline 0 are never pending."""
        lifespans = set(self.deadlines) - {0}
        longest = max(lifespans, default=1)
        uniform = longest if len(lifespans) == 1 else None
        agreeable = longest <= 2 or uniform is not None or self._is_agreeable()
        return InputClass(longest, uniform, agreeable, len(set(self.weights)) or 1)

    def _is_agreeable(self) -> bool:
        slot = floor = latest = 0
        for arrival, deadline in zip(self.arrivals, self.deadlines, strict=True):
            if arrival > slot:
                slot, floor = arrival, latest
            if deadline and arrival + deadline < floor:
                return False
            latest = max(latest, arrival + deadline)
        return True


def check_count(packets: float) -> None:
    if packets > MAX_PACKETS:
        raise InputError(f"a trace holds at most {MAX_PACKETS:,} packets")


def as_trace(packets: Trace | Iterable[Sequence[Any]]) -> Trace:
    """From rows of (arrival, weight, deadline[, flow[, id]]), in any order."""
    if isinstance(packets, Trace):
        return packets
    if isinstance(packets, str | PathLike):
        raise InputError("give packets, not the name of a file; see read_trace()")
    rows: list[tuple[Any, ...]] = []
    for number, row in enumerate(packets):
        try:
            arrival, weight, deadline, *labels = row
            if len(labels) > 2 or not 0 <= int(arrival) == arrival <= MAX_ARRIVAL:
                raise ValueError
            flow, id = [*labels, None, None][:2]
            rows.append(
                (
                    int(arrival),
                    *checked_numbers(weight, deadline),
                    DEFAULT_FLOW if flow is None else flow,
                    id,
                )
            )
        except InputError as error:
            raise InputError(f"packet {number}: {error}") from None
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"packet {number}: expected (arrival, weight, deadline[, flow[, id]]) with a "
                f"whole arrival from 0; got {quote(row)}"
            ) from None
    arrivals, weights, deadlines, flows, ids = ([row[i] for row in rows] for i in range(5))
    return Trace(arrivals, weights, deadlines, flows, None if ids.count(None) == len(ids) else ids)
