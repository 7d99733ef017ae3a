"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(metavar: str | None, help: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, **settings)


Seed = Annotated[int, option("N", "The same seed gives the same result.", min=0)]
SchedulerSpec = Annotated[
    str, option("SPEC", "NAME[:key=value,…] or FILE.py:Class.", "--scheduler", "-s")
]
Overwrite = Annotated[bool, option(None, "Replace the file if it exists.", "--overwrite")]
OverflowPolicy = Annotated[str, option("POLICY", "drop-lightest or drop-tail.")]
Load = Annotated[float, option("X", "Mean packets a slot; 1 just fills the link.")]
LinkFile = Annotated[Path | None, option("FILE", "A Mahimahi trace: each line is one slot.")]
