"""All that can be asked about a running port, gathered from the engine and from each reporter."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, ClassVar

from prometheus_client.core import Metric

from switchd.daemon.engine.engine import Engine
from switchd.daemon.engine.links import Links
from switchd.daemon.observers.events import EventHub
from switchd.daemon.observers.metrics import (
    counter,
    counters,
    engine_metrics,
    gauge,
    scenario_metrics,
    with_way_back,
)
from switchd.daemon.observers.status import port_status


class Reporter:
    """A transport or an observer that has something to tell about itself."""

    status_types: ClassVar[Mapping[str, Any]] = {}  # Of the keys of `status`, for the API's schema.

    def status(self) -> dict[str, Any]:
        """Return keys to add to `/v1/port`."""
        return {}

    def metrics(self) -> Iterator[Metric]:
        return iter(())

    def why_not_ready(self) -> str | None:
        return None

    def reset_connections(self) -> int:
        """Reset the connections that it carries across the link. Returns their number."""
        return 0

    def closing_notes(self) -> list[str]:
        """Return lines to print below the totals when the daemon ends."""
        return []

    def closing_warnings(self) -> list[str]:
        return []


class Monitor:
    def __init__(self, links: Links) -> None:
        self.links, self.engine = links, (engine := links.out)
        self.back_reporters: list[Reporter] = []  # These report only on the way back.
        self.events = EventHub(engine)
        self.reporters: list[Reporter] = []
        self.failure: BaseException | None = None  # Of a task that the port cannot do without.

    def status(self) -> dict[str, Any]:
        links = self.links
        back = None if links.back.link.is_free else _status(links.back, self.back_reporters)
        scenario = links.progress and links.progress.status()
        both = {"profile": links.profile, "scenario": scenario, "back": back}
        return _status(self.engine, self.reporters) | both

    def metrics(self) -> Iterable[Metric]:
        if self.links.back.link.is_free:
            return self._metrics_out()
        back = chain(engine_metrics(self.links.back), *(r.metrics() for r in self.back_reporters))
        return with_way_back(self._metrics_out(), back)

    def _metrics_out(self) -> Iterator[Metric]:
        yield from engine_metrics(self.engine)
        if self.links.progress is not None:
            yield from scenario_metrics(self.links.progress)
        yield counters(
            "messages_rejected", "Messages refused whole.", "ingress", self.engine.rejected
        )
        yield gauge("event_readers", "Open event streams.", len(self.events.readers))
        yield counter("events_missed", "Events that slow readers missed.", self.events.missed)
        for reporter in self.reporters:
            yield from reporter.metrics()

    def why_not_ready(self) -> str | None:
        return next(filter(None, (reporter.why_not_ready() for reporter in self.reporters)), None)


def _status(engine: Engine, reporters: list[Reporter]) -> dict[str, Any]:
    status = port_status(engine) | {"rejected": engine.rejected}
    for reporter in reporters:
        status |= reporter.status()
    return status
