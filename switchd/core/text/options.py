"""The options of a scheduler or workload: its constructor's parameters, as `key=value,…`."""

from collections.abc import Callable
from inspect import Parameter, signature
from math import isfinite
from typing import Any

from switchd.core.errors import InputError, quote, unknown

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def options_of(cls: type) -> dict[str, Parameter]:
    variadic = (Parameter.VAR_KEYWORD, Parameter.VAR_POSITIONAL)
    return {k: p for k, p in signature(cls).parameters.items() if p.kind not in variadic}


def parse_options(cls: type, text: str, nested: Callable[[str], object] = str) -> dict[str, Any]:
    """Parse keyword arguments for `cls`. `nested` makes an option that is itself a scheduler."""
    known = options_of(cls)
    values: dict[str, Any] = {}
    for item in _split(text):
        key, equals, value = (part.strip() for part in item.partition("="))
        key = key.replace("-", "_")
        if key not in known:
            raise InputError(unknown("option", key, known))
        if not equals or key in values:
            raise InputError(f"give option {key} once, as {key}=VALUE")
        if value.startswith("(") and value.endswith(")"):
            value = value[1:-1]
        kind = _kind(known[key])
        values[key] = nested(value) if kind == "Scheduler" else _convert(key, value, kind)
    return values


def _split(text: str) -> list[str]:
    """Split at commas outside parentheses, which keep a nested scheduler's options together."""
    items = [""]
    depth = 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            items.append("")
        else:
            items[-1] += character
    return [item for item in items if item.strip()]


def _kind(parameter: Parameter) -> str:
    """Name an option's type, whether that is annotated as text, as a type or not at all."""
    hint = parameter.annotation
    if hint is Parameter.empty:
        # An unannotated `alpha=2` should still take 1.5.
        return "number" if type(parameter.default) is int else type(parameter.default).__name__
    name = hint.__name__ if isinstance(hint, type) else str(hint)
    return name.removeprefix("typing.Optional[").split("|")[0].strip(" ]").rpartition(".")[2]


def _convert(key: str, value: str, kind: str) -> object:
    try:
        if kind == "bool":
            return _BOOLEANS[value.lower()]
        if kind == "int" or (kind == "number" and value.lstrip("-").isdigit()):
            return int(value)
        if kind not in ("float", "number"):
            return value
        if isfinite(number := float(value)):
            return number
    except (KeyError, ValueError):
        pass
    wanted = {"bool": "true or false", "int": "a whole number"}.get(kind, "a finite number")
    raise InputError(f"option {key} must be {wanted}, not {quote(value)}")
