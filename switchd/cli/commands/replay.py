from pathlib import Path
from typing import Annotated

import typer

from switchd.cli.arguments import option
from switchd.cli.output import Format, FormatOption, note, print_result, totals_rows, warn


def command(
    recording: Annotated[Path, typer.Argument(help="From `serve --record`; - for standard input.")],
    allow_files: Annotated[
        bool, option(None, "Run the scheduler files that the recording names.", "--allow-files")
    ] = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Run a recording again and check it.

    It exits with 0 only if every decision matches.
    """
    from switchd.cli.comparison import print_arrivals
    from switchd.lab.replay import replay
    from switchd.lab.wording import counted

    result = replay(recording, allow_files=allow_files)
    if format is Format.TABLE:
        print_arrivals(result, result["deadline_at"] == "arrival")
    print_result(format, result, totals_rows(result))
    if result["on_the_wire"]:
        note(f"still on the wire, and so undelivered: {counted(result['on_the_wire'], 'packet')}")
    if result["link"]:
        warn(f"the recording lacks the slots of {result['link']}, so times are at its mean rate")
    if not result["matches"]:
        note(f"error: the replay differs at {result['mismatch']}")
        raise typer.Exit(1)
    if not result["complete"]:
        warn("the recording has no end line; it was replayed up to its last whole line")
    runs = f" of {result['runs']} runs; the totals are the last run's" if result["runs"] > 1 else ""
    note(f"the replay matches, with {counted(result['outcomes'], 'outcome')}{runs}")
