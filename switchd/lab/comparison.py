"""Several schedulers on one trace, each over several seeds, beside the optimum."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import fsum, inf
from random import Random
from typing import Any

from switchd.core.buffer import Buffer
from switchd.core.guarantee import InputClass, share_and_ratio
from switchd.core.packet import DROP_REASONS, Packet
from switchd.core.port import Overflow, Port
from switchd.core.scheduler import Scheduler
from switchd.lab.estimates import mean, mean_interval
from switchd.lab.simulation import optimum_by, percentiles, play
from switchd.schedulers.mix_r import MixR, last_with_a_chance, ratio_for
from switchd.schedulers.registry import create_scheduler
from switchd.traffic.trace import Trace

USUAL_SCHEDULERS = ("fifo", "edf", "greedy", "mix-r", "plan-edf", "guarded")
TIMELINE_POINTS = 200


@dataclass(frozen=True)
class Setup:
    seed: int = 0  # Of the first run; each further run takes the next.
    runs: int = 1
    capacity: int | None = None
    overflow: Overflow = "drop-lightest"
    with_optimum: bool = True
    with_flows: bool = False
    with_curves: bool = False  # Gain over time and the distribution of delay, for a report.


class _WatchedMixR(MixR):
    """Mix-R, noting the most packets that had a chance in one slot: the theorem's N."""

    n = 1

    def draw(self, buffer: Buffer, random: Random) -> Packet:
        length, packet = buffer._length_and_chain_at(random.random())
        if length > self.n:
            self.n = max(self.n, buffer.chain_rank(last_with_a_chance(buffer)))
        return packet


def compare(
    trace: Trace,
    specs: Sequence[str],
    setup: Setup,
    progress: Callable[[int], None] = lambda n: None,
) -> dict[str, Any]:
    """The document that `switchd compare --format json` prints."""
    kind = trace.input_class()
    marks = _marks(trace) if setup.with_curves else []
    results = []
    for spec in specs:
        results.append(_Trial(trace, kind, marks, setup).run(spec))
        progress(len(results))
    best, curve = None, None
    if setup.with_optimum:
        *curve, best = optimum_by(trace, [*marks, inf])
        for result in results:
            result["share"], result["ratio"] = share_and_ratio(result["gain"], best)
    document = {
        "packets": len(trace),
        "weight": fsum(trace.weights),
        "slots": trace.span,
        "load": trace.load,
        "class": {"name": str(kind), **kind._asdict()},
        "seed": setup.seed,
        "runs": setup.runs,
        "capacity": setup.capacity,
        "optimum": best,
        "results": results,
    }
    return document | ({"timeline": marks, "optimum_curve": curve} if setup.with_curves else {})


def _marks(trace: Trace) -> list[int]:
    """Evenly spaced slots, over the time in which something can be pending."""
    first = trace.arrivals[0] if len(trace) else 0
    span = max(1, min(trace.end, first + trace.span + len(trace)) - first)
    return sorted({first + span * i // TIMELINE_POINTS for i in range(TIMELINE_POINTS + 1)})


class _Trial:
    """The runs of one scheduler, and their means."""

    def __init__(self, trace: Trace, kind: InputClass, marks: list[int], setup: Setup) -> None:
        self._trace, self._kind, self._marks, self._setup = trace, kind, marks, setup
        self._gains: list[float] = []
        self._counts: Counter[str] = Counter()
        self._delays: Counter[int] = Counter()
        self._flows: dict[str, Counter[str]] = {}
        self._gain_before_mark = [0.0] * (len(marks) + 1)
        self._most_chain = min(kind.bounded or 1, kind.weights or 1)
        self._n: int | None = None

    def run(self, spec: str) -> dict[str, Any]:
        setup = self._setup
        for run in range(setup.runs):
            port = self._run_once(create_scheduler(spec), setup.seed + run)
            if run == 1 and not port.has_drawn and self._gains[0] == self._gains[1]:
                break  # It is deterministic: more runs would say the same.
        return {"scheduler": spec, **self._summary(port.scheduler)}

    def _run_once(self, scheduler: Scheduler, seed: int) -> Port:
        setup = self._setup
        if type(scheduler) is MixR:
            scheduler = _WatchedMixR()
        port = Port(scheduler, capacity=setup.capacity, overflow=setup.overflow, seed=seed)
        self._delays += play(self._trace, port, self._plot if self._marks else None)
        if isinstance(scheduler, _WatchedMixR):
            self._n = max(self._n or 1, scheduler.n)
        self._gains.append(port.transmitted.weight)
        self._counts.update({reason: tally.packets for reason, tally in port.dropped.items()})
        for flow, page in port.flows.items() if setup.with_flows else ():
            got, sent = page.received, page.transmitted
            sums = {"packets": got.packets, "weight": got.weight}
            sums |= {"transmitted": sent.packets, "gain": sent.weight}
            self._flows.setdefault(flow, Counter()).update(sums)
        return port

    def _plot(self, packet: Packet, slot: int) -> None:
        self._gain_before_mark[bisect_right(self._marks, slot)] += packet.weight

    def _summary(self, scheduler: Scheduler) -> dict[str, Any]:
        runs, delays = len(self._gains), self._delays
        sent = delays.total()
        median, p99 = percentiles(delays, [0.5, 0.99])
        summary: dict[str, Any] = {
            "gain": mean(self._gains),
            "gain_interval": mean_interval(self._gains),
            "share": None,
            "ratio": None,
            "transmitted": _per_run(sent, runs),
            "dropped": {reason: _per_run(self._counts[reason], runs) for reason in DROP_REASONS},
            "delay": {
                "mean": sum(d * count for d, count in delays.items()) / sent if sent else None,
                "median": median,
                "p99": p99,
                "max": max(delays, default=None),
            },
            "guarantee": None if self._counts["overflow"] else self._guarantee(scheduler),
        }
        if self._n is not None:
            summary |= {"n": self._n, "ratio_for_n": ratio_for(self._n)}
        if self._setup.with_flows:
            summary["flows"] = {
                flow: {key: _per_run(value, runs) for key, value in sums.items()}
                | {"loss": max(0.0, 1 - sums["gain"] / sums["weight"])}
                for flow, sums in sorted(self._flows.items())
            }
        if self._marks:
            summary["curve"] = [gain / runs for gain in accumulate(self._gain_before_mark[:-1])]
            summary["delay_percentiles"] = percentiles(delays, [i / 100 for i in range(101)])
        return summary

    def _guarantee(self, scheduler: Scheduler) -> float | None:
        if isinstance(scheduler, _WatchedMixR):
            return ratio_for(self._most_chain)
        holding = (g.ratio for g in scheduler.guarantees if g.inputs.includes(self._kind))
        return min(holding, default=None)


def _per_run(total: float, runs: int) -> float:
    return total // runs if isinstance(total, int) and not total % runs else total / runs
