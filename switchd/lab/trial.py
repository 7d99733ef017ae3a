"""The runs of one scheduler on one trace, and their means."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from switchd.core.guarantee import InputClass
from switchd.core.link.arrivals import Arrivals, FlowArrivals, is_in_time, percentiles, spread
from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.core.packet import DropReason, Packet
from switchd.core.port.port import Overflow, Port
from switchd.core.scheduler import Scheduler
from switchd.lab.conditions import Conditions
from switchd.lab.dips import Dips, has_dips
from switchd.lab.estimates import mean, mean_interval
from switchd.lab.far_end import FarEnd
from switchd.lab.playing import Chances, Delays, play
from switchd.lab.timeline import Timeline
from switchd.schedulers.mix_r import MixR, ratio_for
from switchd.traffic.source import Progress
from switchd.traffic.trace import Trace

_PERCENTS = [percent / 100 for percent in range(101)]


@dataclass(frozen=True)
class Setup:
    seed: int = 0  # Of the first run; each further run takes the next.
    runs: int = 1
    capacity: int | None = None
    overflow: Overflow = "drop-lightest"
    with_optimum: bool = True
    with_flows: bool = False
    with_curves: bool = False  # A timeline and the distribution of delay, for a report.
    conditions: Conditions = field(default_factory=Conditions)


class Trial:
    """Runs one scheduler with each seed of a setup. `margins` are those of `margins_of`."""

    def __init__(
        self,
        trace: Trace,
        kind: InputClass,
        margins: list[int],
        setup: Setup,
        timeline: Timeline | None = None,
    ) -> None:
        self._trace, self._kind, self._timeline, self._setup = trace, kind, timeline, setup
        self._margins = margins
        self._conditions = conditions = setup.conditions
        # The proofs are for a link that sends one packet in every slot, whichever is picked.
        self._proofs_apply = not (conditions.link or conditions.changes or trace.keeps_order)
        self._gains: list[float] = []
        self._dropped: Counter[str] = Counter()
        self._delays = Delays(
            by_flow=setup.with_flows and not conditions.is_timed,
            watch=self._transmitted if timeline or conditions.is_timed else None,
        )
        self._flows: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._arrivals = Arrivals(exact=True)  # Only on a timed link.
        self._has_wire = conditions.has_wire
        self._dips = Dips(conditions) if has_dips(conditions) else None
        self._lost: Counter[str] = Counter()
        self._altered: Counter[str] = Counter()
        self._bytes = self._wasted_bytes = self._time = self._last_slot = 0
        self._n: int | None = None

    def run(self, make: Callable[[], Scheduler], progress: Progress) -> dict[str, Any]:
        setup, conditions = self._setup, self._conditions
        for run in range(setup.runs):

            def advance(share: float, run: int = run) -> None:
                progress((run + share) / setup.runs)

            port = self._run_once(make(), setup.seed + run, advance)
            is_random = port.has_drawn or conditions.has_wire
            if run == 1 and not is_random and self._gains[0] == self._gains[1]:
                break  # More runs would say the same.
        return self._summary(port.scheduler)

    def _run_once(self, scheduler: Scheduler, seed: int, progress: Progress) -> Port:
        setup, conditions, trace = self._setup, self._conditions, self._trace
        port = conditions.port(scheduler, seed, setup.capacity, setup.overflow)
        chances = Chances(port) if type(scheduler) is MixR and self._proofs_apply else None
        self._far_end = FarEnd(conditions, seed, port) if conditions.is_timed else None
        self._last_slot = 0
        if self._timeline is not None:
            port.on_admit, port.on_drop = self._timeline.admitted, self._dropped_on_timeline
        elif self._dips is not None:
            port.on_drop = self._dips.note
        port.on_transmit = self._delays.note
        play(trace, port, conditions, self._margins, progress)
        if chances is not None:
            self._n = max(self._n or 1, chances.most)
        if self._far_end is not None and conditions.has_effects:
            self._altered.update(self._far_end.altered())
        self._gains.append(port.transmitted.weight)
        self._dropped.update({reason: tally.packets for reason, tally in port.dropped.items()})
        self._bytes += port.transmitted.bytes or 0
        self._wasted_bytes += port.wasted_bytes
        if len(trace):
            end = max(self._last_slot, trace.arrivals[-1]) + 1
            self._time += conditions.start_of(end) - conditions.start_of(trace.arrivals[0])
        for flow, page in port.flows.items() if setup.with_flows else ():
            got, sent = page.received, page.transmitted
            sums = {"packets": got.packets, "weight": got.weight}
            sums |= {"transmitted": sent.packets, "gain": sent.weight}
            if got.bytes is not None:
                sums |= {"bytes": got.bytes, "transmitted_bytes": sent.bytes or 0}
            self._flows[flow].update(sums)
        return port

    def _transmitted(self, packet: Packet, slot: int) -> None:
        self._last_slot, timeline = slot, self._timeline
        if timeline is not None:
            timeline.transmitted(packet, slot)
        if self._far_end is None:
            if timeline is not None:
                timeline.delivered(packet, slot - packet.arrival, True)
        elif (latency := self._far_end.latency(packet, slot)) is None:
            self._lost[packet.flow] += 1
        else:
            in_time = not self._has_wire or is_in_time(packet, latency, self._conditions.start_of)
            self._arrivals.add(packet.flow, latency, in_time)
            if timeline is not None:
                timeline.delivered(packet, latency / MILLISECOND, in_time)

    def _dropped_on_timeline(self, packet: Packet, reason: DropReason, slot: int) -> None:
        if self._timeline is not None:
            self._timeline.dropped(packet, reason, slot)
        if self._dips is not None:
            self._dips.note(packet, reason, slot)

    def _summary(self, scheduler: Scheduler) -> dict[str, Any]:
        runs, delays, conditions = len(self._gains), self._delays.total(), self._conditions
        sent, lost = delays.total(), self._lost.total()
        interval = mean_interval(self._gains)
        summary: dict[str, Any] = {
            "gain": mean(self._gains),
            "gain_interval": interval and list(interval),
            "share": None,
            "ratio": None,
            "transmitted": _per_run(sent, runs),
            "dropped": {reason: _per_run(count, runs) for reason, count in self._dropped.items()},
            "delay": spread(delays),
            "guarantee": self._guarantee(scheduler),
            "delivered": (sent - lost) / runs / len(self._trace) if len(self._trace) else None,
        }
        summary |= {name: _per_run(count, runs) for name, count in self._altered.items()}
        if self._n is not None:
            summary |= {"n": self._n, "ratio_for_n": ratio_for(self._n)}
        arrived = FlowArrivals.merged(self._arrivals.flows.values())
        summary["in_time"] = summary["delivered"]
        if conditions.is_timed:
            latency = arrived.result(runs * len(self._trace))["latency_ms"]
            summary |= {"lost": _per_run(lost, runs), "latency_ms": latency}
            if late := arrived.latencies.total() - arrived.in_time:
                summary["in_time"] = (sent - lost - late) / runs / len(self._trace)
        if conditions.link is not None:
            summary |= {
                "transmitted_bytes": _per_run(self._bytes, runs),
                "wasted_bytes": _per_run(self._wasted_bytes, runs),
                "throughput": 8 * SECOND * self._bytes / (self._time or 1),
            }
        if self._dips is not None:
            summary["given_up_in_dips"] = _per_run(self._dips.given_up, runs)
        if self._setup.with_flows:
            summary["flows"] = {flow: self._flow(flow, runs) for flow in sorted(self._flows)}
        if self._timeline is not None:
            summary["delay_percentiles"] = percentiles(delays, _PERCENTS)
            if conditions.is_timed:
                summary["latency_ms_percentiles"] = _latency_percentiles(arrived)
            summary["curve"], summary["over_time"] = (
                self._timeline.gain(runs),
                self._timeline.result(runs),
            )
            for flow, steps in summary["over_time"]["flows"].items():
                steps["percentiles"] = (
                    _latency_percentiles(self._arrivals.flows[flow])
                    if conditions.is_timed
                    else percentiles(self._delays.flows.get(flow, {}), _PERCENTS)
                )
        return summary

    def _flow(self, flow: str, runs: int) -> dict[str, Any]:
        sums, lost = self._flows[flow], self._lost[flow]
        result: dict[str, Any] = {key: _per_run(value, runs) for key, value in sums.items()}
        result["loss"] = max(0.0, 1 - sums["gain"] / sums["weight"])
        result["delivered"] = (sums["transmitted"] - lost) / sums["packets"]
        if not self._conditions.is_timed:
            delays = spread(self._delays.flows.get(flow, {}))
            return result | {"in_time": result["delivered"], "delay_slots": delays}
        arrived = self._arrivals.flows[flow].result(sums["packets"])
        return result | {
            "lost": _per_run(lost, runs),
            "latency_ms": arrived["latency_ms"],
            "in_time": arrived["in_time"],
        }

    def _guarantee(self, scheduler: Scheduler) -> float | None:
        kind = self._kind
        if self._dropped["overflow"] or not self._proofs_apply:
            return None
        if self._n is not None:
            return ratio_for(min(kind.bounded or 1, kind.weights or 1))
        return min((g.ratio for g in scheduler.guarantees if g.inputs.includes(kind)), default=None)


def _latency_percentiles(arrived: FlowArrivals) -> list[float | None]:
    return [value and value / 1000 for value in percentiles(arrived.latencies, _PERCENTS)]


def _per_run(total: float, runs: int) -> float:
    return total // runs if isinstance(total, int) and not total % runs else total / runs
