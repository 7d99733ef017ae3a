from pathlib import Path
from typing import Annotated, Any

import typer

from switchd.cli.arguments import Seed, option
from switchd.cli.output import Format, FormatOption, progress


def command(
    trace: Annotated[Path, typer.Argument(help="A trace.")],
    scheduler: Annotated[
        list[str] | None,
        option("SPEC", "Repeatable. Without it, a usual set.", "--scheduler", "-s"),
    ] = None,
    seed: Seed = 0,
    runs: Annotated[int, option("N", "Seeds to average over.", min=1)] = 1,
    optimum: Annotated[bool, option(None, "Compute the exact optimum.")] = True,
    capacity: Annotated[int | None, option("N", "Bound the buffer.", min=1)] = None,
    overflow: Annotated[str, option("POLICY", "drop-lightest or drop-tail.")] = "drop-lightest",
    per_flow: Annotated[bool, option(None, "Also give each flow's totals.", "--per-flow")] = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Run schedulers on a trace, beside the exact optimum."""
    from switchd.cli.comparison import print_comparison
    from switchd.lab.comparison import USUAL_SCHEDULERS, Setup, compare
    from switchd.schedulers.registry import create_scheduler
    from switchd.traffic.files import read_trace

    specs = list(dict.fromkeys(scheduler or USUAL_SCHEDULERS))
    for spec in specs:
        create_scheduler(spec)  # A slip should not show only after a long run.
    packets = read_trace(trace)
    policy: Any = overflow  # The port checks it.
    setup = Setup(seed, runs, capacity, policy, optimum, per_flow)
    with progress("Comparing", len(specs)) as advance:
        document = compare(packets, specs, setup, advance)
    print_comparison(document, format, per_flow)
