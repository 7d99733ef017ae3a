"""The port's state as documents: `/v1/port`, and the scheduler's present choices."""

from typing import Any

from switchd.core.books import totals
from switchd.core.packet import Packet
from switchd.daemon.engine.engine import Engine
from switchd.version import __version__


def port_status(engine: Engine) -> dict[str, Any]:
    settings, port, rate = engine.settings, engine.port, engine.clock.timetable.rate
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
        "capacity": settings.capacity,
        "overflow": settings.overflow,
        **totals(port),
        "pending": port.pending.as_dict(),
        **engine.run.shadows.status(port.transmitted.weight),
        "flows": {flow: totals(page) for flow, page in port.flows.items()},
    }


def pending_fields(packet: Packet, slot: int) -> dict[str, Any]:
    deadline = packet.expires - slot
    return {"id": packet.id, "weight": packet.weight, "deadline": deadline, "flow": packet.flow}


def decision(engine: Engine) -> dict[str, Any]:
    slot, odds = engine.port.slot, engine.port.decision()
    choices = [pending_fields(x, slot) | {"probability": p} for x, p in odds.items() if x]
    return {"slot": slot, "choices": choices, "idle_probability": odds.get(None, 0 if odds else 1)}
