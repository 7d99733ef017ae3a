"""Prometheus metrics, read off plain numbers when the port is scraped."""

from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from switchd.core.packet import DEFAULT_FLOW
from switchd.daemon.engine.backlog import FlowBacklog
from switchd.daemon.engine.engine import Engine
from switchd.daemon.engine.histogram import Histogram
from switchd.daemon.engine.progress import Progress
from switchd.daemon.observers.status import link_status
from switchd.version import __version__


class _OneFamily(Collector):
    def __init__(self, family: Metric) -> None:
        self._family = family

    def collect(self) -> list[Metric]:
        return [self._family]


async def exposition(families: Iterable[Metric], give_way: Callable[[], Awaitable[None]]) -> bytes:
    """Return the text of a scrape. All numbers are read at once, and written out in turns."""
    parts = []
    for family in [*families, *ProcessCollector(registry=None).collect()]:
        parts.append(generate_latest(_OneFamily(family)))
        await give_way()
    return b"".join(parts)


def with_way_back(out: Iterable[Metric], back: Iterable[Metric]) -> Iterable[Metric]:
    """Join the families of both directions. Only the way back's series get a label for that."""
    families = {family.name: family for family in out}
    for family in back:
        labelled = [s._replace(labels=s.labels | {"direction": "back"}) for s in family.samples]
        family.samples = []
        families.setdefault(family.name, family).samples += labelled
    return families.values()


def gauge(name: str, help: str, value: float) -> Metric:
    return GaugeMetricFamily(f"switchd_{name}", help, float(value))


def gauges(name: str, help: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"switchd_{name}", help, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def info(name: str, help: str, labels: Mapping[str, str]) -> Metric:
    family = GaugeMetricFamily(f"switchd_{name}", help, labels=list(labels))
    family.add_metric(list(labels.values()), 1)
    return family


def counter(name: str, help: str, value: float) -> Metric:
    return CounterMetricFamily(f"switchd_{name}", help, value)


def counters(name: str, help: str, labels: str, values: Mapping[Any, float]) -> Metric:
    """Make a labelled counter. With several `labels`, parted by spaces, the keys are tuples."""
    family = CounterMetricFamily(f"switchd_{name}", help, labels=labels.split())
    for key, value in values.items():
        family.add_metric(key if isinstance(key, tuple) else [key], value)
    return family


def histogram(name: str, help: str, counted: Histogram, unit: float = 1) -> Metric:
    bounds = [*(str(float(f"{bound * unit:.12g}")) for bound in counted.bounds), "+Inf"]
    buckets = list(zip(bounds, accumulate(counted.counts), strict=True))
    return HistogramMetricFamily(f"switchd_{name}", help, buckets, counted.total * unit)


def engine_metrics(engine: Engine) -> Iterator[Metric]:
    yield from _books(engine)
    yield from _waits(engine)
    yield from _port(engine)
    yield from _link(engine)
    yield from _shadows(engine)


def _books(engine: Engine) -> Iterator[Metric]:
    # Series that exist before any traffic let rate() see the first burst.
    port, lost = engine.port, engine.run.delivery.lost
    flows = {flow: port.flows[flow] for flow in (DEFAULT_FLOW, *port.flows)}
    can_lose = bool(lost) or not engine.run.delivery.driver.is_direct
    for unit in engine.link.model.units:
        noun = unit.capitalize()
        values = {
            flow: getattr(lost.get(flow), unit, 0)
            for flow in (flows if can_lose else [DEFAULT_FLOW])
        }
        yield counters(f"{unit}_lost", f"{noun} transmitted, and lost on the wire.", "flow", values)
        for column in ("received", "transmitted"):
            values = {f: getattr(getattr(books, column), unit) for f, books in flows.items()}
            yield counters(f"{unit}_{column}", f"{noun} {column}.", "flow", values)
        dropped = {
            (flow, reason): getattr(tally, unit)
            for flow, books in flows.items()
            for reason, tally in books.dropped.items()
        }
        yield counters(f"{unit}_dropped", f"{noun} dropped.", "flow reason", dropped)


def scenario_metrics(progress: Progress) -> Iterator[Metric]:
    status = progress.status()
    yield gauge("scenario_phase", "The scenario's present phase, from 1.", status["phase"])
    yield gauge("scenario_phases", "The number of its phases.", status["phases"])


def _waits(engine: Engine) -> Iterator[Metric]:
    flows = {DEFAULT_FLOW: FlowBacklog()} | engine.run.backlogs.by_flow()
    waits = {flow: engine.run.slots_waited.get(flow, 0) for flow in flows}
    yield counters("wait_slots", "Slots that sent packets waited, in all.", "flow", waits)
    packets = {flow: backlog.packets for flow, backlog in flows.items()}
    yield gauges("backlog_packets", "Pending, or not yet taken by the uplink.", "flow", packets)
    ages = {flow: backlog.oldest_seconds for flow, backlog in flows.items()}
    yield gauges("backlog_oldest_age_seconds", "Since the oldest of those arrived.", "flow", ages)
    losses = {flow: backlog.undelivered for flow, backlog in flows.items()}
    yield counters("packets_undelivered", "Sent, and never taken by the uplink.", "flow", losses)


def _port(engine: Engine) -> Iterator[Metric]:
    run, port, settings, clock = engine.run, engine.port, engine.settings, engine.clock
    about = {"name": settings.name, "scheduler": engine.scheduler_spec, "version": __version__}
    yield info("info", "What is running.", about)
    pending = port.pending
    yield gauge("buffer_packets", "Packets pending.", pending.packets)
    yield gauge("buffer_weight", "Weight pending.", pending.weight)
    yield gauge("buffer_capacity_packets", "Packets that the buffer holds.", settings.capacity)
    yield gauge("buffer_payload_bytes", "Payload pending.", run.payload_bytes)
    yield counter("slots", "Slots played, idle ones included.", port.slot)
    yield gauge("slot_rate_hertz", "Slots a second that are set.", clock.timetable.rate)
    yield gauge("clock_running", "0 while the clock is paused or manual.", clock.running)
    yield histogram("packet_delay_slots", "Slots that a sent packet waited.", run.delay)
    yield histogram("slot_lateness_seconds", "How late busy slots ran.", run.lateness)
    yield counter("packets_marked", "Packets sent with ECN's congestion mark.", run.marked)
    yield counter("scheduler_failures", "Schedulers replaced.", run.scheduler_failures)


def _link(engine: Engine) -> Iterator[Metric]:
    run, port, link = engine.run, engine.port, link_status(engine)
    yield gauge("link_up", "0 while the link is down.", link["up"])
    yield gauge("link_delay_seconds", "The delay after the port.", link["delay_ms"] / 1000)
    yield gauge("link_jitter_seconds", "How much that varies.", link["jitter_ms"] / 1000)
    yield gauge("link_loss_ratio", "The chance of loss after the port.", link["loss"])
    yield gauge("link_loss_burst_packets", "The mean run of losses, if set.", link["loss_burst"])
    for name in ("duplicate", "reorder", "corrupt"):
        yield gauge(f"link_{name}_ratio", f"The share of packets to {name}.", link[name])
    for how, count in run.delivery.altered().items():
        yield counter(f"wire_packets_{how}", f"Packets {how} on the wire.", count)
    yield gauge("wire_packets", "Packets on their way to the far end.", len(run.delivery.wire))
    if not engine.link.model.counts_bytes:
        return
    # In bytes, as Prometheus names want. A panel multiplies by 8.
    yield gauge("link_bytes_per_second", "The bandwidth now.", link["bandwidth_now"] / 8)
    yield counter("link_bytes_offered", "Bytes that the link could carry.", link["offered_bytes"])
    yield counter("link_bytes_wasted", "Bytes sent of packets then dropped.", link["wasted_bytes"])
    yield gauge("buffer_bytes", "The size of all pending packets.", port.pending.bytes or 0)
    yield histogram(
        "packet_delay_seconds",
        "How long a sent packet was in the port.",
        run.delay,
        port.slot_seconds,
    )


def _shadows(engine: Engine) -> Iterator[Metric]:
    status = engine.run.shadows.status(engine.port)
    if optimum := status["optimum"]:
        yield counter(
            "optimum_weight", "The most that could be sent, or a bound on it.", optimum["weight"]
        )
        yield gauge("optimum_exact", "0 while that is only a bound.", optimum["exact"])
        yield info("optimum_info", "Which kind of figure that is.", {"kind": optimum["kind"]})
    shadows = status["shadows"].items()
    for unit in engine.link.model.units:
        sent = {spec: shadow["transmitted"][unit] for spec, shadow in shadows}
        yield counters(f"shadow_{unit}_transmitted", "Sent by a shadow.", "scheduler", sent)
    failed = sum(shadow["error"] is not None for _, shadow in shadows)
    yield gauge("shadows_failed", "Shadows that failed and go on as Mix-R.", failed)
