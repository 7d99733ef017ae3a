"""The rules in words, and warnings for those that may not mean what their author did."""

from math import inf
from typing import Protocol

from switchd.protocol.routes import short_deadlines
from switchd.protocol.rules import Rule
from switchd.protocol.topics import ROOT, covers, intersection

_UNITS = (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1))
_EXPLAINED = {"topic", "flow", "weight", "weight_per_kb", "deadline", "deadline_ms"}
DEFAULT_RATE = 1000


class RuleSettings(Protocol):
    """The settings of a live gateway, or its config as an offline run reads it."""

    mqtt_rules: list[Rule]
    mqtt_input: list[str]

    @property
    def uplink(self) -> object: ...


def describe_rules(settings: RuleSettings, rate: float) -> list[str]:
    """Return a line for each rule, in the order in which they are tried."""
    rules = settings.mqtt_rules
    width = max((len(rule.topic) for rule in rules), default=0)
    return [
        f"{number:>3}. {rule.topic:<{width}}  {_describe(rule, rate)}"
        for number, rule in enumerate(rules, 1)
    ]


def _describe(rule: Rule, rate: float) -> str:
    if rule.skip:
        return "not forwarded"
    weight = f"{rule.weight:g}" if rule.weight else f"{rule.weight_per_kb:g} for each kB"
    if rule.deadline is None:
        deadline = _duration((rule.deadline_ms or 0) / 1000)
    else:
        deadline = f"{rule.deadline:,} slots ({_duration(rule.deadline / rate)})"
    words = [f"flow {rule.flow}", f"weight {weight}", f"deadline {deadline}"]
    for key, value in rule.model_dump(exclude=_EXPLAINED, exclude_defaults=True).items():
        if value is True:
            words.append(key)
        elif key.endswith("_ms"):
            words.append(f"{key.removesuffix('_ms')} {_duration(value / 1000)}")
        else:
            words.append(f"{key} {value}")
    return ", ".join(words)


def _duration(seconds: float) -> str:
    unit, size = next((each for each in _UNITS if seconds >= each[1]), _UNITS[-1])
    return f"{seconds / size:.4g} {unit}"


def rule_warnings(settings: RuleSettings, rate: float, is_manual: bool) -> list[str]:
    rules = settings.mqtt_rules
    warnings = short_deadlines(rules, rate) + _hidden_rules(settings)
    # Whoever steps the clock or sets an emulator's rate does think in slots.
    if not is_manual and (settings.uplink is not None or rate == DEFAULT_RATE):
        warnings += [
            f"the rule for {rule.topic} has deadline = {rule.deadline}, which is in slots and "
            f"means {_duration(rule.deadline / rate)}; for {rule.deadline:,} seconds, "
            f"write deadline_ms = {1000 * rule.deadline:_}"
            for rule in rules
            if rule.deadline
        ]
    return warnings


def _hidden_rules(settings: RuleSettings) -> list[str]:
    warnings = []
    for index, rule in enumerate(settings.mqtt_rules):
        earlier = settings.mqtt_rules[:index]
        if wide := next((f for f in settings.mqtt_input if _takes(f, rule.topic)), None):
            warnings.append(
                f"the rule for {rule.topic} is never used, since --mqtt-input {wide} comes first"
            )
        elif wide := next((r.topic for r in earlier if _takes(r.topic, rule.topic)), None):
            warnings.append(
                f"the rule for {rule.topic} is never used, since the rule for {wide} is above it "
                "and the first match wins; put the narrower rule first"
            )
        else:
            warnings += _partly_hidden(rule, earlier)
    return warnings


def _partly_hidden(rule: Rule, earlier: list[Rule]) -> list[str]:
    """Warn if a less important earlier rule takes some of this rule's topics.

    A rule whose topics all lie within this one's is taken as a deliberate exception.
    """
    warnings = []
    for index, other in enumerate(earlier):
        both = intersection(other.topic, rule.topic)
        if both is None or both == other.topic or other.skip or not _takes(other.topic, both):
            continue
        is_settled = any(_takes(first.topic, both) for first in earlier[:index])
        is_lighter = (other.weight or inf) < (rule.weight or 0)
        if not is_settled and not other.urgent and (rule.urgent or is_lighter):
            warnings.append(
                f"{both} goes by the rule for {other.topic}, and not by the more important one "
                f"for {rule.topic} below it; change their order, or put a rule for {both} first"
            )
    return warnings


def _takes(filter: str, topics: str) -> bool:
    return covers(filter, topics) and (filter.startswith(ROOT) or not topics.startswith(ROOT))
