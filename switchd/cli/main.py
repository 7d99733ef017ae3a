"""The `switchd` program. Exit 0 on success, 2 for bad usage or input, 1 otherwise."""

import gc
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
from switchd.version import __version__, is_compiled


def _print_version(asked: bool) -> None:
    if asked:
        print(f"switchd {__version__}", flush=True)
        # Not on standard output, where programs expect the version alone.
        note("build: compiled" if is_compiled() else "build: plain Python")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_print_version,
            is_eager=True,
            help="Print the version and the build.",
        ),
    ] = False,
) -> None:
    """Emulate one switch port, and see how far its scheduler is from the best possible.

    Start with: switchd serve --demo
    """
    gc.freeze()  # The modules stay for good. Searching them for garbage would slow every exit.


def build_app(words: list[str] | None = None) -> typer.Typer:
    """Build the whole program, or only what these words need, which starts sooner."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    names = [module.name for module in iter_modules(commands.__path__)]
    for name in words[:1] if words and words[0] in names else names:
        module = import_module(f"{commands.__name__}.{name}")
        if words is not None and name not in words:  # It can only be listed.
            app.command(name, help=module.command.__doc__)(lambda: None)
            continue
        if hasattr(module, "add_options"):
            module.add_options()
        app.command(name, cls=Command)(module.command)
    return app


def main() -> None:
    if isinstance(sys.stdout, TextIOWrapper):  # Users' text must not crash a narrow code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app(sys.argv[1:])(prog_name="switchd")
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
