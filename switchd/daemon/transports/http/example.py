"""The live page's example. It plays on a port of its own, so the real one cannot affect it."""

import time
from random import getrandbits
from typing import Any

from switchd.core.link.timetable import Steady
from switchd.daemon.engine.clock import Clock
from switchd.daemon.engine.player import Player
from switchd.daemon.observers.monitor import Monitor
from switchd.daemon.observers.page_state import PageState
from switchd.daemon.settings import Settings
from switchd.protocol.packets import Offer

# Weight and deadline. Three of them form a chain, and at most three can be sent.
PACKETS = {"a": (4, 1), "b": (2, 2), "c": (6, 3), "d": (8, 2), "e": (10, 3)}


async def play_example(scheduler: str) -> list[dict[str, Any]]:
    """Return what the page is to show before the first slot, and after each one."""
    options = {"scheduler": scheduler, "shadow": ["fifo", "edf"], "seed": getrandbits(32)}
    settings = Settings.model_validate(options)
    player = Player(Clock(Steady(settings.rate), time.monotonic_ns, manual=True), settings)
    engine, state = player.links.out, PageState(Monitor(player.links))
    offers = [Offer(weight, deadline, id=id) for id, (weight, deadline) in PACKETS.items()]
    engine.admission.admit_offers(offers, "example")
    frames = [state.document()]
    while engine.port.pending_packets:
        await player.step(1)
        frames.append(state.document())
    return frames
