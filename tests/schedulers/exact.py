"""A scheduler's exact expected gain, by following every outcome of every draw, and bad rules."""

from copy import deepcopy
from random import Random

from switchd import Port, Scheduler, optimum
from switchd.schedulers.registry import scheduler_class
from switchd.traffic.trace import as_trace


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


def worst_ratio(make, inputs, rounds=250):
    random = Random(5)

    def packet():
        weight = 2 ** (random.randrange(inputs.weights) if inputs.weights else random.uniform(0, 3))
        return random.randrange(3), weight, inputs.uniform or random.randint(1, inputs.bounded or 4)

    worst, packets = 1.0, [packet()]
    for _ in range(rounds):
        trial = [*[p for p in packets if random.random() > 0.15][:6], packet()]
        if inputs.includes(as_trace(trial).input_class()):
            ratio = optimum(trial) / (expected_gain(trial, make()) or 1e-9)
            worst = max(worst, ratio)
            if ratio >= 0.98 * worst:
                packets = trial
    return worst


def rule(choose):
    return type("Bad", (Scheduler,), {"choose": lambda self, buffer: choose(buffer)})


BAD_RULES = {
    "lightest": rule(lambda buffer: buffer.lightest()),
    "latest": rule(max),
    "idle": rule(lambda buffer: None),
    "earliest": scheduler_class("edf"),
    "heaviest": scheduler_class("greedy"),
}
