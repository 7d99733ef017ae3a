from textwrap import fill
from typing import Any

from switchd.cli.output import Format, FormatOption, print_result, warn
from switchd.core.text import printable
from switchd.schedulers.catalogue import describe_all


def command(format: FormatOption = Format.TABLE) -> None:
    """List the schedulers, their options and their guarantees."""
    schedulers = describe_all(warn)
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
