"""All that the live page shows, as of one moment: `/v1/port`, and what only the page needs."""

from functools import partial
from secrets import token_hex
from typing import Any

from switchd.core.link.timetable import MILLISECOND
from switchd.daemon.engine.engine import Engine
from switchd.daemon.observers.buffer_view import buffer_view
from switchd.daemon.observers.monitor import Monitor


class PageState:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._engines = monitor.links.out, monitor.links.back
        self._start_run()
        monitor.engine.on.reset.append(self._start_run)
        for way, engine in enumerate(self._engines):
            engine.on.change.append(partial(self._changed, way))

    def document(self, buffer_of_way_back: bool = False) -> dict[str, Any]:
        """Describe each direction that is a port in use, and the buffer of one of them."""
        out = self._monitor.status()
        back = out.pop("back")
        has_replies = any(out.get(transport) for transport in ("tcp", "udp", "tun"))
        ways = [out, back] if back is not None and has_replies else [out]
        for way, status in enumerate(ways):
            status["schedulers_used"] = self._schedulers[way]
            _add_to_flows(status["flows"], self._engines[way])
        shown = len(ways) - 1 if buffer_of_way_back else 0
        engine = self._engines[shown]
        buffer = buffer_view(engine.run)
        for choice in buffer["choices"]:
            packet = engine.run.index.pending.get(choice["id"])
            choice["urgent"] = packet is not None and packet.urgent
        return {
            "run": self._run,
            "time_ms": engine.clock.start_time(engine.port.slot) / MILLISECOND,
            "ways": ways,
            "shown": shown,
            "buffer": buffer,
            "phase_left_ms": self._phase_left_ms(),
        }

    def _start_run(self) -> None:
        self._run = token_hex(8)  # Lets the page notice a reset, and also a restart.
        # For each direction, the schedulers that produced its totals. The live one is last.
        self._schedulers = [[engine.scheduler_spec] for engine in self._engines]

    def _changed(self, way: int, change: dict[str, Any]) -> None:
        if (spec := change.get("scheduler")) is not None:
            port = self._engines[way].port
            has_acted = port.received.packets > port.pending_packets or port.sending
            earlier = self._schedulers[way] if has_acted else []
            self._schedulers[way] = [*(each for each in earlier if each != spec), spec][-5:]

    def _phase_left_ms(self) -> float | None:
        progress, engine = self._monitor.links.progress, self._monitor.engine
        if progress is None or (slot := progress.next_slot()) is None:
            return None
        start_of = engine.clock.start_time
        return (start_of(slot) - start_of(engine.port.slot)) / MILLISECOND


def _add_to_flows(flows: dict[str, Any], engine: Engine) -> None:
    run = engine.run
    for flow, backlog in run.backlogs.by_flow().items():
        arrivals = run.delivery.arrivals.flows.get(flow)
        flows[flow] |= {
            "lost_anywhere": backlog.lost,
            "late": 0 if arrivals is None else arrivals.latencies.total() - arrivals.in_time,
            "slots_waited": run.slots_waited.get(flow, 0),
        }
