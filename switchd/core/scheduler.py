"""The scheduler protocol: one method that a rule must have, and a few that it may."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import fsum, isclose
from random import Random
from typing import Any

from switchd.core.errors import SchedulerError, quote
from switchd.core.guarantee import Guarantee
from switchd.core.packet import Packet
from switchd.core.queue.buffer import Buffer


@dataclass(frozen=True, slots=True)
class Drop:
    """A choice: drop this pending packet, for the reason `aqm`, and ask again."""

    packet: Packet


@dataclass(frozen=True, slots=True)
class Mark:
    """A choice: send this packet with ECN's congestion mark, or drop it if it cannot carry one."""

    packet: Packet


Pick = Packet | Drop | Mark | None
Choice = Pick | Mapping[Packet, float] | Mapping[Packet | None, float] | Mapping[Pick, float]


class Scheduler:
    """A rule for which pending packet to send. Options are the keyword arguments of `__init__`."""

    guarantees: Sequence[Guarantee] = ()
    other_guarantees: Sequence[str] = ()  # Options under which it has others, as they are written.
    source = ""  # Whose rule it is.
    reconstructed = False  # Written down without the published text at hand.
    needs_deadlines = True  # False if the order of deadlines is all that it uses.
    on_bytes = True  # False if it counts on every packet taking one slot.
    drops = False  # True if it may choose a `Drop`.
    marks = False  # True if it may choose a `Mark`.
    holds_back = False  # True if a far denser packet can wait long behind others.
    # Set by a rule that always sends the rest of a lone packet, and keeps no count of its pieces:
    # the random numbers that such a pick draws. It does not hold for subclasses.
    _draws_alone: int | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """Keep a class with its own `choose` from inheriting its parent's draw and guarantees."""
        super().__init_subclass__(**options)
        if "choose" in vars(cls):
            for name in {"draw", "guarantees", "other_guarantees", "holds_back"} - vars(cls).keys():
                setattr(cls, name, getattr(Scheduler, name))

    def choose(self, buffer: Buffer) -> Choice:
        """Return a pending packet, None to idle, a `Drop`, a `Mark`, or a mapping to chances.

        This must change nothing: it is also called just to look. The buffer is never empty.
        """
        raise NotImplementedError("a scheduler needs a method choose(self, buffer)")

    def draw(self, buffer: Buffer, random: Random) -> Pick:
        """Draw from `choose`. Override this if a draw is cheaper than listing the choices."""
        choice = self.choose(buffer)
        if choice is None or isinstance(choice, (Packet, Drop, Mark)):
            return choice
        odds = distribution(choice, buffer)
        picks: list[Pick] = list(odds)
        return random.choices(picks, list(odds.values()))[0]

    def admitted(self, packet: Packet) -> None:
        """Note a packet that is now pending. A scheduler that takes over hears of all of them."""

    def decided(self, buffer: Buffer, packet: Packet | None) -> None:
        """Note the packet that is about to leave the buffer; None if the slot stays idle."""

    def resumed(self, rest: Packet) -> None:
        """Note that a piece of the packet last decided has gone, and this rest is pending."""
        self.admitted(rest)

    def dropped(self, packet: Packet) -> None:
        """Note that a pending packet has left the buffer unsent."""

    def _prepare_pick(self, buffer: Buffer) -> bool:
        """Do a little of the work that the next pick would do at once. True if more is left."""
        return False


def hook(scheduler: Scheduler, name: str) -> Callable[..., None] | None:
    """Return a scheduler's method, or None if it is the base class's, which does nothing."""
    method: Callable[..., None] = getattr(scheduler, name)
    return None if getattr(method, "__func__", None) is getattr(Scheduler, name) else method


def distribution(choice: Any, buffer: Buffer) -> dict[Any, float]:
    """Turn any answer of `choose` into positive probabilities, or raise SchedulerError."""
    odds = choice.items() if isinstance(choice, Mapping) else [(choice, 1.0)]
    for pick, probability in odds:
        packet = pick.packet if isinstance(pick, (Drop, Mark)) else pick
        if pick is not None and packet not in buffer:
            raise SchedulerError(f"it chose {quote(packet)}, which is not a pending packet")
        if not probability >= 0:
            raise SchedulerError(f"it gave the probability {quote(probability)}")
    total = fsum(probability for _, probability in odds)
    if not isclose(total, 1.0, rel_tol=1e-6):
        raise SchedulerError(f"its probabilities add up to {total:g}, not to 1")
    return {packet: float(probability) for packet, probability in odds if probability > 0}
