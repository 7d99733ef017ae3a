"""Prometheus metrics, read off plain numbers when the port is scraped."""

from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from switchd.core.books import FlowBooks
from switchd.core.packet import DEFAULT_FLOW
from switchd.daemon.engine.engine import Engine
from switchd.daemon.engine.histogram import Histogram
from switchd.version import __version__


def create_registry(metrics: Callable[[], Iterator[Metric]]) -> CollectorRegistry:
    class Port(Collector):
        def collect(self) -> Iterator[Metric]:
            return metrics()

    registry = CollectorRegistry()
    registry.register(Port())
    ProcessCollector(registry=registry)
    return registry


def gauge(name: str, help: str, value: float) -> Metric:
    return GaugeMetricFamily(f"switchd_{name}", help, float(value))


def counter(name: str, help: str, value: float) -> Metric:
    return CounterMetricFamily(f"switchd_{name}", help, value)


def counters(name: str, help: str, labels: str, values: Mapping[Any, float]) -> Metric:
    """With several `labels`, parted by spaces, the keys of `values` are tuples."""
    family = CounterMetricFamily(f"switchd_{name}", help, labels=labels.split())
    for key, value in values.items():
        family.add_metric(key if isinstance(key, tuple) else [key], value)
    return family


def histogram(name: str, help: str, counted: Histogram) -> Metric:
    bounds = [*(str(float(bound)) for bound in counted.bounds), "+Inf"]
    buckets = list(zip(bounds, accumulate(counted.counts), strict=True))
    return HistogramMetricFamily(f"switchd_{name}", help, buckets, counted.total)


def engine_metrics(engine: Engine) -> Iterator[Metric]:
    yield from _books(engine)
    yield from _port(engine)
    yield from _shadows(engine)


def _books(engine: Engine) -> Iterator[Metric]:
    # Series that exist before any traffic let rate() see the first burst.
    flows = {DEFAULT_FLOW: FlowBooks(), **engine.port.flows}
    for unit in ("packets", "weight"):
        noun = unit.capitalize()
        for column in ("received", "transmitted"):
            values = {f: getattr(getattr(books, column), unit) for f, books in flows.items()}
            yield counters(f"{unit}_{column}", f"{noun} {column}.", "flow", values)
        dropped = {
            (flow, reason): getattr(tally, unit)
            for flow, books in flows.items()
            for reason, tally in books.dropped.items()
        }
        yield counters(f"{unit}_dropped", f"{noun} dropped.", "flow reason", dropped)


def _port(engine: Engine) -> Iterator[Metric]:
    run, port, settings, clock = engine.run, engine.port, engine.settings, engine.clock
    about = {"name": settings.name, "scheduler": engine.scheduler_spec, "version": __version__}
    info = GaugeMetricFamily("switchd_info", "What is running.", labels=list(about))
    info.add_metric(list(about.values()), 1)
    yield info
    pending = port.pending
    yield gauge("buffer_packets", "Packets pending.", pending.packets)
    yield gauge("buffer_weight", "Weight pending.", pending.weight)
    yield gauge("buffer_capacity_packets", "Packets that the buffer holds.", settings.capacity)
    yield gauge("buffer_payload_bytes", "Payload pending.", run.index.payload_bytes)
    yield counter("slots", "Slots played, idle ones included.", port.slot)
    yield gauge("slot_rate_hertz", "Slots a second that are set.", clock.timetable.rate)
    yield gauge("clock_running", "0 while the clock is paused or manual.", clock.running)
    yield histogram("packet_delay_slots", "Slots that a sent packet waited.", run.delay)
    yield histogram("slot_lateness_seconds", "How late busy slots ran.", run.lateness)
    yield counter("scheduler_failures", "Schedulers replaced.", run.scheduler_failures)


def _shadows(engine: Engine) -> Iterator[Metric]:
    status = engine.run.shadows.status(engine.port.transmitted.weight)
    if optimum := status["optimum"]:
        yield counter("optimum_weight", "The most that could be sent.", optimum["weight"])
        yield gauge("optimum_exact", "0 once it is only a lower bound.", optimum["exact"])
    shadows = status["shadows"].items()
    for unit in ("packets", "weight"):
        sent = {spec: shadow["transmitted"][unit] for spec, shadow in shadows}
        yield counters(f"shadow_{unit}_transmitted", "Sent by a shadow.", "scheduler", sent)
    failed = sum(shadow["error"] is not None for _, shadow in shadows)
    yield gauge("shadows_failed", "Shadows that failed and go on as Mix-R.", failed)
