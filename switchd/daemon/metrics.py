"""Prometheus metrics, read off the port's plain numbers when it is scraped."""

from collections.abc import Iterator, Mapping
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
from switchd.daemon.histogram import Histogram
from switchd.daemon.mqtt.bridge import Bridge
from switchd.daemon.parts import Parts
from switchd.version import __version__


def create_registry(parts: Parts) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_PortCollector(parts))
    ProcessCollector(registry=registry)
    return registry


def _gauge(name: str, help: str, value: float) -> Metric:
    return GaugeMetricFamily(f"switchd_{name}", help, float(value))


def _counter(name: str, help: str, value: float) -> Metric:
    return CounterMetricFamily(f"switchd_{name}", help, value)


def _counters(name: str, help: str, label: str, values: Mapping[Any, float]) -> Metric:
    family = CounterMetricFamily(f"switchd_{name}", help, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _histogram(name: str, help: str, histogram: Histogram) -> Metric:
    bounds = [*(str(float(bound)) for bound in histogram.bounds), "+Inf"]
    buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
    return HistogramMetricFamily(f"switchd_{name}", help, buckets, histogram.total)


class _PortCollector(Collector):
    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    def collect(self) -> Iterator[Metric]:
        yield from self._books()
        yield from self._port()
        yield from self._yardsticks()
        yield from _mqtt(self._parts.bridge)
        if (recorder := self._parts.recorder) is not None:
            yield _gauge("recording_active", "0 once the recording has failed.", not recorder.error)
            yield _counter("recording_lines_written", "Lines in the recording.", recorder.written)
            yield _gauge("recording_lines_lost", "Lines missing from it.", recorder.lost)

    def _books(self) -> Iterator[Metric]:
        # Series that exist before any traffic let rate() see the first burst.
        flows = {DEFAULT_FLOW: FlowBooks(), **self._parts.switch.port.flows}
        for unit, noun in (("packets", "Packets"), ("weight", "Weight")):
            for column in ("received", "transmitted"):
                values = {f: getattr(getattr(page, column), unit) for f, page in flows.items()}
                yield _counters(f"{unit}_{column}", f"{noun} {column}.", "flow", values)
            dropped = CounterMetricFamily(
                f"switchd_{unit}_dropped", f"{noun} dropped.", labels=["flow", "reason"]
            )
            for flow, page in flows.items():
                for reason, tally in page.dropped.items():
                    dropped.add_metric([flow, reason], getattr(tally, unit))
            yield dropped

    def _port(self) -> Iterator[Metric]:
        switch, events = self._parts.switch, self._parts.events
        port, settings, clock = switch.port, switch.settings, switch.clock
        about = {"name": settings.name, "scheduler": switch.scheduler_spec, "version": __version__}
        info = GaugeMetricFamily("switchd_info", "What is running.", labels=list(about))
        info.add_metric(list(about.values()), 1)
        yield info
        yield _counters("messages_rejected", "Messages refused whole.", "ingress", switch.rejected)
        yield _gauge("buffer_packets", "Packets pending.", len(port.buffer))
        yield _gauge("buffer_weight", "Weight pending.", port.buffer.weight())
        yield _gauge("buffer_capacity_packets", "Packets that the buffer holds.", settings.capacity)
        yield _gauge("buffer_payload_bytes", "Payload pending.", switch.ledger.payload_bytes)
        yield _counter("slots", "Slots played, idle ones included.", port.slot)
        yield _gauge("slot_rate_hertz", "Slots a second that are set.", clock.timetable.rate)
        yield _gauge("clock_running", "0 while the clock is paused or manual.", clock.running)
        yield _histogram("packet_delay_slots", "Slots that a sent packet waited.", switch.delay)
        yield _histogram("slot_lateness_seconds", "How late busy slots ran.", switch.lateness)
        yield _counter("scheduler_failures", "Schedulers replaced.", switch.scheduler_failures)
        yield _gauge("event_readers", "Open event streams.", len(events.readers))
        yield _counter("events_missed", "Events that slow readers missed.", events.missed)

    def _yardsticks(self) -> Iterator[Metric]:
        switch = self._parts.switch
        status = switch.yardsticks.status(switch.port.transmitted.weight)
        if optimum := status["optimum"]:
            yield _counter("optimum_weight", "The most that could be sent.", optimum["weight"])
            yield _gauge("optimum_exact", "0 once it is only a lower bound.", optimum["exact"])
        shadows = status["shadows"].items()
        for unit in ("packets", "weight"):
            sent = {spec: shadow["transmitted"][unit] for spec, shadow in shadows}
            yield _counters(f"shadow_{unit}_transmitted", "Sent by a shadow.", "scheduler", sent)
        failed = sum(shadow["error"] is not None for _, shadow in shadows)
        yield _gauge("shadows_failed", "Shadows that failed and go on as Mix-R.", failed)


def _mqtt(bridge: Bridge | None) -> Iterator[Metric]:
    yield _gauge("mqtt_enabled", "0 if MQTT is off.", bridge is not None)
    yield _gauge("mqtt_connected", "1 while subscribed.", bridge is not None and bridge.connected)
    if bridge is None:
        return
    outbox, skipped = bridge.outbox, bridge.inbox.skipped
    yield _counter("mqtt_connections", "Connections made to the broker.", bridge.connections)
    yield _counters("mqtt_messages_skipped", "Messages not for this port.", "reason", skipped)
    yield _counter("mqtt_packets_delivered", "Sent packets the broker took.", outbox.delivered)
    yield _gauge("mqtt_packets_waiting", "Sent packets not yet taken.", outbox.waiting)
    yield _counters(
        "mqtt_packets_undelivered", "Sent packets lost on the way.", "reason", outbox.undelivered
    )
    yield _counter("mqtt_notices_lost", "Notices that were not published.", outbox.notices_lost)
