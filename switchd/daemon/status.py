"""The port's state as documents: `/v1/port`, and the scheduler's present choices."""

from typing import Any

from switchd.core.books import totals
from switchd.core.packet import Packet
from switchd.daemon.switch import Switch
from switchd.version import __version__


def port_status(switch: Switch) -> dict[str, Any]:
    settings, port, rate = switch.settings, switch.port, switch.clock.timetable.rate
    return {
        "name": settings.name,
        "version": __version__,
        "slot": port.slot,
        "scheduler": switch.scheduler_spec,
        "scheduler_error": switch.scheduler_error,
        "seed": settings.seed,
        "rate": int(rate) if rate.is_integer() else rate,
        "clock": settings.clock,
        "paused": switch.clock.paused,
        "link": settings.link and settings.link.name,
        "capacity": settings.capacity,
        "overflow": settings.overflow,
        **totals(port),
        "pending": port.pending.as_dict(),
        **switch.yardsticks.status(port.transmitted.weight),
        "rejected": switch.rejected,
        "flows": {flow: totals(page) for flow, page in port.flows.items()},
    }


def pending_fields(packet: Packet, slot: int) -> dict[str, Any]:
    deadline = packet.expires - slot
    return {"id": packet.id, "weight": packet.weight, "deadline": deadline, "flow": packet.flow}


def decision(switch: Switch) -> dict[str, Any]:
    slot, odds = switch.port.slot, switch.port.decision()
    choices = [pending_fields(x, slot) | {"probability": p} for x, p in odds.items() if x]
    return {"slot": slot, "choices": choices, "idle_probability": odds.get(None, 0 if odds else 1)}
