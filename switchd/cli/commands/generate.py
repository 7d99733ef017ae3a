import csv
import gzip
import json
import sys
from contextlib import ExitStack
from io import TextIOWrapper
from pathlib import Path
from typing import Annotated, TextIO

import typer

from switchd.cli.arguments import Load, Overwrite, Seed, option
from switchd.cli.output import note, progress
from switchd.core.errors import InputError
from switchd.files.targets import create_file

COLUMNS = ("arrival", "weight", "deadline", "flow")


def command(
    workload: Annotated[str, typer.Argument(help="NAME or NAME:key=value,…")] = "poisson",
    load: Load = 1.5,
    slots: Annotated[int, option("N", "For how long packets arrive.", min=1)] = 1000,
    seed: Seed = 0,
    output: Annotated[
        Path | None, option("FILE", "Write here, gzipped if it ends in .gz.", "--output", "-o")
    ] = None,
    format: Annotated[
        str | None, option("csv|json", "json is JSON Lines; by default, as the file ends.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a seeded synthetic trace.

    \b
    Workloads, with their options' defaults:
      poisson     weights=uniform,min_deadline=1,max_deadline=20
      bursty      the same, and burst=10,duty=0.25
      mix         voice, video and bulk
      waves       period=2000: the mix, at a load that swings by half
      s-bounded   s=2,weights=uniform
      s-uniform   s=2,weights=uniform
      agreeable   as poisson
      k-weight    k=3,base=2,min_deadline=1,max_deadline=20
    weights is uniform, pareto, lognormal, or rising or falling with the deadline.
    """
    from switchd.traffic.workloads import arrivals

    suffixes = [] if output is None else output.suffixes
    format = format or ("json" if {".jsonl", ".json", ".ndjson"} & {*suffixes} else "csv")
    if format not in ("csv", "json", "jsonl"):
        raise InputError("--format must be csv or json")
    rows = arrivals(workload, load, seed, slots)
    count = 0
    with ExitStack() as stack:
        file: TextIO = sys.stdout
        if output is not None:
            binary = stack.enter_context(create_file(output, overwrite=overwrite))
            if (
                output.suffix == ".gz"
            ):  # With no name or time in it, so that it is the same each run.
                binary = stack.enter_context(gzip.GzipFile("", "wb", 6, binary, mtime=0))  # type: ignore[assignment]
            file = stack.enter_context(TextIOWrapper(binary, "utf-8", newline=""))
        advance = stack.enter_context(progress("Generating", slots)) if output else None
        writer = csv.writer(
            file, delimiter="\t" if ".tsv" in suffixes else ",", lineterminator="\n"
        )
        if format == "csv":
            writer.writerow(COLUMNS)
        for count, row in enumerate(rows, 1):
            if format == "csv":
                writer.writerow(row)
            else:
                print(json.dumps(dict(zip(COLUMNS, row, strict=True))), file=file)
            if advance and not count % 10_000:
                advance(row.slot)
    if output is not None:
        note(f"wrote {count:,} packets to {output}")
