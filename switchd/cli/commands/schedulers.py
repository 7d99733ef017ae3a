from textwrap import fill
from typing import Any

from switchd.cli.output import Format, FormatOption, print_result, warn
from switchd.core.errors import InputError
from switchd.core.options import options_of
from switchd.core.text import printable
from switchd.schedulers.registry import create_scheduler, scheduler_class, scheduler_names


def command(format: FormatOption = Format.TABLE) -> None:
    """List the schedulers, their options and their guarantees."""
    schedulers = []
    for name in scheduler_names():
        try:
            schedulers.append(_describe(name))
        except InputError as error:  # One broken package must not hide the rest.
            warn(str(error))
    rows = [_as_row(scheduler) for scheduler in schedulers]
    if format is not Format.TABLE:
        print_result(format, schedulers, rows)
        return
    for row in rows:
        origin = [row["source"], "reconstructed" if row["reconstructed"] else ""]
        print(printable(f"{row['name']}  ({'; '.join(filter(None, origin))})").removesuffix("  ()"))
        lines = [row["rule"], row["options"] and f"options: {row['options']}"]
        lines += [f"guarantee: {text}" for text in row["guarantee"].split("; ")]
        for line in filter(None, lines):
            print(fill(printable(line), 100, initial_indent="    ", subsequent_indent="      "))
    print(
        "\nA guarantee bounds optimum / expected gain, while the buffer does not overflow."
        "\nOn the chain, w₁ is the heaviest weight; e and h are the plan's earliest and heaviest."
        "\nReconstructed: written without the published text, and only tested against its ratio."
    )


def _describe(name: str) -> dict[str, Any]:
    cls = scheduler_class(name)
    options = {k: None if p.default is p.empty else p.default for k, p in options_of(cls).items()}
    needs_options = any(p.default is p.empty for p in options_of(cls).values())
    guarantees = [
        {"ratio": g.ratio, "inputs": str(g.inputs), "adversary": g.adversary, "options": given}
        for given in ("", *cls.other_guarantees)
        for g in (cls if needs_options else create_scheduler(f"{name}:{given}")).guarantees
    ]
    return {
        "name": name,
        "rule": (cls.__doc__ or "").strip().partition("\n")[0],
        "options": {
            k: v if isinstance(v, int | float | None) else str(v) for k, v in options.items()
        },
        "guarantees": guarantees,
        "reconstructed": cls.reconstructed,
        "source": cls.source,
    }


def _as_row(scheduler: dict[str, Any]) -> dict[str, Any]:
    guarantees = [
        f"{g['ratio']:.4g} on {g['inputs']}"
        + (", oblivious adversary" if g["adversary"] == "oblivious" else "")
        + (f", with {g['options']}" if g["options"] else "")
        for g in scheduler["guarantees"]
    ]
    options = (
        f"{k}={str(v).lower() if isinstance(v, bool) else v}"
        for k, v in scheduler["options"].items()
    )
    row = scheduler | {"options": ",".join(options), "guarantee": "; ".join(guarantees) or "none"}
    del row["guarantees"]
    return row
