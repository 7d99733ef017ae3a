"""A trace: packets in order of arrival, held as columns so that millions stay cheap."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, InitVar, dataclass, field
from itertools import repeat
from operator import add, itemgetter
from os import PathLike
from typing import Any

from switchd.core.errors import InputError, quote
from switchd.core.guarantee import InputClass
from switchd.core.packet import (
    DEFAULT_FLOW,
    MAX_DEADLINE,
    MAX_SIZE,
    MAX_WEIGHT,
    check_every,
    checked_numbers,
)
from switchd.traffic import scans

MAX_PACKETS = 20_000_000
MAX_ARRIVAL = 5 * MAX_DEADLINE

COLUMNS = (
    "arrivals",
    "weights",
    "deadlines",
    "flows",
    "ids",
    "sizes",
    "streams",
    "in_order",
    "replaces",
    "urgent",
    "newest_first",
    "every",
)


@dataclass(frozen=True, repr=False)
class Trace:
    """Packets as columns of one length, sorted by arrival. Deadlines are relative.

    `sizes` are bytes without the link's overhead. Packets of one connection share a key in
    `streams`. The columns from `in_order` to `every` are as for `Port.admit`.
    `slot` is the length of a slot in nanoseconds, where that is known. `start` is the date of
    slot 0, if the file had dates: its nanoseconds, and the kind of timestamp that gave them.
    """

    arrivals: list[int]
    weights: list[float]
    deadlines: list[int]
    flows: list[str]
    ids: list[str | None] | None = None
    sizes: list[int | None] | None = None
    streams: list[Hashable] | None = None
    _: KW_ONLY
    in_order: list[bool] | None = None
    replaces: list[bool] | None = None
    urgent: list[bool] | None = None
    newest_first: list[bool] | None = None
    every: list[tuple[Hashable, int] | None] | None = None
    slot: int | None = field(default=None, compare=False)
    start: tuple[int, str] | None = field(default=None, compare=False)
    checked: InitVar[bool] = False  # For readers, which have checked each number already.

    def __post_init__(self, checked: bool) -> None:
        if len({len(column) for column in self._columns().values()}) > 1:
            raise InputError("a trace's columns must all have the same length")
        if not checked and not self._is_plainly_valid():
            self._check_each_packet()
        for every in () if checked else filter(None, self.every or ()):
            check_every(every)
        if not scans.is_sorted(self.arrivals):
            # Stable: packets of one slot keep their order, which breaks ties.
            in_order = itemgetter(*sorted(range(len(self)), key=self.arrivals.__getitem__))
            for name, column in self._columns().items():
                object.__setattr__(self, name, list(in_order(column)))

    def _columns(self) -> dict[str, list[Any]]:
        return {name: column for name in COLUMNS if (column := getattr(self, name)) is not None}

    def _is_plainly_valid(self) -> bool:
        """Say whether all numbers are in range and of Python's own types, as they usually are."""
        return (
            scans.are_whole(self.arrivals, MAX_ARRIVAL)
            and scans.are_whole(self.deadlines, MAX_DEADLINE)
            and (self.sizes is None or scans.are_whole(self.sizes, MAX_SIZE))
            and all(type(w) in (float, int) and 0 < w <= MAX_WEIGHT for w in self.weights)
        )

    def _check_each_packet(self) -> None:
        """Raise InputError for the first bad packet, and turn the like of 3.0 into integers."""
        sizes = repeat(None) if self.sizes is None else self.sizes
        rows = []
        packets = zip(self.arrivals, self.weights, self.deadlines, sizes, strict=False)
        for arrival, weight, deadline, size in packets:
            try:
                slot = _whole("arrival", arrival, MAX_ARRIVAL)
                rows.append((slot, *checked_numbers(weight, deadline), _size(size)))
            except InputError as error:
                raise InputError(f"packet {len(rows)}: {error}") from None
        for index, name in enumerate(("arrivals", "weights", "deadlines", "sizes")):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, [row[index] for row in rows])

    def __len__(self) -> int:
        return len(self.arrivals)

    def __iter__(self) -> Iterator[tuple[int, float, int, str, str | None]]:
        """Yield (arrival, weight, deadline, flow, id) for each packet."""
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

    @property
    def keeps_order(self) -> bool:
        """Whether the port has a say in the order of some packets, and not only the scheduler."""
        columns = self.in_order, self.replaces, self.urgent, self.newest_first, self.every
        return any(any(column or ()) for column in columns)

    def input_class(self) -> InputClass:
        """Return the narrowest class of inputs that holds it, ignoring packets of deadline 0."""
        lifespans = set(self.deadlines) - {0}
        longest = max(lifespans, default=1)
        uniform = longest if len(lifespans) == 1 else None
        agreeable = scans.is_agreeable(self.arrivals, self.deadlines)
        return InputClass(longest, uniform, agreeable, len(set(self.weights)) or 1)


def _whole(name: str, value: Any, most: int) -> int:
    with suppress(TypeError, ValueError, OverflowError):
        if 0 <= int(value) == value <= most:
            return int(value)
    raise InputError(f"a packet needs a whole {name} from 0 to {most:g}; got {quote(value)}")


def _size(size: Any) -> int | None:
    return None if size is None else _whole("size", size, MAX_SIZE)


def check_count(packets: float) -> None:
    if packets > MAX_PACKETS:
        raise InputError(f"a trace holds at most {MAX_PACKETS:,} packets")


def as_trace(packets: Trace | Iterable[Sequence[Any]]) -> Trace:
    """Make a trace of rows of (arrival, weight, deadline[, flow[, id[, size]]]), in any order."""
    if isinstance(packets, Trace):
        return packets
    if isinstance(packets, str | PathLike):
        raise InputError("give packets, not the name of a file; see read_trace()")
    rows: list[tuple[Any, ...]] = []
    for number, row in enumerate(packets):
        try:
            arrival, weight, deadline, *rest = row
            if len(rest) > 3 or not 0 <= int(arrival) == arrival <= MAX_ARRIVAL:
                raise ValueError
            flow, id, size = [*rest, None, None, None][:3]
            flow = DEFAULT_FLOW if flow is None else flow
            rows.append((int(arrival), *checked_numbers(weight, deadline), flow, id, _size(size)))
        except InputError as error:
            raise InputError(f"packet {number}: {error}") from None
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"packet {number}: expected (arrival, weight, deadline[, flow[, id[, size]]]) "
                f"with a whole arrival from 0; got {quote(row)}"
            ) from None
    arrivals, weights, deadlines, flows, *optional = ([row[i] for row in rows] for i in range(6))
    ids, sizes = (None if column.count(None) == len(rows) else column for column in optional)
    return Trace(arrivals, weights, deadlines, flows, ids, sizes, checked=True)
