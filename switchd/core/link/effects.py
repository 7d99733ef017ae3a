"""The stages of the wire. Each has its own seeded generator, so that none disturbs another.

To add an effect, write a `Stage`, and give it a line in `STAGES`.
"""

from collections.abc import Mapping
from random import Random
from typing import final

Values = Mapping[str, float]  # The wire's settings that are in force, by name. 0 is off.
MOST_DRAWS = 70_000  # For the pieces of one packet, by one stage. That is 100 MB at the usual MTU.


@final
class Crossing:
    """What the wire does to one packet. Times are in nanoseconds."""

    __slots__ = (
        *("arrival", "copies", "damage", "early", "lost_pieces", "pieces", "sequenced"),
        "transit",
    )

    def __init__(self, transit: int = 0, pieces: int = 1, sequenced: bool = False) -> None:
        self.transit = transit  # From leaving the port to arriving.
        self.pieces = pieces  # Each can be lost or damaged alone, and takes the packet with it.
        self.sequenced = sequenced  # Its protocol delivers once and in order, whatever happens.
        self.lost_pieces = 0
        self.damage: float | None = None  # Where a bit is flipped, as a share of the length.
        self.early = False  # It may skip the delay, to overtake those that are on their way.
        self.copies = 0  # They arrive straight after it.
        self.arrival: int | None = None  # None if it is lost.

    @property
    def is_intact(self) -> bool:
        return not self.lost_pieces and self.damage is None

    @property
    def is_altered(self) -> bool:
        return self.early or self.copies > 0 or self.damage is not None


class Stage:
    def __init__(self, seed: str) -> None:
        self.draw = Random(seed).random

    def apply(self, crossing: Crossing, values: Values) -> None:
        """Act on a packet. This is called while the stage's setting is above 0."""
        raise NotImplementedError

    def hits_the_rest(self, crossing: Crossing, chance: float) -> bool:
        """Draw once for all of a huge packet's pieces past `MOST_DRAWS`."""
        rest = crossing.pieces - MOST_DRAWS
        return rest > 0 and self.draw() >= (1 - chance) ** rest


class Loss(Stage):
    """Loses each piece independently, or in runs by Gilbert's model of two states."""

    _was_lost: bool | None = None  # The last piece.

    def apply(self, crossing: Crossing, values: Values) -> None:
        loss, burst = values["loss"], values["loss_burst"]
        chance = loss
        for _ in range(min(crossing.pieces, MOST_DRAWS)):
            if burst and loss < 1 and self._was_lost is not None:
                run = max(burst, shortest_burst(loss))
                chance = 1 - 1 / run if self._was_lost else loss / (1 - loss) / run
            self._was_lost = self.draw() < chance
            crossing.lost_pieces += self._was_lost
        if not crossing.lost_pieces and self.hits_the_rest(crossing, chance):
            crossing.lost_pieces = 1


class Jitter(Stage):
    def apply(self, crossing: Crossing, values: Values) -> None:
        change = round(values["jitter"] * (2 * self.draw() - 1))
        crossing.transit = max(0, crossing.transit + change)


class Corrupt(Stage):
    def apply(self, crossing: Crossing, values: Values) -> None:
        chance = values["corrupt"]
        pieces = range(min(crossing.pieces, MOST_DRAWS))
        if any(self.draw() < chance for _ in pieces) or self.hits_the_rest(crossing, chance):
            crossing.damage = self.draw()


class Reorder(Stage):
    def apply(self, crossing: Crossing, values: Values) -> None:
        crossing.early = self.draw() < values["reorder"] and not crossing.sequenced


class Duplicate(Stage):
    def apply(self, crossing: Crossing, values: Values) -> None:
        if self.draw() < values["duplicate"] and crossing.is_intact and not crossing.sequenced:
            crossing.copies = 1


# In the order in which they act. A packet that is lost meets no later stage.
STAGES: dict[str, type[Stage]] = {
    "loss": Loss,
    "jitter": Jitter,
    "corrupt": Corrupt,
    "reorder": Reorder,
    "duplicate": Duplicate,
}
# The settings beside delay, jitter and loss. They are passed around as one mapping.
EFFECTS = ("loss_burst", "duplicate", "reorder", "corrupt")
MAX_BURST = 1_000_000


def shortest_burst(loss: float) -> float:
    """Return the mean length of a run of losses if just one packet arrives between two runs."""
    return loss / (1 - loss)


def chance_of_arrival(pieces: int, loss: float, effects: Values) -> float:
    """Return the chance that none of a packet's pieces is lost or damaged."""
    after_one_arrived = loss
    if (burst := effects.get("loss_burst")) and loss < 1:
        after_one_arrived = loss / (1 - loss) / max(burst, shortest_burst(loss))
    intact = (1 - effects.get("corrupt", 0)) ** pieces
    return (1 - loss) * (1 - after_one_arrived) ** (pieces - 1) * intact


def effects_in(source: object) -> dict[str, float]:
    """Return those of the `EFFECTS` that are set as attributes of a record."""
    return {name: value for name in EFFECTS if (value := getattr(source, name)) is not None}


def flip_bit(data: bytes, place: float) -> bytes:
    """Return the data with the bit flipped that lies at this share of its length.

    The first four are spared: they are an IP packet's version, without which no device takes it.
    """
    damaged = bytearray(data)
    if damaged:
        index, bit = divmod(4 + int(place * (8 * len(data) - 4)), 8)
        damaged[index] ^= 0x80 >> bit
    return bytes(damaged)
