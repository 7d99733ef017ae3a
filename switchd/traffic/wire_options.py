"""Reading and checking the settings of the wire: its delay, its loss and its other effects."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from numbers import Real
from typing import Any

from switchd.core.errors import InputError, quote
from switchd.core.link.bandwidth import Bandwidth
from switchd.core.link.effects import EFFECTS, MAX_BURST, shortest_burst
from switchd.core.text.units import format_share, parse_share, parse_time, time_text

WIRE_OPTIONS = ("delay", "jitter", "loss", *EFFECTS)


def parse_wire_option(name: str, value: Any, label: str) -> Any:
    """Read one of `WIRE_OPTIONS` that was not given as a flag. An error calls it `label`."""
    try:
        return parse_span(name, value) if name in ("delay", "jitter") else parse_effect(name, value)
    except InputError as error:
        raise InputError(label + str(error).removeprefix(f"--{name.replace('_', '-')}")) from None


def parse_span(name: str, value: str | float | timedelta | None) -> int | None:
    """Read the delay or the jitter, in nanoseconds."""
    if value is None:
        return None
    try:
        return parse_time(time_text(value))
    except InputError as error:
        raise InputError(f"--{name}: {error}") from None


def parse_effect(name: str, value: str | float) -> float:
    """Read the loss, or one of the wire's `EFFECTS`, from text or a number."""
    if name == "loss_burst":
        with suppress(TypeError, ValueError, OverflowError):
            if not isinstance(value, bool) and (1 <= (run := float(value)) <= MAX_BURST or not run):
                return run
        raise InputError(
            f"--loss-burst is a number of packets from 1 to {MAX_BURST:,}, like 5, "
            f"or 0 for independent losses, and not {quote(value)}"
        )
    if is_number(value) and 0 <= value <= 1:  # type: ignore[operator]
        return float(value)
    try:
        return parse_share(str(value))
    except InputError as error:
        raise InputError(f"--{name}: {error}") from None


def check_wire(values: Mapping[str, Any], carried_by: str | None) -> None:
    """Refuse settings of a wire that cannot hold together."""
    if problem := _burst_problem(values.get("loss_burst") or 0, values.get("loss")):
        raise InputError(problem)
    if carried_by == "tcp" and 1 in (values.get("loss"), values.get("corrupt")):
        raise InputError("with --carried-by tcp, a --loss or --corrupt of 100% would never end")


def _burst_problem(burst: float, loss: float | None) -> str | None:
    """Say why runs of losses are too short to add up to the share that is lost, if they are."""
    if not (burst and loss) or loss == 1 or burst >= round(shortest_burst(loss), 6):
        return None
    return (
        f"--loss-burst {burst:g} cannot be met: with a loss of {format_share(loss)}, "
        f"runs are at least {shortest_burst(loss):.6g} packets long on average"
    )


def effect_doubts(
    effects: Mapping[str, float],
    delay: int | None,
    jitter: int,
    loss: float | None,
    log: Bandwidth | None,
    carried_by: str | None,
) -> list[str]:
    """List the effects that will not act as asked. A delay or loss of None follows the log."""
    doubts = []
    if problem := _burst_problem(burst := effects.get("loss_burst", 0), loss):
        doubts.append(problem)
    if burst and not (loss or (loss is None and log and log.has_loss)):
        doubts.append("--loss-burst changes nothing while there is no loss; give --loss too")
    is_delayed = delay or jitter or (delay is None and log and log.has_delay)
    if carried_by == "tcp":
        doubts += [
            f"--{name} changes nothing with --carried-by tcp, which delivers once and in order"
            for name in ("duplicate", "reorder")
            if effects.get(name)
        ]
    elif effects.get("reorder") and not is_delayed:
        doubts.append("--reorder changes nothing while there is no delay to skip; give --delay too")
    return doubts


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
