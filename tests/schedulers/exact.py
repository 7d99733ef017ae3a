"""A scheduler's exact expected gain, by following every outcome of every draw."""

from copy import deepcopy
from random import Random

from switchd import Port


def expected_gain(packets, scheduler):
    return _from(Port(scheduler), sorted(packets, key=lambda packet: packet[0]))


def _from(port, future):
    if not len(port.buffer):
        if not future:
            return 0.0
        port.run_until(future[0][0])
    while future and future[0][0] == port.slot:
        port.admit(*future[0][1:])
        future = future[1:]
    odds = port.decision()
    total = 0.0
    for packet, probability in odds.items():
        branch, chosen = deepcopy((port, packet)) if len(odds) > 1 else (port, packet)
        scheduler = branch.scheduler
        scheduler.draw(branch.buffer, Random(0))  # For what a draw does to its state.
        scheduler.draw = lambda buffer, random, chosen=chosen: chosen
        branch.step()
        del scheduler.draw
        total += probability * ((packet.weight if packet else 0) + _from(branch, future))
    return total
