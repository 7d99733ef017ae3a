"""The slots that packets leave free if each goes as late as it can, after each of many moments."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Floats: TypeAlias = NDArray[np.float64]


def takers_of(packets: list[tuple[int, int, float]], floor: float, end: int) -> list[int]:
    """Return, for each slot before `end`, the arrival of the packet that takes it, or 0.

    Packets are (arrival, expires, weight), the latest arrival first, with arrivals from 1. Those
    that weigh less than `floor` are left out. The packets after any moment are placed before all
    others, just as they would be alone, so one pass serves every moment.
    """
    takers = [0] * end
    tries = list(range(end))  # For a free slot itself, and for a taken one an earlier slot to try.
    for arrival, expires, weight in packets:
        if weight >= floor:
            slot = expires - 1
            while slot >= arrival and takers[slot]:
                tries[slot] = tries[tries[slot]]
                slot = tries[slot]
            if slot >= arrival:
                takers[slot], tries[slot] = arrival, tries[slot - 1]
    return takers


def free_slots(takers: list[list[int]], moments: int, horizon: int) -> Ints:
    """Count the free slots by [moment, level, span], from the takers of each level."""
    arrivals, times = np.array(takers, np.int16), np.arange(moments, dtype=np.int16)
    free = np.zeros((horizon + 1, len(takers), moments), np.int16)
    for span in range(1, horizon + 1):
        np.add(free[span - 1], arrivals[:, span : span + moments] <= times, free[span])
    return free.T
