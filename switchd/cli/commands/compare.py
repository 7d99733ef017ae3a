from pathlib import Path
from typing import Annotated, Any

import typer

from switchd.cli import traces
from switchd.cli.arguments import LinkFile, OverflowPolicy, Seed, option
from switchd.cli.output import Format, FormatOption, note, progress
from switchd.core.errors import InputError


def command(
    trace: Annotated[
        Path, typer.Argument(help="A table, a capture or a recording; - for standard input.")
    ],
    scheduler: Annotated[
        list[str] | None,
        option("SPEC", "Repeatable. Without it, a usual set.", "--scheduler", "-s"),
    ] = None,
    seed: Seed = 0,
    runs: Annotated[int, option("N", "Seeds to average over.", min=1)] = 1,
    optimum: Annotated[bool, option(None, "Compute the exact optimum.")] = True,
    capacity: Annotated[int | None, option("N", "Bound the buffer.", min=1)] = None,
    overflow: OverflowPolicy = "drop-lightest",
    per_flow: Annotated[bool, option(None, "Also give each flow's totals.", "--per-flow")] = False,
    report: Annotated[Path | None, option("FILE.html", "Write a report with charts.")] = None,
    slot: traces.Slot = None,
    speed: traces.Speed = 1,
    classes: traces.Classes = None,
    deadlines: traces.Deadlines = None,
    decimal: traces.Decimal = None,
    encoding: traces.Encoding = None,
    link: LinkFile = None,
    format: FormatOption = Format.TABLE,
) -> None:
    """Run schedulers on a trace, beside the exact optimum."""
    from switchd.cli.comparison import print_comparison
    from switchd.files.targets import check_target, create_file
    from switchd.lab.comparison import USUAL_SCHEDULERS, Setup, compare
    from switchd.schedulers.registry import create_scheduler
    from switchd.traffic.files import Reading
    from switchd.traffic.source import name_of

    specs = list(dict.fromkeys(scheduler or USUAL_SCHEDULERS))
    for spec in specs:
        create_scheduler(spec)  # A slip should not show only after a long run.
    if report is not None:
        # A report is made again at will, but a slip must not put one in place of a trace.
        if report.suffix.lower() not in (".html", ".htm"):
            raise InputError("--report must end in .html")
        check_target(report, overwrite=True)
    packets, facts = traces.load_trace(
        trace, Reading(slot, speed, link, classes, deadlines, decimal, encoding)
    )
    policy: Any = overflow  # The port checks it.
    setup = Setup(seed, runs, capacity, policy, optimum, per_flow or bool(report), bool(report))
    with progress("Comparing", len(specs)) as advance:
        document = compare(packets, specs, setup, advance)
    print_comparison(document | {"source": facts}, format, per_flow)
    if report is not None:
        from switchd.lab.report import render_report

        page = render_report(document, name_of(Path(trace.name)))
        with create_file(report, overwrite=True) as file:
            file.write(page.encode())
        note(f"wrote {report}")
