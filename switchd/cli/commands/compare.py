from pathlib import Path
from typing import Annotated, Any

from switchd.cli import link as links
from switchd.cli import traces
from switchd.cli.arguments import Seed, option
from switchd.cli.output import Format, FormatOption, note, stages, warn
from switchd.core.errors import InputError


@traces.with_reading_options
def command(
    trace: links.TraceFile,
    scheduler: links.Schedulers = None,
    bandwidth: links.Bandwidth = None,
    bandwidth_columns: links.BandwidthColumns = None,
    bandwidth_step: links.BandwidthStep = None,
    profile: links.Profile = None,
    scenario: links.Scenario = None,
    mtu: links.Mtu = None,
    overhead: links.Overhead = None,
    size: links.Size = None,
    delay: links.Delay = None,
    jitter: links.Jitter = None,
    loss: links.Loss = None,
    loss_burst: links.LossBurst = None,
    duplicate: links.Duplicate = None,
    reorder: links.Reorder = None,
    corrupt: links.Corrupt = None,
    deadline_at: links.DeadlineAt = None,
    carried_by: links.CarriedBy = None,
    foresight: links.Foresight = False,
    link: links.SlotLinkFile = None,
    seed: Seed = 0,
    runs: links.Runs = 1,
    optimum: Annotated[
        bool, option(None, "Compute the optimum, or with --bandwidth an upper bound on it.")
    ] = True,
    capacity: links.Capacity = None,
    overflow: links.OverflowPolicy = "drop-lightest",
    per_flow: links.PerFlow = False,
    report: Annotated[Path | None, option("FILE.html", "Write a report with a timeline.")] = None,
    format: FormatOption = Format.TABLE,
    **file_options: Any,
) -> None:
    """Run schedulers on a trace, and see what arrives of each flow, and how late.

    \b
    For example:
      switchd compare call.pcap --bandwidth 64kbit --report report.html
    """
    from switchd.cli.comparison import print_comparison
    from switchd.files.targets import check_target, replace_file
    from switchd.lab.comparison import Setup, compare, named_schedulers
    from switchd.lab.conditions import conditions_for
    from switchd.lab.log_timing import fit_log
    from switchd.lab.simulation import warn_of_marks
    from switchd.lab.tcp_limit import warn_of_tcp
    from switchd.traffic.files import Reading
    from switchd.traffic.link_options import LinkOptions
    from switchd.traffic.mahimahi import read_link
    from switchd.traffic.source import name_of

    options = LinkOptions.of(
        bandwidth=bandwidth, mtu=mtu, overhead=overhead, size=size,
        bandwidth_columns=bandwidth_columns, bandwidth_step=bandwidth_step,
        profile=profile, scenario=scenario,
        delay=delay, jitter=jitter, loss=loss, loss_burst=loss_burst,
        duplicate=duplicate, reorder=reorder, corrupt=corrupt,
        deadline_at=deadline_at, carried_by=carried_by, foresight=foresight or None,
    )  # fmt: skip
    reading = Reading(link=link, **file_options, **options.for_reading())
    # A slip should not show only after a long read.
    count = len(named_schedulers(scheduler or None, reading.bandwidth))
    warn_of_marks(scheduler or (), warn)
    if report is not None:
        # A report is made again at will, but a slip must not put one in place of a trace.
        if report.suffix.lower() not in (".html", ".htm"):
            raise InputError("--report must end in .html")
        check_target(report, overwrite=True)
    policy = links.checked_overflow(overflow, capacity)
    if str(trace) == bandwidth == "-":
        raise InputError("the trace and --bandwidth cannot both come from standard input")
    options = options.with_file_read(warn, reading.decimal, reading.encoding)
    with stages() as advance:
        reading_share = 1 / (1 + count * runs + optimum)
        packets, traffic = traces.load_traffic(
            trace, reading, lambda share: advance("reading", share * reading_share)
        )
        timetable = None if link is None else read_link(link)
        conditions = conditions_for(packets.slot, options, warn, traffic, timetable)
        conditions = fit_log(conditions, packets, warn)
        conditions.check_pieces(packets, warn)
        warn_of_tcp(packets, conditions, warn)
        with_report = report is not None
        with_flows = per_flow or format is Format.TABLE
        setup = Setup(seed, runs, capacity, policy, optimum, with_flows, with_report, conditions)
        document: dict[str, Any] = compare(
            packets,
            scheduler or None,
            setup,
            lambda stage, share: advance(stage, reading_share + share * (1 - reading_share)),
        )
    print_comparison(document | {"source": traffic.facts}, format, per_flow)
    if report is not None:
        from switchd.lab.report.page import render_report

        page = render_report(document, name_of(Path(trace.name)))
        with replace_file(report, overwrite=True) as file:
            file.write(page.encode())
        note(f"wrote {report}")
