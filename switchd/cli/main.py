"""The `switchd` program. Exit 0 on success, 2 for bad usage or input, 1 otherwise."""

import os
import sys
from importlib import import_module
from io import TextIOWrapper
from pkgutil import iter_modules
from typing import Annotated

import typer

from switchd.cli import commands
from switchd.cli.command import Command
from switchd.cli.output import note
from switchd.core.errors import InputError, SchedulerError
from switchd.version import __version__


def _print_version(asked: bool) -> None:
    if asked:
        print(f"switchd {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Emulate one switch port, and see how far its scheduler is from the best possible.

    Start with: switchd serve --demo
    """


def build_app(wanted: str | None = None) -> typer.Typer:
    """The program with all its commands, or only the `wanted` one, which starts sooner."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    names = [module.name for module in iter_modules(commands.__path__)]
    for name in [wanted] if wanted in names else names:
        app.command(name, cls=Command)(import_module(f"{commands.__name__}.{name}").command)
    return app


def main() -> None:
    if isinstance(sys.stdout, TextIOWrapper):  # Users' text must not crash a narrow code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="switchd")
    except BrokenPipeError:
        # The reader has gone, as `head` does; Python must not complain while it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except MemoryError:
        note("error: out of memory")
        sys.exit(1)
    except (InputError, SchedulerError, OSError) as error:
        note(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
