"""How observers and transports follow the engine. A listener must neither raise nor block."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from switchd.core.packet import DropReason, Packet


@dataclass(slots=True)
class Listeners:
    """Add a function to a list to be called. The integer is the slot."""

    admit: list[Callable[[Packet], None]] = field(default_factory=list)
    transmit: list[Callable[[Packet, int], None]] = field(default_factory=list)
    drop: list[Callable[[Packet, DropReason, int], None]] = field(default_factory=list)
    change: list[Callable[[dict[str, Any]], None]] = field(default_factory=list)
    reset: list[Callable[[], None]] = field(default_factory=list)
