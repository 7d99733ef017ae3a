"""Scenarios: a link in phases, like `30s 1Mbit; 10s down; 30s 64kbit loss=5% delay=200ms`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from switchd.core.errors import InputError, quote, unknown
from switchd.core.link.bandwidth import Bandwidth, SteadyBandwidth
from switchd.core.link.timetable import SECOND
from switchd.core.text.units import parse_rate, parse_time
from switchd.traffic.profiles import PROFILES
from switchd.traffic.wire_options import WIRE_OPTIONS, check_wire, parse_wire_option

EXAMPLE = "30s 1Mbit; 10s down; 30s 64kbit loss=5% delay=200ms"
MAX_PHASES = 10_000
LONGEST_PHASE = 365 * 86_400 * SECOND

# Settings of one direction, by their options' names: a Bandwidth, nanoseconds, and shares.
Values = dict[str, Any]

_KEYS = ("bandwidth", "back_bandwidth", *WIRE_OPTIONS)


class Phase(NamedTuple):
    start: int  # In nanoseconds from the start of the scenario.
    up: bool
    values: Values  # Those that it names. It may also have `back_bandwidth`.


def overlaid(own: Values, named: Values) -> Values:
    """Return a link's settings during a phase that names these."""
    return {key: named.get(key, value) for key, value in own.items()}


@dataclass(frozen=True)
class Scenario:
    """A link's phases. They play once, and the last one holds."""

    text: str
    phases: tuple[Phase, ...]

    def names(self, key: str) -> bool:
        return any(key in phase.values for phase in self.phases)

    @property
    def first_bandwidth(self) -> Bandwidth | None:
        return next((p.values["bandwidth"] for p in self.phases if "bandwidth" in p.values), None)

    def overrides(self, key: str) -> bool:
        """Say whether the link's own setting of this name is never used."""
        return self.names(key) and all(key in p.values for p in self.phases if p.up)

    def check_fits(self, own: Mapping[str, Any], carried_by: str | None) -> None:
        """Refuse what cannot be played on a link with these settings of its own."""
        bandwidth: Bandwidth | None = own["bandwidth"]
        for key, is_logged in (
            ("bandwidth", bandwidth and bandwidth.varies),
            ("delay", bandwidth and bandwidth.has_delay and own.get("delay") is None),
            ("loss", bandwidth and bandwidth.has_loss and own.get("loss") is None),
        ):
            if is_logged and self.names(key):
                raise InputError(
                    f"--scenario and the file of --bandwidth both set the {key} over time; "
                    "leave it out of one of them"
                )
        for number, phase in enumerate(self.phases, 1):
            try:
                check_wire({**own, **phase.values}, carried_by)
            except InputError as error:
                raise InputError(f"--scenario: phase {number}: {error}") from None


def parse_scenario(text: str) -> Scenario:
    parts = [part.strip() for part in re.split(r"[;\n]", str(text)) if part.strip()]
    if not 0 < len(parts) <= MAX_PHASES:
        raise InputError(f"a scenario has from 1 to {MAX_PHASES:,} phases, like '{EXAMPLE}'")
    phases, start = [], 0
    for number, part in enumerate(parts, 1):
        length, *words = re.sub(r"\s+", " ", part).replace(" =", "=").replace("= ", "=").split()
        try:
            span = _length(length)
            phases.append(_phase(start, words))
        except InputError as error:
            reason = str(error) if str(error).endswith("?") else f"{error}."
            raise InputError(
                f"phase {number}, {quote(part)}: {reason} A scenario is like '{EXAMPLE}'"
            ) from None
        start += span
    return Scenario("; ".join(parts), tuple(phases))


def _length(word: str) -> int:
    try:
        span = parse_time(word, LONGEST_PHASE)
    except InputError as error:
        raise InputError(f"a phase begins with its length; {error}") from None
    if not span:
        raise InputError("a phase must last longer than 0")
    return span


def _phase(start: int, words: list[str]) -> Phase:
    if not words:
        raise InputError("after its length comes a rate, a profile, down, up or KEY=VALUE")
    named: Values = {}
    for word in words:
        key, value = _setting(word)
        if key in named:
            raise InputError(f"{quote(word)} contradicts an earlier word; is a ; missing?")
        named[key] = value
    if profile := named.pop("profile", None):
        named = dict(_setting(f"{key}={x}") for key, x in profile._asdict().items()) | named
    up = named.pop("up", True)
    if not up and "bandwidth" in named:
        raise InputError("it cannot both be down and have a rate; is a ; missing?")
    return Phase(start, up, named)


def _setting(word: str) -> tuple[str, Any]:
    lower = word.lower()
    if lower in ("up", "down"):
        return "up", lower == "up"
    if lower in PROFILES:
        return "profile", PROFILES[lower]
    key, is_pair, value = word.partition("=")
    if not is_pair:
        if not re.match(r"[\d.+-]", word):
            raise InputError(unknown("word", word, ("up", "down", *PROFILES)))
        if re.fullmatch(r"[\d.]+(ms|s|min|h)", word):
            raise InputError(f"{quote(word)} is a time; put a ; before it, or write delay={word}")
        if word.endswith("%"):
            raise InputError(f"{quote(word)} needs a name, as in loss={word}")
        key, value = "bandwidth", word
    if (key := key.lower().replace("-", "_")) not in _KEYS:
        raise InputError(unknown("key", key, _KEYS))
    if key.endswith("bandwidth"):
        return key, SteadyBandwidth(parse_rate(value))
    return key, parse_wire_option(key, value, key)
