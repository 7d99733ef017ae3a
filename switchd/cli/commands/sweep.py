from io import TextIOWrapper
from pathlib import Path
from typing import Annotated

import typer

from switchd.cli.arguments import Overwrite, option
from switchd.cli.output import Format, FormatOption, note, print_csv, print_result, progress, warn
from switchd.core.errors import InputError
from switchd.files.targets import check_target, create_file


def command(
    file: Annotated[Path, typer.Argument(help="The grid, in TOML.")],
    output: Annotated[
        Path | None,
        option("FILE.csv", "By default NAME-results.csv, beside the grid.", "--output", "-o"),
    ] = None,
    plot: Annotated[
        Path | None, option("FILE", "PNG, SVG or PDF; by default a PNG beside the CSV.")
    ] = None,
    jobs: Annotated[
        int | None, option("N", "Local processes; by default one a core.", min=1)
    ] = None,
    cluster: Annotated[str | None, option("ADDRESS", "A Dask scheduler to run on.")] = None,
    overwrite: Overwrite = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Run a grid of schedulers, workloads, loads and seeds.

    It uses local cores or a Dask cluster. An interrupted sweep resumes when it is run again.

    \b
    A grid:
      schedulers = ["greedy", "mix-r", "guarded"]
      workloads = ["poisson", "bursty"]   # or traces = ["call.pcap"]
      loads = [0.8, 1.2, 2]
      seeds = 5
    """
    from switchd.files.config import read_config
    from switchd.lab.sweep import summary
    from switchd.lab.sweep.grid import Grid
    from switchd.lab.sweep.journal import Journal
    from switchd.lab.sweep.runner import Sweep
    from switchd.lab.sweep.workers import cluster_workers, local_workers

    sweep = Sweep(read_config(file, Grid), file.parent, warn)
    output = output or file.with_name(f"{file.stem}-results.csv")
    picture = plot or output.with_suffix(".png")
    if (kind := picture.suffix[1:].lower()) not in summary.PLOT_FORMATS:
        raise InputError("--plot must end in .png, .svg or .pdf")
    if picture.resolve() == output.resolve():
        raise InputError("the CSV and the plot need different names")
    journal = Journal(output.with_name(f"{output.name}.journal"))
    for target in (output, picture):
        check_target(target, overwrite=overwrite or journal.owns(target))
    left = sum(len(names) for _, names in sweep.missing(journal))
    if left < sweep.size:
        note(f"resuming: {sweep.size - left:,} of {sweep.size:,} runs are done")
    if left:
        try:
            workers = local_workers(jobs) if cluster is None else cluster_workers(cluster)
            with workers as (executor, window), progress("Sweeping", sweep.size) as advance:
                sweep.run(journal, executor, window, advance)
        except KeyboardInterrupt:
            raise OSError("interrupted; the same command resumes the sweep") from None
    rows = sweep.rows(journal)
    journal.claim(output)
    journal.claim(picture)
    with TextIOWrapper(create_file(output, overwrite=True), "utf-8", newline="") as table:
        print_csv(rows, table)
    shares = summary.shares_of(rows)
    with create_file(picture, overwrite=True) as image:
        summary.plot(shares, image, kind)
    print_result(format, rows, summary.mean_table(shares) if format is Format.TABLE else rows)
    note(f"wrote {output} and {picture}")
