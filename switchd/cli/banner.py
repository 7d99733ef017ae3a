"""What `serve` prints when it starts and when it ends."""

from switchd.cli.output import print_table, totals_rows, warn
from switchd.core.text import printable
from switchd.daemon.engine.engine import Engine
from switchd.daemon.observers.monitor import Monitor
from switchd.daemon.transports import Banner


def print_banner(engine: Engine, banners: list[Banner]) -> None:
    settings = engine.settings
    clock = "manual clock" if engine.clock.manual else f"{engine.clock.timetable.rate:g} slots/s"
    if settings.link is not None:
        clock += f" on the link {settings.link.name}"
    lines = [f"switchd {settings.name}: {settings.scheduler}, {clock}, seed {settings.seed}"]
    lines += [line for banner in banners for line in banner.lines]
    lines += [
        "",
        "Try:",
        *(f"  {example}" for banner in banners for example in banner.examples),
        "",
    ]
    for banner in banners:
        for warning in banner.warnings:
            warn(warning)
    print("\n".join(map(printable, lines)), flush=True)


def print_totals(monitor: Monitor) -> None:
    port = monitor.engine.port
    print(f"Stopped at slot {port.slot:,}.")
    print_table(totals_rows(status := monitor.status()))
    if (optimum := status["optimum"]) and optimum["weight"]:
        shares = {status["scheduler"]: optimum["share"]}
        shares |= {f"shadow {spec}": shadow["share"] for spec, shadow in status["shadows"].items()}
        listed = ", ".join(f"{printable(name)} {share:.2%}" for name, share in shares.items())
        print(
            "Optimum: "
            f"{'' if optimum['exact'] else 'at least '}{optimum['weight']:,.10g} ({listed})"
        )
    if rejected := sum(monitor.rejected.values()):
        print(f"Rejected messages: {rejected:,}")
    for reporter in monitor.reporters:
        for line in reporter.closing_notes():
            print(printable(line))
        for warning in reporter.closing_warnings():
            warn(warning)
