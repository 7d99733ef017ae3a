from dataclasses import replace
from typing import Annotated, Any

from switchd.cli import link, traces
from switchd.cli.arguments import Seed, option
from switchd.cli.output import Format, FormatOption, stages, warn
from switchd.core.link.bandwidth import MAX_BANDWIDTH
from switchd.core.text.units import format_share


@traces.with_reading_options
def command(
    trace: link.TraceFile,
    deliver: Annotated[
        str, option("SHARE", "This share of the packets must arrive within their deadlines.")
    ] = "99%",
    flow: Annotated[
        list[str] | None,
        option("NAME", "Count only this flow's packets. If repeated, each must reach the share."),
    ] = None,
    each_flow: Annotated[
        bool, option(None, "Every flow must reach the share.", "--each-flow")
    ] = False,
    scheduler: link.Schedulers = None,
    mtu: link.Mtu = None,
    overhead: link.Overhead = None,
    size: link.Size = None,
    delay: link.Delay = None,
    jitter: link.Jitter = None,
    loss: link.Loss = None,
    loss_burst: link.LossBurst = None,
    reorder: link.Reorder = None,
    corrupt: link.Corrupt = None,
    deadline_at: link.DeadlineAt = None,
    carried_by: link.CarriedBy = None,
    profile: Annotated[
        str | None,
        option("NAME", "Take the delay of this typical link.", rich_help_panel=link.LINK),
    ] = None,
    seed: Seed = 0,
    runs: link.Runs = 1,
    capacity: link.Capacity = None,
    overflow: link.OverflowPolicy = "drop-lightest",
    per_flow: link.PerFlow = False,
    format: FormatOption = Format.TABLE,
    **file_options: Any,
) -> None:
    """Find how fast a link must be to deliver a trace's packets in time.

    For each scheduler it finds the steady bandwidth from which the share holds, to within 1%, and
    shows each flow there. It exits with status 1 if no scheduler reaches the share at any
    bandwidth.

    \b
    For example:
      switchd provision gateway.csv --deliver 99% --flow alarm
    """
    from switchd.cli.provision import print_provision
    from switchd.lab.comparison import Setup, named_schedulers
    from switchd.lab.conditions import conditions_for
    from switchd.lab.provision import doubts_about, goal_of, provision, why_out_of_reach
    from switchd.lab.simulation import warn_of_marks
    from switchd.traffic.files import Reading
    from switchd.traffic.link_options import LinkOptions

    goal = goal_of(deliver, flow, each_flow)
    named_schedulers(scheduler or None, counts_bytes=True)  # Fail before a long read.
    warn_of_marks(scheduler or (), warn)
    policy = link.checked_overflow(overflow, capacity)
    options = LinkOptions.of(
        bandwidth=MAX_BANDWIDTH, mtu=mtu, overhead=overhead, size=size,
        delay=delay, jitter=jitter, loss=loss, loss_burst=loss_burst,
        reorder=reorder, corrupt=corrupt, deadline_at=deadline_at, carried_by=carried_by,
        profile=profile,
    )  # fmt: skip
    reading = Reading(**file_options, **options.for_reading())
    with stages() as advance:
        packets, traffic = traces.load_traffic(
            trace, reading, lambda share: advance("reading", 0.02 * share)
        )
        if traffic.link_changes:
            warn("the recorded outages and changes are left out: the answer is for a steady link")
        log = traffic.link and traffic.link.bandwidth
        if log and log.has_delay and not options.is_given("delay"):
            warn("the delay of the recorded bandwidth log is left out; give it as --delay")
        has_loss = any(wire.loss for wire in (traffic.wire, *traffic.wire_changes))
        # TCP makes up for loss with bandwidth, so there it belongs in the answer.
        is_resent = (carried_by or (traffic.link and traffic.link.carried_by)) == "tcp"
        if loss is None and ((has_loss and not is_resent) or (log and log.has_loss)):
            warn("the recorded loss is left out, so some packets will get lost; --loss counts it")
            options = replace(options, loss=0)
            traffic = replace(traffic, wire=traffic.wire._replace(loss_burst=None))
        conditions = conditions_for(packets.slot, options, warn, replace(traffic, link_changes=[]))
        conditions.check_pieces(packets, warn)
        setup = Setup(seed, runs, capacity, policy, conditions=conditions)
        document = provision(
            packets,
            scheduler or None,
            goal,
            setup,
            lambda stage, share: advance(stage, 0.02 + 0.98 * share),
        )
    print_provision(document | {"source": traffic.facts}, format, per_flow)
    for doubt in doubts_about(document, packets, conditions):
        warn(doubt)
    results, share = document["results"], format_share(goal.share)
    if not any(result["bandwidth"] for result in results):
        raise OSError(f"no bandwidth delivers {share}: {why_out_of_reach(packets, setup)}")
    if short := [result["scheduler"] for result in results if not result["holds_from"]]:
        warn(f"no bandwidth is enough for {', '.join(short)}: {why_out_of_reach(packets, setup)}")
