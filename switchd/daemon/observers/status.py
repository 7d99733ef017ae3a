"""The port's state as JSON: the answer of `/v1/port`, and the fields of a pending packet."""

from typing import Any

from switchd.core.link.kinds import ByteLink
from switchd.core.link.timetable import MILLISECOND
from switchd.core.packet import Packet
from switchd.core.port.books import totals
from switchd.daemon.engine.backlog import FlowBacklog
from switchd.daemon.engine.engine import Engine
from switchd.version import __version__


def port_status(engine: Engine) -> dict[str, Any]:
    settings, port, rate = engine.settings, engine.port, engine.clock.timetable.rate
    delivery, backlogs = engine.run.delivery, engine.run.backlogs.by_flow()
    return {
        "name": settings.name,
        "version": __version__,
        "slot": port.slot,
        "scheduler": engine.scheduler_spec,
        "scheduler_error": engine.run.scheduler_error,
        "seed": settings.seed,
        "rate": int(rate) if rate.is_integer() else rate,
        "clock": settings.clock,
        "paused": engine.clock.paused,
        "link": settings.link and settings.link.name,
        **link_status(engine),
        "capacity": settings.capacity,
        "overflow": settings.overflow,
        **totals(port),
        "pending": port.pending.as_dict(),
        "lost": port.flows.total(delivery.lost.values()).as_dict(),
        "marked": engine.run.marked,
        "wire": {
            "in_flight": len(delivery.wire),
            "lost": delivery.lost_by_cause,
            **delivery.altered(),
        },
        **engine.run.shadows.status(port),
        "flows": {flow: _flow_status(engine, flow, backlogs[flow]) for flow in port.flows},
    }


def link_status(engine: Engine) -> dict[str, Any]:
    link, port, run, now = engine.link, engine.port, engine.run, engine.clock.time()
    delay, loss = run.delivery.wire.settings_at(now)
    is_cut = link.bandwidth is not None and link.bandwidth.is_down_at(now - run.bandwidth_since)
    status = {
        "up": port.up and not is_cut,
        "down_by": sorted(link.down_by | {"bandwidth"} if is_cut else link.down_by),
        "deadline_at": engine.settings.deadline_at,
        "delay_ms": delay / MILLISECOND,
        "jitter_ms": link.jitter / MILLISECOND,
        "loss": loss,
        **run.delivery.wire.effects,
        "bandwidth": None,
    }
    if not isinstance(model := link.model, ByteLink):
        return status
    return status | {
        "bandwidth": model.bandwidth.rate,
        "bandwidth_file": link.file and link.file.name,
        "bandwidth_now": model.bandwidth.rate_at(now - run.bandwidth_since) * port.up,
        "mtu": model.mtu,
        "overhead": model.overhead,
        "carried_by": model.carried_by,
        "foresight": model.foresight,
        "size": link.default_size,
        "offered_bytes": run.offered_bytes,
        "wasted_bytes": port.wasted_bytes,
    }


def _flow_status(engine: Engine, flow: str, backlog: FlowBacklog) -> dict[str, Any]:
    port, run = engine.port, engine.run
    books, lost = port.flows[flow], run.delivery.lost.get(flow) or port.flows.total([])
    status = totals(books) | {"lost": lost.as_dict()}
    arrivals = run.delivery.arrivals.flows.get(flow)
    not_taken = backlog.not_taken
    status["arrived"] = 0 if arrivals is None else arrivals.latencies.total() - not_taken
    status["undelivered"], status["backlog"] = backlog.undelivered, backlog.packets
    status["oldest_age_ms"] = round(1000 * backlog.oldest_seconds, 3) if backlog.packets else None
    sent = books.transmitted.packets
    settled = sent - backlog.unconfirmed + sum(tally.packets for tally in books.dropped.values())
    status["delivered"] = (sent - lost.packets - not_taken) / settled if settled else None
    if engine.link.model.counts_bytes:
        slots = run.slots_waited[flow] / sent if sent else None
        status["wait_ms"] = slots and slots * port.slot_seconds * 1000
    return status


def pending_fields(packet: Packet, slot: int, counts_bytes: bool) -> dict[str, Any]:
    deadline = packet.whole.expires - slot
    fields = {"id": packet.id, "weight": packet.weight, "deadline": deadline, "flow": packet.flow}
    return fields | {"size": packet.size, "remaining": packet.remaining} if counts_bytes else fields
