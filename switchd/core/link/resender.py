"""Decides which pieces a port must send again, on a link that is carried by TCP."""

from collections.abc import Callable
from typing import Any

from switchd.core.link.effects import Corrupt, Crossing, Loss
from switchd.core.link.wire import Wire
from switchd.core.packet import Packet


class Resender:
    """Draws which pieces are lost or damaged, at a wire's rates.

    It has generators of its own, so that a shadow can have one too.
    `rounds` is how often the unluckiest piece of the packet last transmitted was lost.
    """

    def __init__(self, wire: Wire[Any], start_of: Callable[[int], int], seed: int) -> None:
        self.rounds = self.bytes = 0  # `bytes` counts all that was sent in vain.
        self.before_draw: Callable[[int], None] = lambda slot: None  # May update the wire.
        self._wire, self._start_of = wire, start_of
        self._stages = {"loss": Loss(f"resend/{seed}"), "corrupt": Corrupt(f"damage/{seed}")}
        # By packet: the losses of its present piece, and the most of any of its pieces.
        self._losses: dict[int, tuple[int, int]] = {}

    def is_lost(self, part: Packet, slot: int) -> bool:
        """Draw whether the piece that ended in this slot must go again."""
        self.before_draw(slot)
        loss = self._wire.settings_at(self._start_of(slot + 1))[1]
        values, crossing = {**self._wire.effects, "loss": loss}, Crossing()
        for name, stage in self._stages.items():
            if values[name]:
                stage.apply(crossing, values)
        losses, most = self._losses.get(part.whole.number, (0, 0))
        losses = 0 if crossing.is_intact else losses + 1
        if losses or most:
            self._losses[part.whole.number] = losses, max(most, losses)
        if losses:
            self.bytes += part.piece
        return losses > 0

    def forget(self, packet: Packet) -> int:
        """Let go of a packet that has left the port. Returns its rounds."""
        return self._losses.pop(packet.number, (0, 0))[1]
