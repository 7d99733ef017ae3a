from functools import partial
from inspect import signature
from pathlib import Path
from typing import Annotated, Any

import typer

from switchd.cli.arguments import option
from switchd.cli.command import named_options
from switchd.cli.output import warn
from switchd.cli.settings import flags


def command(
    context: typer.Context,
    config: Annotated[Path | None, option("FILE.toml", "Read settings from this file.")] = None,
    check: Annotated[
        bool,
        option(None, "Check the settings, print the rules as understood, and exit.", "--check"),
    ] = False,
    **settings: Any,
) -> None:
    """Run the port.

    Each option also comes from SWITCHD_<NAME> or from the config file. A flag beats the
    environment, which beats the file. SIGHUP reloads the file's rules.
    """
    from switchd.cli.banner import print_banner, print_check, print_totals
    from switchd.daemon import service
    from switchd.daemon.settings.loading import can_reload, load_settings

    given = {key: context.params[key] for key in named_options(context) - {"check"}}
    load = partial(load_settings, given, warn)
    if check:
        return print_check(service.check(load()))
    monitor = service.serve(load(), print_banner, load if can_reload(given) else None)
    print_totals(monitor)
    if monitor.failure is not None:
        raise typer.Exit(1)


def add_options() -> None:
    """Add the settings to the command's signature, from which typer reads its options.

    This is done only when needed, since loading the settings takes a while.
    """
    added = {flag.name: flag for flag in flags()}
    listed = signature(command).parameters.values()
    written = [p for p in listed if p.kind is not p.VAR_KEYWORD and p.name not in added]
    command.__signature__ = signature(command).replace(parameters=[*written, *added.values()])  # type: ignore[attr-defined]
