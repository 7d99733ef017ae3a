"""How fast a link must be for each scheduler to deliver a share of the packets in time."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from math import fsum
from statistics import fmean
from typing import Any, Unpack

from switchd.core.errors import InputError, quote, unknown
from switchd.core.link.bandwidth import MAX_BANDWIDTH
from switchd.core.link.effects import chance_of_arrival
from switchd.core.link.kinds import ByteLink
from switchd.core.link.timetable import SECOND
from switchd.core.port.port import Overflow
from switchd.core.text.units import format_rate, format_share, parse_share
from switchd.lab.comparison import Document, Schedulers, Stages, checked_runs, named_schedulers
from switchd.lab.conditions import Conditions
from switchd.lab.far_end import margins_of
from switchd.lab.inputs import Options, Packets, prepare
from switchd.lab.rate_search import STEPS as STEPS
from switchd.lab.rate_search import Goal as Goal
from switchd.lab.rate_search import RateSearch, at_rate, thinned_by_rules
from switchd.lab.simulation import fresh_scheduler, warn_of_marks
from switchd.lab.tcp_limit import warn_of_tcp
from switchd.lab.trial import Setup, Trial
from switchd.lab.wording import percent
from switchd.traffic.trace import Trace


def goal_of(deliver: str | float, flows: str | Iterable[str] | None, each_flow: bool) -> Goal:
    """Build the goal from the user's options, and refuse those that conflict."""
    is_share = type(deliver) in (int, float) and 0 <= float(deliver) <= 1
    try:
        share = float(deliver) if is_share else parse_share(str(deliver))
    except InputError as error:
        raise InputError(f"--deliver: {error}") from None
    if not share:
        raise InputError("--deliver must be above 0%")
    named = tuple(dict.fromkeys([flows] if isinstance(flows, str) else flows or ()))
    if named and each_flow:
        raise InputError("--each-flow counts every flow, and --flow only some; give one of them")
    return Goal(share, named, each_flow)


def provision(
    trace: Trace,
    schedulers: Schedulers,
    goal: Goal,
    setup: Setup,
    progress: Stages = lambda *_: None,
) -> Document:
    """Return what `switchd provision --format json` prints. `setup`'s bandwidth is not used."""
    conditions, named = setup.conditions, named_schedulers(schedulers, counts_bytes=True)
    link = conditions.link
    assert link is not None
    _check(trace, goal, conditions)
    margins = margins_of(trace, at_rate(conditions, MAX_BANDWIDTH))  # The same at every rate.
    goal = replace(goal, thinned=thinned_by_rules(trace, conditions, margins))
    floor, kind = _floor(trace, goal, link), trace.input_class()
    results: list[Document] = []

    def advance(name: str, share: float) -> None:
        progress(name, (len(results) + share) / len(named))

    for name, rule in named.items():
        make = partial(fresh_scheduler, rule)
        found = RateSearch(trace, margins, goal, setup, make, floor, partial(advance, name)).run()
        at_answer = at_rate(conditions, found["holds_from"] or MAX_BANDWIDTH)
        trial = Trial(trace, kind, margins, replace(setup, with_flows=True, conditions=at_answer))
        summary = trial.run(make, lambda share: None)
        arrived = {key: summary[key] for key in ("delivered", "in_time", "latency_ms")}
        results.append({"scheduler": name, **found, "all": arrived, "flows": summary["flows"]})
    size, seconds = conditions.bytes_of(trace), trace.span * link.slot_seconds
    return {
        "packets": len(trace),
        "weight": fsum(trace.weights),
        "bytes": size,
        "seconds": seconds,
        "traffic_rate": 8 * size / seconds,
        "deliver": goal.share,
        "flows": list(goal.flows),
        "each_flow": goal.each_flow,
        "link": conditions.describe() | {"bandwidth": None},
        "mtu": link.mtu,
        "overhead": link.overhead,
        "slot_ms": link.slot_seconds * 1000,
        "seed": setup.seed,
        "runs": setup.runs,
        "capacity": setup.capacity,
        "results": results,
    } | ({"thinned": dict(goal.thinned)} if goal.thinned else {})


def _check(trace: Trace, goal: Goal, conditions: Conditions) -> None:
    if not len(trace):
        raise InputError("the trace has no packets")
    known = set(trace.flows)
    if strays := [flow for flow in goal.flows if flow not in known]:
        raise InputError(unknown("flow", strays[0], sorted(known)[:200]))
    link = conditions.link
    assert link is not None
    losses = {"--loss": conditions.loss or 0, "--corrupt": conditions.effects.get("corrupt", 0)}
    if not any(losses.values()) or (link.carried_by == "tcp" and conditions.loss != 1):
        return  # Nothing is lost, or it goes again.
    chances: dict[str | None, list[float]] = {}
    for flow, size in zip(trace.flows, trace.sizes or (), strict=True):
        pieces = -(-link.size_of(size or 0) // link.mtu) if link.carried_by else 1
        chance = chance_of_arrival(pieces, losses["--loss"], conditions.effects)
        chances.setdefault(goal.group_of(flow), []).append(chance)
    chances.pop(None, None)
    most, group = min((fmean(each), group) for group, each in chances.items())
    # A lucky seed could reach such a goal, and a real link would not.
    if goal.share > most + 1e-12:
        named = " and ".join(f"{flag} {format_share(x)}" for flag, x in losses.items() if x)
        whose = f"the packets of {quote(group)}" if group else "the packets"
        raise InputError(
            f"--deliver {format_share(goal.share)} cannot be met with {named}, since no bandwidth "
            f"makes up for loss, and {percent(most)} of {whose} get through; ask for less, or if "
            "lost pieces are sent again, give --carried-by tcp"
        )


def _floor(trace: Trace, goal: Goal, link: ByteLink) -> float:
    """Return a bandwidth below which no schedule reaches the goal.

    Each packet sent must fit its own deadline, and all of them the time that the trace lasts.
    """
    sizes: Sequence[Any] = trace.sizes or ()
    groups: dict[str | None, list[tuple[int, int]]] = {}
    for flow, size, deadline in zip(trace.flows, sizes, trace.deadlines, strict=True):
        groups.setdefault(goal.group_of(flow), []).append((link.size_of(size), deadline))
    groups.pop(None, None)
    least_bytes, bytes_a_slot = 0, 0.0
    for group, packets in groups.items():
        needed = max(goal.needed(len(packets) - goal.thinned_of(group)), 1)
        least_bytes += sum(sorted(size for size, _ in packets)[:needed])
        # Rounding can give a stretch of slots up to one byte more than its share.
        alone = sorted((size - 1) / time if time else float("inf") for size, time in packets)
        bytes_a_slot = max(bytes_a_slot, alone[needed - 1])
    together = (least_bytes - 1) / max(1, trace.end - trace.arrivals[0])
    return 8 * max(bytes_a_slot, together) / link.slot_seconds


def doubts_about(document: Document, trace: Trace, conditions: Conditions) -> list[str]:
    """List the reasons for which a real link may not bear an answer out."""
    doubts = []
    growing = [r for r in document["results"] if r["sustained_from"] != r["holds_from"]]
    if growing:
        rates = ", ".join(
            f"{format_rate(r['sustained_from'])} with {r['scheduler']}" for r in growing
        )
        doubts.append(
            "the answer rests on a backlog that is still growing when the trace ends; "
            f"to keep up with such traffic for longer takes {rates}"
        )
    if thinned := document.get("thinned"):
        doubts.append(
            f"{sum(thinned.values()):,} packets of {', '.join(map(quote, list(thinned)[:8]))} are "
            "replaced by newer ones on any link, so the share is of the others; the table of "
            "flows counts them all"
        )
    link = document["link"]
    if (link["loss"] or link.get("corrupt")) and document["runs"] == 1:
        doubts.append(
            "the answer rests on which packets one run happened to lose; "
            "--runs 10 makes it steadier"
        )
    fastest = max(result["sustained_from"] or 0 for result in document["results"])
    warn_of_tcp(trace, at_rate(conditions, fastest), doubts.append)
    return doubts


def why_out_of_reach(trace: Trace, setup: Setup) -> str:
    """Name what may keep packets from arriving in time on a link without limit."""
    conditions = setup.conditions
    longest_delay = (conditions.delay or 0) + conditions.jitter
    shortest = conditions.start_of(min(trace.deadlines))
    causes = {
        "a deadline is shorter than one slot": not shortest,
        "--delay and --jitter can take longer than a deadline": (
            longest_delay and longest_delay + conditions.start_of(1) > shortest
        ),
        "the recorded delay changes": conditions.wire_changes,
        "packets are lost after the port": conditions.loss or conditions.effects.get("corrupt"),
        "more packets than --capacity may arrive in one slot": setup.capacity,
        "a packet that is superseded counts as not sent": trace.replaces or trace.every,
    }
    found = [cause for cause, applies in causes.items() if applies]
    return "; ".join(found) or "the scheduler leaves packets unsent"


def provision_packets(
    packets: Packets,
    schedulers: Schedulers = None,
    *,
    deliver: str | float = "99%",
    flows: str | Iterable[str] | None = None,
    each_flow: bool = False,
    seed: int = 0,
    runs: int = 1,
    capacity: int | None = None,
    overflow: Overflow = "drop-lightest",
    **options: Unpack[Options],
) -> Document:
    """Find how fast a link must be. Returns what `switchd provision --format json` prints.

    Each result's `holds_from` is the bit/s from which the share arrives in time.
    """
    for name in ("bandwidth", "scenario"):
        if (given := options.get(name)) is not None:
            raise InputError(
                f"provision finds a steady bandwidth, so leave out {name}={quote(given)}"
            )
    goal, runs = goal_of(deliver, flows, each_flow), checked_runs(runs)
    options["bandwidth"] = MAX_BANDWIDTH
    trace, conditions = prepare(packets, options)
    setup = Setup(seed, runs, capacity, overflow, conditions=conditions)
    named = named_schedulers(schedulers, counts_bytes=True)
    document = provision(trace, named, goal, setup)
    doubts = doubts_about(document, trace, conditions)
    warn_of_marks(named.values(), doubts.append)
    if short := [r["scheduler"] for r in document["results"] if r["holds_from"] is None]:
        cause = why_out_of_reach(trace, setup)
        doubts.append(f"no bandwidth is enough for {', '.join(short)}: {cause}")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return document | {"source": {"slot_seconds": trace.slot / SECOND} if trace.slot else {}}
