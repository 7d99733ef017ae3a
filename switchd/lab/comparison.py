"""Several schedulers on one trace, each over several seeds, beside the optimum or its bound."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from math import fsum, inf
from typing import Any, Unpack

from switchd.core.errors import InputError, quote
from switchd.core.guarantee import score
from switchd.core.link.timetable import SECOND
from switchd.core.port.failure import check_scheduler
from switchd.core.port.port import Overflow
from switchd.lab.conditions import Conditions
from switchd.lab.far_end import margins_of
from switchd.lab.flow_table import MOST_FLOWS, chosen_flows
from switchd.lab.inputs import Options, Packets, prepare
from switchd.lab.playing import optimum_by
from switchd.lab.simulation import SchedulerLike, fresh_scheduler, warn_of_marks
from switchd.lab.tcp_limit import warn_of_tcp
from switchd.lab.timeline import Timeline, cut_to_use, edges_for, link_timeline
from switchd.lab.trial import Setup as Setup
from switchd.lab.trial import Trial
from switchd.lab.unsendable import unsendable_packets
from switchd.traffic.load import busy_slots
from switchd.traffic.trace import Trace

USUAL_SCHEDULERS = ("fifo", "edf", "greedy", "mix-r", "plan-edf", "guarded", "outlook", "triage")
MOST_FOLLOWED_FLOWS = 200  # Over time. With more, a first pass finds those worth following.

Document = dict[str, Any]
Schedulers = SchedulerLike | Iterable[SchedulerLike] | Mapping[str, SchedulerLike] | None
# Takes what is being worked on, and the share of all the work that is done.
Stages = Callable[[str, float], None]


def named_schedulers(schedulers: Schedulers, counts_bytes: bool) -> dict[str, SchedulerLike]:
    """Return the schedulers by their names in results. Refuse now any that cannot run."""
    if schedulers is None:
        return {s: s for s in USUAL_SCHEDULERS if not counts_bytes or fresh_scheduler(s).on_bytes}
    named = dict(schedulers) if isinstance(schedulers, Mapping) else {}
    if not isinstance(schedulers, Mapping):
        is_one = isinstance(schedulers, str) or not isinstance(schedulers, Iterable)
        several: Any = [schedulers] if is_one else schedulers
        for rule in several:
            name = rule if isinstance(rule, str) else getattr(rule, "__name__", type(rule).__name__)
            if named.setdefault(name, rule) != rule:
                raise InputError(f"two schedulers are called {name}; give a dict that names each")
    if not named:
        raise InputError("give at least one scheduler, or None for the usual ones")
    for rule in named.values():
        check_scheduler(fresh_scheduler(rule), counts_bytes)
    return named


def compare(
    trace: Trace, schedulers: Schedulers, setup: Setup, progress: Stages = lambda *_: None
) -> Document:
    """Return what `switchd compare --format json` prints, but for its `source`."""
    conditions, kind = setup.conditions, trace.input_class()
    counts_bytes = conditions.link is not None
    named = named_schedulers(schedulers, counts_bytes)
    with_flows = setup.with_flows or setup.with_curves or conditions.is_timed
    setup, margins = replace(setup, with_flows=with_flows), margins_of(trace, conditions)
    edges, flows = (edges_for(trace), set(trace.flows)) if setup.with_curves else ([], set())
    needs_first_pass = len(flows) > MOST_FOLLOWED_FLOWS
    done, stages = 0, len(named) * (1 + needs_first_pass) + setup.with_optimum

    def advance(stage: str, share: float) -> None:
        progress(stage, (done + share) / stages)

    def run_all(with_timeline: bool) -> list[Document]:
        nonlocal done
        results = []
        for name, rule in named.items():
            timeline = Timeline(trace, edges, flows) if with_timeline else None
            trial = Trial(trace, kind, margins, setup, timeline)
            summary = trial.run(partial(fresh_scheduler, rule), partial(advance, name))
            results.append({"scheduler": name, **summary})
            done += 1
        return results

    if needs_first_pass:
        flows = set(chosen_flows(run_all(with_timeline=False), MOST_FLOWS))
    results = run_all(setup.with_curves)
    if setup.with_curves:
        edges = cut_to_use(results, edges)
    best = curve = best_kind = None
    if setup.with_optimum:
        best_kind, stage = (
            ("upper-bound", "the bound") if counts_bytes else ("exact", "the optimum")
        )
        *curve, best = optimum_by(
            trace, [*edges, inf], conditions, margins, partial(advance, stage)
        )
        for result in results:
            result["share"], result["ratio"] = score(result["gain"], best, len(trace))
    document = {
        "packets": len(trace),
        "weight": fsum(trace.weights),
        "slots": trace.span,
        **_load(trace, conditions),
        "link": conditions.describe(),
        "class": {"name": str(kind), **kind._asdict()},
        "seed": setup.seed,
        "runs": setup.runs,
        "capacity": setup.capacity,
        "optimum": best,
        "optimum_kind": best_kind,
        "results": results,
    }
    if counts_bytes:
        has_expired = any(r["dropped"]["expired"] or r["dropped"]["late"] for r in results)
        document |= {"cannot_finish": {}, "in_outage": {}}
        if has_expired:
            too_slow, in_outage = unsendable_packets(trace, conditions, margins)
            document["cannot_finish"] = dict((too_slow + in_outage).most_common())
            document["in_outage"] = dict(in_outage.most_common())
    if setup.with_curves:
        seconds = [conditions.start_of(edge) / SECOND for edge in edges]
        document |= {"timeline": edges, "optimum_curve": curve}
        document["over_time"] = link_timeline(conditions, edges)
        document |= {"timeline_seconds": seconds} if conditions.is_timed else {}
    return document


def _load(trace: Trace, conditions: Conditions) -> Document:
    """Measure the load from the first arrival to the last. It is None if nothing is offered."""
    load: float | None = trace.load
    rates = {}
    if (link := conditions.link) is not None:
        size, seconds = conditions.bytes_of(trace), trace.span * link.slot_seconds
        capacity = link.bandwidth.rate
        if len(trace) and (link.bandwidth.varies or conditions.changes):
            capacity = 8 * conditions.bytes_offered(trace.arrivals[0], trace.arrivals[-1] + 1)
            capacity /= seconds
        rate = 8 * size / (seconds or 1)
        load = rate / capacity if capacity else None
        rates = {"bytes": size, "seconds": seconds, "traffic_rate": rate, "link_rate": capacity}
    busy = busy_slots(trace)
    return {
        "load": load,
        "busy_load": load * (trace.span / busy) if load and busy else load,
    } | rates


def checked_runs(runs: int) -> int:
    if type(runs) is not int or runs < 1:
        raise InputError(f"runs must be a whole number from 1, not {quote(runs)}")
    return runs


def compare_packets(
    packets: Packets,
    schedulers: Schedulers = None,
    *,
    seed: int = 0,
    runs: int = 1,
    capacity: int | None = None,
    overflow: Overflow = "drop-lightest",
    optimum: bool = True,
    per_flow: bool = False,
    **options: Unpack[Options],
) -> Document:
    """Run schedulers on the same packets. Returns what `switchd compare --format json` prints.

    Schedulers are a list of what `simulate` takes, or a dict that names them.
    """
    runs = checked_runs(runs)
    trace, conditions = prepare(packets, options)
    schedulers = named_schedulers(schedulers, conditions.link is not None)
    warn_of_marks(schedulers.values(), partial(warnings.warn, stacklevel=3))
    warn_of_tcp(trace, conditions, partial(warnings.warn, stacklevel=3))
    setup = Setup(seed, runs, capacity, overflow, optimum, per_flow, conditions=conditions)
    source = {} if trace.slot is None else {"slot_seconds": trace.slot / SECOND}
    return compare(trace, schedulers, setup) | {"source": source}
