# setting() loads the daemon's settings, which listing the commands need not do.
from __future__ import annotations

import os
from collections.abc import Coroutine, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from switchd.cli import arguments, traces
from switchd.cli.arguments import option
from switchd.cli.command import named_options
from switchd.cli.output import Format, FormatOption, note, print_result, progress, totals_rows, warn
from switchd.cli.settings import setting
from switchd.core.errors import InputError

if TYPE_CHECKING:
    from switchd.feed.feeder import Feeder

T = TypeVar("T")

_FOR_GENERATING = "workload load slots seed"
_FOR_MQTT = "name control mqtt_password_file mqtt_ca_file mqtt_cert_file mqtt_key_file"


@traces.with_reading_options
def command(
    context: typer.Context,
    trace: Annotated[
        Path | None,
        typer.Argument(
            help="A table, capture or recording. Without one, traffic is generated.",
            show_default=False,
        ),
    ] = None,
    to: Annotated[
        str, option("URL", "http://host:port or mqtt[s]://[user:password@]host[:port].")
    ] = "http://127.0.0.1:8080",
    name: Annotated[str, option("TEXT", "The port's name, for MQTT.")] = "port0",
    rate: Annotated[float | None, option("X", "Slots a second, in place of the port's.")] = None,
    control: Annotated[
        str | None, option("URL", "With MQTT: the port's HTTP address, to follow or step it.")
    ] = None,
    size: Annotated[int | None, setting("size")] = None,
    workload: Annotated[
        str, option("SPEC", "What to generate; see `generate`. On a byte link, gateway or call.")
    ] = "mix",
    load: arguments.Load = 1.5,
    slots: Annotated[int, option("N", "For how long to generate.", min=1)] = 5000,
    forever: Annotated[bool, option(None, "Generate until interrupted.", "--forever")] = False,
    seed: arguments.Seed = 0,
    token: Annotated[
        str | None, option("TEXT", "The port's token; also from SWITCHD_TOKEN.")
    ] = None,
    token_file: Annotated[Path | None, setting("token_file")] = None,
    mqtt_password_file: Annotated[Path | None, setting("mqtt_password_file")] = None,
    mqtt_ca_file: Annotated[Path | None, setting("mqtt_ca_file")] = None,
    mqtt_cert_file: Annotated[Path | None, setting("mqtt_cert_file")] = None,
    mqtt_key_file: Annotated[Path | None, setting("mqtt_key_file")] = None,
    format: FormatOption = Format.TABLE,
    **file_options: Any,
) -> None:
    """Send a trace, or generated traffic, to a running port.

    Packets are paced by the port's clock. A manual clock is stepped, to the end of the last
    deadline.
    """
    import signal

    from switchd.feed.feeder import Feeder, link_over_http, link_over_mqtt
    from switchd.feed.http import HttpPort
    from switchd.feed.rows import Row, generated_rows, trace_rows
    from switchd.protocol.broker import BrokerAddress
    from switchd.protocol.token import load_token
    from switchd.protocol.topics import check_name
    from switchd.traffic.files import Reading
    from switchd.traffic.workloads import create_workload

    if rate is not None and not 0 < rate <= 1e9:
        raise InputError("--rate must be above 0 and at most 1e9")
    if token is None and token_file is None:
        token, file = (
            os.environ.get(f"SWITCHD_{name}") or None for name in ("TOKEN", "TOKEN_FILE")
        )
        token_file = None if file is None else Path(file)
    token = load_token(token, token_file)
    if trace is not None and forever:
        raise InputError("--forever is for generated traffic; leave out the trace")
    reading = Reading(**file_options, size=size)
    create_workload(workload, load)  # A mistake shows before any connection is made.
    named = named_options(context)

    broker = None
    if not to.startswith(("http://", "https://")):
        try:
            broker = BrokerAddress.parse(to, others="http://host:port, ")
        except InputError as error:
            raise InputError(f"--to {error}") from None
        broker = broker.with_files(mqtt_password_file, mqtt_ca_file, mqtt_cert_file, mqtt_key_file)
    for is_unused, keys, why in (
        (trace is None, " ".join(file_options), "it is for reading a trace, and none is given"),
        (trace is not None, _FOR_GENERATING, "it is for generated traffic, and a trace is given"),
        (forever, "slots", "--forever has no end"),
        (broker is None, _FOR_MQTT, "it is for MQTT, and --to is an HTTP address"),
    ):
        for key in keys.split():
            if is_unused and key in named:
                warn(f"--{key.replace('_', '-')} changes nothing: {why}")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        # What a trace's times and sizes come to depends on the port's link.
        link = _run(
            link_over_http(to, token)
            if broker is None
            else link_over_mqtt(broker, check_name(name))
        )
    except OSError:
        if trace is not None:
            traces.load_traffic(trace, reading)  # A fault in the file is reported first.
        raise
    rows: Iterable[Row]
    if trace is None:
        spec = workload if "workload" in named else None
        length = slots if "slots" in named else None
        rows, total = generated_rows(link, spec, load, seed, length, forever, size, warn), None
    else:
        packets, _ = traces.load_traffic(trace, link.adapt(reading))
        if packets.keeps_order:
            warn(
                "the recording's streams are not sent: "
                "packets may overtake, replace none, and are not urgent"
            )
        rows, total = trace_rows(link, packets), len(packets)
    with progress("Sending", total) as advance:
        feeder = Feeder(rows, advance, warn)
        interrupted = False
        try:
            if broker is None:
                _run(feeder.over_http(to, token, rate))
            else:
                http = None if control is None else HttpPort(control, token)
                _run(feeder.over_mqtt(broker, name, rate, http))
        except KeyboardInterrupt:
            interrupted = True
        except (InputError, OSError):
            if feeder.packets:
                note(f"{feeder.packets:,} packets were sent before this")
            raise
    _print_summary(feeder, format)
    if feeder.failure:
        raise OSError(feeder.failure)
    if interrupted and not forever:
        raise OSError("interrupted before the end")


def _run(work: Coroutine[Any, Any, T]) -> T:
    import asyncio

    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(work)


def _print_summary(feeder: Feeder, format: Format) -> None:
    sent = {"packets": feeder.packets, "weight": feeder.weight}
    if feeder.bytes:
        sent["bytes"] = feeder.bytes
    status = feeder.port_status
    totals = totals_rows(status, "port ") if status else []
    rows = [
        dict.fromkeys(totals[0] if totals else ()) | {"totals": "sent by this feed", **sent},
        *totals,
    ]
    print_result(
        format, {"sent": sent, "most_slots_behind": feeder.most_behind, "port": status}, rows
    )
    if feeder.most_behind:
        note(f"the feed ran up to {feeder.most_behind:,} slots behind the trace")
