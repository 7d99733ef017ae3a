"""The link as a user describes it. Every command, and the Python interface, goes through here."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import timedelta
from fractions import Fraction
from math import isclose
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self, TypeVar, get_args

from switchd.core.errors import InputError, quote, unknown
from switchd.core.link.bandwidth import Bandwidth, SteadyBandwidth
from switchd.core.link.effects import effects_in
from switchd.core.link.kinds import ByteLink, Carrier
from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.core.text.units import (
    format_rate,
    format_time,
    looks_like_rate,
    parse_rate,
    parse_time,
    rate_doubt,
    time_text,
)
from switchd.traffic.profiles import PROFILES, profile_named
from switchd.traffic.scenario import Scenario, parse_scenario
from switchd.traffic.source import Warn
from switchd.traffic.timing import parse_duration
from switchd.traffic.wire_options import check_wire, is_number, parse_effect, parse_span

T = TypeVar("T")

MAX_BYTES = 10**9  # Of an MTU, an overhead or a default size.
MAX_STEP = 86_400 * SECOND

DeadlineAt = Literal["departure", "arrival"]
ARRIVAL_ON_A_TIMETABLE = (
    "--deadline-at arrival needs slots of one length, which --link does not give; "
    "give that file to --bandwidth"
)

HELP = {
    "bandwidth": (
        "RATE|FILE",
        "Count bytes, on a link of this speed: a rate such as 64kbit, 2Mbps or 100kB/s, a Mahimahi "
        "trace, or a bandwidth log. Without it, every packet takes one slot.",
    ),
    "bandwidth_columns": (
        "time=NAME,rate=NAME:UNIT",
        "Pick a bandwidth log's columns, by name or number, as in rate=UL_bitrate:kbit.",
    ),
    "bandwidth_step": ("TIME", "How long each row lasts, in a log that has rates and no times."),
    "profile": (
        "NAME",
        f"A typical link: {', '.join(PROFILES)}. Other options override its parts.",
    ),
    "scenario": (
        "TEXT",
        "Change the link in phases, such as '30s 1Mbit; 10s down; 30s 64kbit loss=5%'. It plays "
        "once, and its last phase holds.",
    ),
    "mtu": ("BYTES", "Send a larger packet in pieces of this size, so that others can go between."),
    "overhead": ("BYTES", "Add this much to the size of each packet, for headers and framing."),
    "size": ("BYTES", "Give this size to packets that have none."),
    "delay": ("TIME", "Delay each packet by this long after it has left the port, such as 300ms."),
    "jitter": ("TIME", "Vary the delay by up to this much either way, without reordering."),
    "loss": ("SHARE", "Lose this share of the packets after they have left the port, such as 1%."),
    "loss_burst": ("N", "Lose packets in runs of this mean length. --loss is still the share."),
    "duplicate": ("SHARE", "Deliver this share of the packets twice."),
    "reorder": ("SHARE", "Let this share of the packets skip the delay, and overtake others."),
    "corrupt": ("SHARE", "Flip one bit in this share of the packets, which then count as lost."),
    "deadline_at": (
        "departure|arrival",
        "A deadline is for leaving the port, or for reaching the far end after the delay.",
    ),
    "carried_by": (
        "udp|tcp",
        "Give each piece this protocol's headers, and lose it on its own. With udp that loses "
        "the packet; with tcp the piece is sent again.",
    ),
    "foresight": ("", "Let the port know the future of a trace or log, which no real sender does."),
}
LOG_OPTIONS = ("bandwidth_columns", "bandwidth_step")
BYTE_OPTIONS = ("mtu", "overhead", "size", "carried_by", "foresight")


@dataclass(frozen=True)
class LinkOptions:
    """The options that describe a link, checked but with no file read.

    A bandwidth given as a number is bit/s, and a loss is from 0 to 1. Times need a unit.
    """

    bandwidth: str | float | PathLike[str] | Bandwidth | None = None
    mtu: int = 1500
    overhead: int = 0
    size: int | None = None
    delay: str | float | timedelta | None = None
    jitter: str | float | timedelta | None = None
    loss: str | float | None = None
    loss_burst: str | float | None = None
    duplicate: str | float | None = None
    reorder: str | float | None = None
    corrupt: str | float | None = None
    deadline_at: DeadlineAt = "departure"
    carried_by: Carrier | None = None
    foresight: bool = False
    profile: str | None = None
    scenario: Scenario | None = None
    bandwidth_columns: str | None = None
    bandwidth_step: str | timedelta | None = None
    # Options that the user named, even if with their default value.
    named: frozenset[str] = field(default=frozenset(), compare=False, repr=False)

    def __post_init__(self) -> None:
        for name, least in (("mtu", 1), ("overhead", 0), ("size", 1)):
            if (value := getattr(self, name)) is None and name == "size":
                continue
            is_whole = isinstance(value, Integral) and not isinstance(value, bool)
            if not is_whole or not least <= value <= MAX_BYTES:
                raise InputError(
                    f"--{name} is a whole number of bytes from {least} to {MAX_BYTES:,}, "
                    f"and not {quote(value)}"
                )
            object.__setattr__(self, name, int(value))
        _ = self.delay_ns, self.jitter_ns, self._steady_rate()
        if self.bandwidth_step is not None and not self._step:
            raise InputError("--bandwidth-step must be above 0")
        if not isinstance(self.bandwidth_columns, str | None):
            raise InputError("bandwidth_columns is text, like 'time=Stamp,rate=Up:kbit'")
        check_wire(self.effects | {"loss": self.loss_share}, self.carried_by)
        for name, kind in (("deadline_at", DeadlineAt), ("carried_by", Carrier)):
            if self.is_given(name) and (value := getattr(self, name)) not in get_args(kind):
                choices = " or ".join(get_args(kind))
                raise InputError(f"{flag(name)} is {choices}, and not {quote(value)}")
        if not isinstance(self.foresight, bool):
            raise InputError(f"foresight is true or false, and not {quote(self.foresight)}")

    @classmethod
    def of(cls, **options: Any) -> Self:
        """Make link options from keywords, in which None means that the user gave none."""
        if strays := [name for name in options if name not in HELP]:
            raise InputError(unknown("option", strays[0], HELP))
        given = {name: value for name, value in options.items() if value is not None}
        if "profile" in given:
            profile = _read("profile", profile_named, given["profile"])
            given = {"bandwidth": profile.bandwidth, "delay": profile.delay} | given
        named = frozenset(given)
        if "scenario" in given:
            given["scenario"] = scenario = _read("scenario", parse_scenario, given["scenario"])
            given.setdefault("bandwidth", scenario.first_bandwidth)
        return cls(**given, named=named)

    def is_given(self, name: str) -> bool:
        return name in self.named or getattr(self, name) != getattr(LinkOptions, name)

    @property
    def delay_ns(self) -> int | None:
        return parse_span("delay", self.delay)

    @property
    def jitter_ns(self) -> int:
        return parse_span("jitter", self.jitter) or 0

    @property
    def _step(self) -> int | None:
        if self.bandwidth_step is None:
            return None
        return _read(
            "bandwidth-step",
            lambda text: parse_time(text, MAX_STEP),
            time_text(self.bandwidth_step),
        )

    @property
    def loss_share(self) -> float | None:
        return None if self.loss is None else parse_effect("loss", self.loss)

    @property
    def effects(self) -> dict[str, float]:
        """The wire's `EFFECTS` that are given, parsed."""
        return {name: parse_effect(name, value) for name, value in effects_in(self).items()}

    def _steady_rate(self) -> float | None:
        """Return the bandwidth in bit/s if it is given as a rate, and None otherwise."""
        value: Any = self.bandwidth
        if value is None or isinstance(value, Bandwidth | PathLike):
            return None
        if not isinstance(value, str):
            return SteadyBandwidth(float(value) if is_number(value) else value).rate
        if value.strip() and not looks_like_rate(value):
            return None
        try:
            return parse_rate(value)
        except InputError as error:
            if _is_file(value):
                return None
            raise InputError(f"--bandwidth: {error}") from None

    @property
    def bandwidth_file(self) -> Path | None:
        if isinstance(self.bandwidth, str | PathLike) and self._steady_rate() is None:
            return Path(self.bandwidth)
        return None

    def read_bandwidth(
        self, warn: Warn, decimal: str | None = None, encoding: str | None = None
    ) -> Bandwidth | None:
        """Return the bandwidth, or None for a slot link. Each call reads the file again."""
        for name in filter(self.is_given, LOG_OPTIONS if self.bandwidth_file is None else ()):
            warn(f"{flag(name)} changes nothing: it is for a --bandwidth that is a file")
        if self.bandwidth is None or isinstance(self.bandwidth, Bandwidth):
            return self.bandwidth
        text = str(self.bandwidth)
        if (rate := self._steady_rate()) is not None:
            if doubt := rate_doubt(text):
                warn(f"--bandwidth: {doubt}")
            if isinstance(self.bandwidth, str) and _is_file(text):
                warn(f"--bandwidth {text} is read as a rate; for the file, write ./{text}")
            return SteadyBandwidth(rate)
        from switchd.traffic.bandwidth.reader import read_bandwidth_file

        try:
            bandwidth = read_bandwidth_file(
                self.bandwidth_file or Path(),
                warn,
                decimal,
                encoding,
                self.bandwidth_columns,
                self._step,
            )
        except InputError as error:
            hint = "; a rate is like 64kbit" if str(error).startswith("cannot read") else ""
            raise InputError(f"--bandwidth: {error}{hint}") from None
        for name, in_log in (("delay", bandwidth.has_delay), ("loss", bandwidth.has_loss)):
            if in_log and getattr(self, name) is not None:
                warn(f"--{name} is used in place of the {name} column of {text}")
        return bandwidth

    def with_file_read(
        self, warn: Warn, decimal: str | None = None, encoding: str | None = None
    ) -> Self:
        """Return these options with their file read, so that it is read and warned of once."""
        return self.with_bandwidth(self.read_bandwidth(warn, decimal, encoding))

    def with_bandwidth(self, bandwidth: str | float | PathLike[str] | Bandwidth | None) -> Self:
        """Return these options with another bandwidth, and none for reading a file."""
        named = self.named.difference(LOG_OPTIONS)
        return replace(
            self, bandwidth=bandwidth, bandwidth_columns=None, bandwidth_step=None, named=named
        )

    def scenario_doubts(self) -> list[str]:
        """List the options that the scenario leaves without effect."""
        return [
            f"{flag(name)} changes nothing: every phase of --scenario sets its own"
            for name in sorted(self.named)
            if self.scenario and self.scenario.overrides(name)
            if not (self.profile and name in ("bandwidth", "delay"))
        ]

    def for_reading(self) -> dict[str, Any]:
        """Return what `Reading` must know of the link."""
        return {
            "bandwidth": self.bandwidth is not None,
            "size": self.size,
            "overhead": self.overhead,
        }

    def byte_link(self, slot: int | Fraction | None, warn: Warn) -> ByteLink | None:
        """Make the link, or return None without a bandwidth. `slot` is in ns, and 1 ms if None."""
        if (bandwidth := self.read_bandwidth(warn)) is not None:
            sizes = self.mtu, self.overhead
            link = ByteLink(bandwidth, slot or MILLISECOND, *sizes, self.foresight, self.carried_by)
            _warn_of_model(link, warn)
            return link
        for name in filter(self.is_given, BYTE_OPTIONS):
            warn(f"{flag(name)} changes nothing without --bandwidth: every packet takes one slot")
        return None


def byte_link(
    bandwidth: str | float | PathLike[str],
    *,
    slot: str | float = "1ms",
    mtu: int = LinkOptions.mtu,
    overhead: int = LinkOptions.overhead,
    foresight: bool = False,
    bandwidth_columns: str | None = None,
    bandwidth_step: str | timedelta | None = None,
) -> ByteLink:
    """Make a byte link for `Port(link=…)`. Its `bandwidth` suits `Port.set_bandwidth`."""
    options = LinkOptions(
        bandwidth,
        mtu,
        overhead,
        foresight=foresight,
        bandwidth_columns=bandwidth_columns,
        bandwidth_step=bandwidth_step,
    )
    doubts: list[str] = []
    link = options.byte_link(parse_duration(str(slot)), doubts.append)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    if link is None:
        raise InputError("a byte link needs a bandwidth")
    return link


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def whole_loss_doubt(size: int, mtu: int) -> str:
    """Return the warning for a packet of several pieces on a link that loses packets whole."""
    return (
        f"a packet of {size:,} bytes is lost as rarely as a small one here, but on a real path "
        f"each of its {-(-size // mtu):,} pieces can be lost; --carried-by udp or tcp models that"
    )


def _warn_of_model(link: ByteLink, warn: Warn) -> None:
    if link.foresight and not link.bandwidth.varies:
        warn("--foresight changes nothing: it is for a --bandwidth that is a trace or a log")
    if (steps := link.steps) is not None:
        slots = 1000 * steps.period
        rate = 8 * link.supply().before(slots) / (slots * link.slot_seconds)
        if not isclose(rate, link.bandwidth.rate, rel_tol=0.01):
            warn(
                f"the log changes too often for slots of {format_time(float(link.slot))} and whole "
                f"bytes, so it offers {format_rate(rate)} on average in place of "
                f"{format_rate(link.bandwidth.rate)}; --foresight follows it exactly"
            )


def _read(name: str, parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except InputError as error:
        raise InputError(f"--{name}: {error}") from None


def _is_file(name: str) -> bool:
    try:
        return Path(name).is_file()
    except OSError:  # Too long for a name.
        return False
