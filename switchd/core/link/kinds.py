"""The two kinds of link, behind one interface. Their rules are in docs/reference/link.md.

A slot link is played as a byte link that offers one unit in each slot, to packets one unit long.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, reduce
from math import gcd, inf
from typing import ClassVar, Literal, NamedTuple

from switchd.core.errors import InputError, quote
from switchd.core.link.bandwidth import (
    MILLIBIT_NANOSECONDS,
    Bandwidth,
    LoggedBandwidth,
    whole_numbers,
)
from switchd.core.link.supply import (
    FasterSupply,
    SteadySupply,
    SteppedSupply,
    Steps,
    Supply,
    TracedSupply,
)
from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.core.packet import MAX_SIZE, size_on_link

Carrier = Literal["udp", "tcp"]
HEADER_BYTES = {None: 0, "udp": 28, "tcp": 40}  # With those of IPv4.
# A link that runs ahead is so many times faster, as far as a slot stays within these bounds.
LEAST_SPEEDUP, MOST_SPEEDUP = 2, 32
AHEAD_BYTES, AHEAD_SECONDS = 1500, 0.25


class Link(ABC):
    """Describes a link. It is immutable: a change makes a new one."""

    counts_bytes: ClassVar[bool]
    units: ClassVar[tuple[str, ...]]  # Those in which a tally counts.
    mtu: int
    overhead: int
    carried_by: Carrier | None = None
    runs_ahead: bool = False

    @property
    def header(self) -> int:
        """The bytes of each piece that are its protocol's headers."""
        return HEADER_BYTES[self.carried_by]

    def size_of(self, payload: int) -> int:
        """Return the bytes that a packet of this size takes on the link."""
        return size_on_link(payload, self.overhead, self.mtu, self.header)

    def payload_of(self, size: int) -> int:
        """Return the size that a packet was given, if it takes so many bytes on the link."""
        return size - self.header * -(-size // self.mtu) - self.overhead

    @property
    @abstractmethod
    def slot_seconds(self) -> float: ...

    @abstractmethod
    def supply(self, start: int = 0) -> Supply:
        """Return what the link offers if its own time 0 is the beginning of slot `start`."""

    @abstractmethod
    def with_bandwidth(self, bandwidth: Bandwidth) -> "Link": ...

    @abstractmethod
    def with_slot_seconds(self, seconds: float) -> "Link": ...


@dataclass(frozen=True)
class SlotLink(Link):
    """A link that sends one packet in each slot, whatever its size."""

    seconds: float = 0.001  # The length of a slot.

    counts_bytes = False
    units = ("packets", "weight")
    mtu, overhead = 1, 0

    def __post_init__(self) -> None:
        if not 0 < self.seconds < inf:
            raise InputError(f"a slot must last more than 0 seconds, not {quote(self.seconds)}")

    @property
    def slot_seconds(self) -> float:
        return self.seconds

    def supply(self, start: int = 0) -> Supply:
        return SteadySupply(start, 1, 1)

    def with_bandwidth(self, bandwidth: Bandwidth) -> Link:
        raise InputError("a slot link has no bandwidth to change")

    def with_slot_seconds(self, seconds: float) -> Link:
        return SlotLink(seconds)


@dataclass(frozen=True)
class ByteLink(Link):
    """A link that sends as many bytes in each slot as its bandwidth offers."""

    counts_bytes = True
    units = ("packets", "weight", "bytes")

    bandwidth: Bandwidth
    slot: int | Fraction = MILLISECOND  # Its length, in nanoseconds.
    mtu: int = 1500  # The most bytes that go without interruption.
    overhead: int = 0  # Bytes added to the size of each packet.
    # Sweep journals are stored under a digest of the repr, so later fields stay out of it.
    foresight: bool = field(default=False, repr=False)  # Whether the port knows the future.
    carried_by: Carrier | None = field(default=None, repr=False)
    # Whether it only feeds a real link of this bandwidth, which holds it down while that is busy.
    runs_ahead: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.bandwidth, Bandwidth):
            raise InputError(f"{quote(self.bandwidth)} is not a Bandwidth")
        if type(self.slot) not in (int, Fraction) or self.slot < 1:
            raise InputError(f"a slot's length is nanoseconds from 1, not {quote(self.slot)}")
        for name, value, least in ("mtu", self.mtu, 1), ("overhead", self.overhead, 0):
            if type(value) is not int or not least <= value <= MAX_SIZE:
                raise InputError(
                    f"{name} must be a whole number of bytes from {least} to {MAX_SIZE:,}, "
                    f"not {quote(value)}"
                )
        if self.mtu <= self.header:
            raise InputError(
                f"--mtu {self.mtu} leaves no room after the {self.header} bytes of headers "
                f"that --carried-by {self.carried_by} gives each piece"
            )

    @property
    def slot_seconds(self) -> float:
        return float(self.slot / SECOND)

    def with_bandwidth(self, bandwidth: Bandwidth) -> Link:
        return replace(self, bandwidth=bandwidth)

    def with_slot_seconds(self, seconds: float) -> Link:
        raise InputError("the slots of a link with a bandwidth keep their length")

    @cached_property
    def speedup(self) -> int:
        """How many times its bandwidth the link offers while it is up."""
        if not self.runs_ahead:
            return 1
        seconds = min(AHEAD_SECONDS, 8 * AHEAD_BYTES / max(self.bandwidth.rate, 1))
        return min(max(LEAST_SPEEDUP, int(seconds / self.slot_seconds)), MOST_SPEEDUP)

    def supply(self, start: int = 0) -> Supply:
        supply = self._plain_supply(start)
        return FasterSupply(supply, self.speedup) if self.runs_ahead else supply

    def _plain_supply(self, start: int) -> Supply:
        if (steps := self.steps) is not None:
            if len(steps.counts) == 1:
                return SteadySupply(start, steps.counts[0], steps.slots)
            return SteppedSupply(start, steps)
        if self.bandwidth.varies:
            length, per = self.slot.as_integer_ratio()
            return TracedSupply(start, self.bandwidth, length, per, self.foresight)
        per_slot = Fraction(str(self.bandwidth.rate)) * self.slot / (8 * SECOND)
        return SteadySupply(start, *per_slot.as_integer_ratio())

    @cached_property
    def steps(self) -> Steps | None:
        """A log as the changes that a live port would be told of; None for anything else."""
        if self.foresight or not isinstance(self.bandwidth, LoggedBandwidth):
            return None
        starts, rates, period = self.bandwidth.changes(self.slot)
        length, per = self.slot.as_integer_ratio()
        common = gcd(slots := per * MILLIBIT_NANOSECONDS, length * reduce(gcd, rates))
        counts = whole_numbers(max(rates) * length // common)
        counts.extend(rate * length // common for rate in rates)
        return Steps(starts, counts, slots // common, period)


class LinkChange(NamedTuple):
    """A change of the link from the beginning of `slot`. None leaves a setting as it is."""

    slot: int
    bandwidth: Bandwidth | None = None
    up: bool | None = None
