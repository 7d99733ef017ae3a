"""The scheduler protocol: one method that a rule must have, and a few that it may."""

from collections.abc import Mapping, Sequence
from math import fsum, isclose
from random import Random
from typing import Any

from switchd.core.buffer import Buffer
from switchd.core.errors import SchedulerError, quote
from switchd.core.guarantee import Guarantee
from switchd.core.packet import Packet

Choice = Packet | None | Mapping[Packet, float] | Mapping[Packet | None, float]


class Scheduler:
    """A rule for which pending packet to send. Options are the keyword arguments of `__init__`."""

    guarantees: Sequence[Guarantee] = ()
    other_guarantees: Sequence[str] = ()  # Options under which it has others, as they are written.
    source = ""  # Whose rule it is.
    reconstructed = False  # Written down without the published text at hand.
    needs_deadlines = True  # False if the order of deadlines is all that it uses.

    def __init_subclass__(cls, **options: Any) -> None:
        """A class with its own `choose` is a new rule: its parent's draw and proofs are not its."""
        super().__init_subclass__(**options)
        if "choose" in vars(cls):
            for name in {"draw", "guarantees", "other_guarantees"} - vars(cls).keys():
                setattr(cls, name, getattr(Scheduler, name))

    def choose(self, buffer: Buffer) -> Choice:
        """A pending packet, None to send nothing, or a mapping of those to probabilities.

        This must change nothing: it is also called just to look. The buffer is never empty.
        """
        raise NotImplementedError("a scheduler needs a method choose(self, buffer)")

    def draw(self, buffer: Buffer, random: Random) -> Packet | None:
        """Draw from `choose`. Override this if a draw is cheaper than listing the choices."""
        choice = self.choose(buffer)
        if choice is None or isinstance(choice, Packet):
            return choice
        odds = distribution(choice, buffer)
        return random.choices(list(odds), list(odds.values()))[0]

    def admitted(self, packet: Packet) -> None:
        """The packet is now pending. A scheduler that takes over a port hears of all of them."""

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        """The packet, still in the buffer, is about to be sent; None if the slot stays idle."""

    def dropped(self, packet: Packet) -> None:
        """A pending packet has left unsent."""


def distribution(choice: Any, buffer: Buffer) -> dict[Packet | None, float]:
    """Any answer of `choose` as positive probabilities. Nonsense raises SchedulerError."""
    odds = choice.items() if isinstance(choice, Mapping) else [(choice, 1.0)]
    for packet, probability in odds:
        if packet is not None and packet not in buffer:
            raise SchedulerError(f"it chose {quote(packet)}, which is not a pending packet")
        if not probability >= 0:
            raise SchedulerError(f"it gave the probability {quote(probability)}")
    total = fsum(probability for _, probability in odds)
    if not isclose(total, 1.0, rel_tol=1e-6):
        raise SchedulerError(f"its probabilities add up to {total:g}, not to 1")
    return {packet: float(probability) for packet, probability in odds if probability > 0}
