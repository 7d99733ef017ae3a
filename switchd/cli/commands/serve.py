from pathlib import Path
from typing import Annotated

import typer

from switchd.cli.arguments import (
    CaFile,
    CertFile,
    KeyFile,
    LinkFile,
    OverflowPolicy,
    Overwrite,
    PasswordFile,
    SchedulerSpec,
    TokenFile,
    option,
)
from switchd.cli.output import warn


# The defaults here are for --help. Settings has the ones in force, and a test keeps them equal.
def command(
    context: typer.Context,
    config: Annotated[Path | None, option("FILE.toml", "Read settings from this file.")] = None,
    host: Annotated[str, option("ADDRESS", "Where HTTP listens.")] = "127.0.0.1",
    port: Annotated[int, option("N", "The HTTP port; 0 picks a free one.")] = 8080,
    name: Annotated[str, option("TEXT", "The port's name, used in topics.")] = "port0",
    scheduler: SchedulerSpec = "mix-r",
    seed: Annotated[int | None, option("N", "Random and printed, unless given.")] = None,
    rate: Annotated[float, option("X", "Slots a second.")] = 1000,
    clock: Annotated[
        str, option("realtime|manual", "A manual one moves when stepped.")
    ] = "realtime",
    capacity: Annotated[int, option("N", "Packets that the buffer holds.")] = 100_000,
    overflow: OverflowPolicy = "drop-lightest",
    buffer_bytes: Annotated[int, option("N", "Payload bytes that the buffer holds.")] = 2**28,
    max_flows: Annotated[int, option("N", "Flows counted by name; the rest are 'other'.")] = 32,
    grace: Annotated[float, option("SECONDS", "Time to go on sending after a signal.")] = 2,
    shadow: Annotated[
        list[str] | None,
        option("SPEC", "A scheduler fed the same traffic, to compare. Repeatable."),
    ] = None,
    optimum: Annotated[bool, option(None, "Track the optimum of the traffic so far.")] = True,
    demo: Annotated[
        bool, option(None, "Supply traffic, so that there is something to see.")
    ] = False,
    link: LinkFile = None,
    record: Annotated[
        Path | None, option("FILE", "Write a recording, for replay and compare.")
    ] = None,
    overwrite: Overwrite = False,
    token: Annotated[str | None, option("TEXT", "Require this bearer token.")] = None,
    token_file: TokenFile = None,
    allowed_host: Annotated[
        list[str] | None, option("NAME", "Another DNS name of this port. Repeatable.")
    ] = None,
    mqtt: Annotated[
        str, option("BROKER", "embedded, off, or mqtt[s]://[user:password@]host[:port].")
    ] = "embedded",
    mqtt_port: Annotated[int, option("N", "Of the embedded broker; 0 picks a free one.")] = 1883,
    mqtt_qos: Annotated[int, option("0|1", "For input and output.")] = 1,
    mqtt_keepalive: Annotated[int, option("SECONDS", "Between signs of life.")] = 5,
    mqtt_input: Annotated[
        list[str] | None, option("TOPIC", "Also take packets from here. Repeatable.")
    ] = None,
    mqtt_drop_notices: Annotated[bool, option(None, "Publish a notice for each drop.")] = False,
    mqtt_password_file: PasswordFile = None,
    mqtt_ca_file: CaFile = None,
    mqtt_cert_file: CertFile = None,
    mqtt_key_file: KeyFile = None,
) -> None:
    """Run the port.

    Each option also comes from SWITCHD_<NAME> or from the config file. A flag beats the
    environment, which beats the file.
    """
    from switchd.cli.banner import print_banner, print_totals
    from switchd.daemon.service import serve
    from switchd.daemon.settings import load_settings

    flags = {
        key: value
        for key, value in context.params.items()
        if getattr(context.get_parameter_source(key), "name", None) == "COMMANDLINE"
    }
    parts = serve(load_settings(flags, warn), print_banner)
    print_totals(parts)
    if parts.failure is not None:
        raise typer.Exit(1)
