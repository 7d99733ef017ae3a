"""What `serve` prints when it starts and when it ends."""

from typing import Any

from switchd.cli.comparison import print_arrivals
from switchd.cli.output import print_prose, print_table, totals_rows, warn
from switchd.core.text.escaping import printable
from switchd.core.text.units import describe_effects, format_rate, format_share, format_time
from switchd.daemon.engine.engine import Engine
from switchd.daemon.engine.links import Links
from switchd.daemon.observers.monitor import Monitor
from switchd.daemon.transports import Banner
from switchd.lab.wording import percent

_OPTIMUM = {"exact": "Optimum:", "lower-bound": "Optimum: at least", "upper-bound": "Upper bound:"}


def print_banner(links: Links, banners: list[Banner]) -> None:
    engine, settings = links.out, links.out.settings
    lines = [
        f"switchd {settings.name}: {settings.scheduler}, {_link(engine)}, seed {settings.seed}"
    ]
    if not links.back.link.is_free:
        lines.append(f"Back  {links.back.scheduler_spec}, {_link(links.back)}")
    elif settings.udp or settings.tun or settings.netns:
        lines.append("Back  free: replies are only delayed; --back-bandwidth same makes it a link")
    if links.progress is not None:
        lines.append(f"Plays {links.progress.scenario.text}")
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


def print_check(checked: Banner) -> None:
    print("\n".join(map(printable, checked.lines)), flush=True)
    for warning in checked.warnings:
        warn(warning)
    print("The settings are valid" + (", with warnings." if checked.warnings else "."))


def _link(engine: Engine) -> str:
    link, clock = engine.link, engine.clock
    words = ["manual clock"] if clock.manual else []
    if link.bandwidth is not None:
        rate = format_rate(link.bandwidth.rate)
        words.append(rate if link.file is None else f"{rate} on average, from {link.file.name}")
    elif not clock.manual:
        words.append(f"{clock.timetable.rate:g} slots/s")
    if engine.settings.link is not None:
        words[-1] += f" on the link {engine.settings.link.name}"
    words += [
        f"{name} {format_time(x)}"
        for name, x in (("delay", link.delay), ("jitter", link.jitter))
        if x
    ]
    if link.loss:
        words.append(f"loss {format_share(link.loss)}")
    words += describe_effects(link.effects)
    if engine.settings.carried_by:
        words.append(f"carried by {engine.settings.carried_by}")
    if engine.settings.deadline_at == "arrival":
        words.append("deadlines at arrival")
    if engine.settings.foresight:
        words.append("with foresight")
    return ", ".join(words)


def print_totals(monitor: Monitor) -> None:
    status = monitor.status()
    print(f"Stopped at slot {monitor.engine.port.slot:,}.")
    if status["back"] is not None:
        print("\nThe way out")
    print_port(monitor.engine, status)
    if status["back"] is not None:
        print("\nThe way back")
        print_port(monitor.links.back, status["back"])
        print()
    if rejected := sum(status["rejected"].values()):
        print(f"Rejected messages: {rejected:,}")
    for reporter in monitor.reporters:
        for line in reporter.closing_notes():
            print(printable(line))
        for warning in reporter.closing_warnings():
            warn(warning)
    for reporter in monitor.back_reporters:
        for warning in reporter.closing_warnings():
            warn(f"on the way back, {warning}")


def print_port(engine: Engine, status: dict[str, Any]) -> None:
    """Print what arrived of each flow, the port's totals, and its share of the optimum."""
    port = engine.port
    offered = {flow: books.received.packets for flow, books in port.flows.items()}
    at_arrival = engine.settings.deadline_at == "arrival"
    not_taken = {flow: each.not_taken for flow, each in engine.run.backlogs.by_flow().items()}
    print_arrivals(engine.run.delivery.arrivals.result(offered, not_taken), at_arrival)
    print_table(totals_rows(status))
    if status["marked"]:
        print(f"Transmitted with ECN's congestion mark: {status['marked']:,}")
    if altered := [f"{n:,} {how}" for how, n in engine.run.delivery.altered().items() if n]:
        print(f"On the wire: {', '.join(altered)}")
    if port.received.bytes and (seconds := port.slot * port.slot_seconds):
        offer, sent = (
            format_rate(8 * (t.bytes or 0) / seconds) for t in (port.received, port.transmitted)
        )
        print_prose(
            f"Offered {offer} and sent {sent}, over all {seconds:,.3f} s, idle time included."
        )
    if not (optimum := status["optimum"]) or not port.received.packets:
        return
    if not optimum["weight"]:
        print(f"{_OPTIMUM[optimum['kind']]} 0. No schedule could have sent any packet in time.")
        return
    shares = {status["scheduler"]: optimum["share"]}
    shares |= {f"shadow {spec}": shadow["share"] for spec, shadow in status["shadows"].items()}
    listed = ", ".join(f"{name} {percent(share, 2)}" for name, share in shares.items())
    print_prose(f"{_OPTIMUM[optimum['kind']]} {optimum['weight']:,.10g} ({listed})")
    if caveat := optimum.get("caveat"):
        warn(caveat)
