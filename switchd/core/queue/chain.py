"""The chain: h₁ is the heaviest packet, and hᵢ₊₁ the heaviest that is due strictly before hᵢ.

Read earliest first, the chain is the packets that outweigh everything before them: a staircase.
The *mass* of a step is 1 − (weight of the step before)/(its own weight). That is Mix-R's
probability for it while probability lasts; the lowest step has mass 1 and so takes the rest.
"Weight" here is a packet's density, which on a slot link is the same.

The chain can be as long as the buffer, so it is never listed for a draw. Each branch of the tree
knows the mass that its later half shows above its earlier half, which makes a draw O(log² n).
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import Generic, TypeVar, final

from mypy_extensions import mypyc_attr

from switchd.core.packet import Entry, precedes

E = TypeVar("E", bound=Entry)


def place_of(entry: Entry, entries: list[E]) -> int:
    """Return how many of these sorted entries come before this one."""
    low, high, expires = 0, len(entries), entry.expires
    while low < high:
        middle = (low + high) >> 1
        other = entries[middle]
        if other.expires < expires or (other.expires == expires and precedes(other, entry)):
            low = middle + 1
        else:
            high = middle
    return low


def staircase(entries: list[E]) -> list[E]:
    """Return those of these sorted entries that outweigh all before them."""
    steps = []
    top = 0.0
    for entry in entries:
        if entry.density > top:
            top = entry.density
            steps.append(entry)
    return steps


@mypyc_attr(serializable=True)
class Stairs(Generic[E]):
    """The staircase of a part of the tree. `top` is the weight of its highest step."""

    def __init__(self, top: float) -> None:
        self.top = top


@final
class Steps(Stairs[E]):
    """The staircase of one leaf."""

    def __init__(self, leaf: list[E]) -> None:
        self.entries = staircase(leaf)
        self.weights = [entry.density for entry in self.entries]
        super().__init__(upper := self.weights[-1])
        self.masses = [mass := 0.0]  # masses[k] is the mass of the k highest steps.
        for index in range(len(self.weights) - 2, -1, -1):
            lower = self.weights[index]
            mass += 1.0 - lower / upper
            self.masses.append(mass)
            upper = lower

    def hides(self, entry: Entry) -> bool:
        """Say whether an earlier entry is as heavy, so that this one's presence changes nothing."""
        before = place_of(entry, self.entries)
        return before > 0 and self.weights[before - 1] >= entry.density

    def replace(self, step: E, follower: E) -> None:
        """Give a step to the next entry, which is just as heavy, so that no mass changes."""
        self.entries[place_of(step, self.entries)] = follower


@final
class Joined(Stairs[E]):
    """A staircase, then a taller one. The earlier hides the later's steps up to its own top."""

    def __init__(self, earlier: Stairs[E], later: Stairs[E]) -> None:
        super().__init__(later.top)
        self.earlier, self.later = earlier, later
        self.later_mass = mass_above(later, earlier.top)
        self.later_count = 0  # Until it is first asked for.


def mass_above(stairs: Stairs[E], floor: float) -> float:
    """Return the mass of the steps that show behind an earlier packet of weight `floor`."""
    if stairs.top <= floor:
        return 0.0
    mass = 0.0
    while isinstance(stairs, Joined):
        if stairs.earlier.top > floor:
            mass += stairs.later_mass
            stairs = stairs.earlier
        else:
            stairs = stairs.later
    assert isinstance(stairs, Steps)
    weights = stairs.weights
    lowest = bisect_right(weights, floor)
    return mass + stairs.masses[len(weights) - 1 - lowest] + (1.0 - floor / weights[lowest])


def count_above(stairs: Stairs[E], floor: float) -> int:
    """Return how many steps are heavier than `floor`."""
    if stairs.top <= floor:
        return 0
    count = 0
    while isinstance(stairs, Joined):
        if stairs.earlier.top > floor:
            if not stairs.later_count:
                stairs.later_count = count_above(stairs.later, stairs.earlier.top)
            count += stairs.later_count
            stairs = stairs.earlier
        else:
            stairs = stairs.later
    assert isinstance(stairs, Steps)
    return count + len(stairs.weights) - bisect_right(stairs.weights, floor)


def step_at(stairs: Stairs[E], mass: float) -> E:
    """Return the step reached by going down from the top through this much mass, 0 ≤ mass < 1."""
    floor = 0.0
    while isinstance(stairs, Joined):
        earlier: Stairs[E] = stairs.earlier
        if earlier.top <= floor:
            stairs = stairs.later
        elif mass < stairs.later_mass:
            floor = earlier.top
            stairs = stairs.later
        else:
            mass -= stairs.later_mass
            stairs = earlier
    assert isinstance(stairs, Steps)
    index = len(stairs.weights) - bisect_right(stairs.masses, mass)
    step: E = stairs.entries[max(index, bisect_right(stairs.weights, floor))]
    return step


def step_in(leaf: list[E], mass: float) -> E:
    """Find the step at this mass in a lone leaf, which changes too often to keep a `Steps`."""
    steps = staircase(leaf)
    for index in range(len(steps) - 1, 0, -1):
        mass -= 1.0 - steps[index - 1].density / steps[index].density
        if mass < 0.0:
            return steps[index]
    return steps[0]


def first_reaching(stairs: Stairs[E], weight: float) -> E | None:
    """Return the earliest entry of at least this weight."""
    if stairs.top < weight:
        return None
    while isinstance(stairs, Joined):
        stairs = stairs.earlier if stairs.earlier.top >= weight else stairs.later
    assert isinstance(stairs, Steps)
    step: E = stairs.entries[bisect_left(stairs.weights, weight)]
    return step


def descend(stairs: Stairs[E]) -> Iterator[E]:
    """Yield the steps, from the top down."""
    stack = [(stairs, 0.0)]
    while stack:
        part, floor = stack.pop()
        if isinstance(part, Steps):
            yield from reversed(part.entries[bisect_right(part.weights, floor) :])
        elif isinstance(part, Joined) and part.top > floor:
            stack += [(part.earlier, floor), (part.later, max(floor, part.earlier.top))]
