"""Workload families for a byte link. Each is a bandwidth, and a function of the load and a seed.

A slot is 1 ms, and the load is a share of the bandwidth.
"""

from itertools import takewhile
from random import Random

from switchd import generate
from switchd.traffic.trace import as_trace
from switchd.traffic.workloads import bursty_slots, poisson_slots


def sized(bits_a_second, seconds, sources):
    """`sources(random)` lists (share of the load, mean size, times, packet).

    `times(rate, end)` gives slots, and `packet()` a weight, a deadline and a size.
    """

    def make(load, seed):
        random, rows = Random(seed), []
        for share, size, times, packet in sources(random):
            rate = load * share * bits_a_second / 8000 / size
            rows += [(slot, *packet()) for slot in times(rate, 1000 * seconds)]
        return as_trace((slot, w, d, None, None, size) for slot, w, d, size in rows)

    return bits_a_second, make


def steadily(random):
    return lambda rate, end: poisson_slots(rate, random, 0, end)


def in_bursts(random, burst, duty):
    return lambda rate, end: takewhile(end.__gt__, bursty_slots(rate, random, burst, duty))


def sized_built_in(spec, bits_a_second, seconds):
    link = {"bandwidth": f"{bits_a_second}bit", "duration": f"{seconds}s"}
    return bits_a_second, lambda load, seed: generate(spec, load=load, seed=seed, **link)


def datagrams(random):
    def packet():
        return random.uniform(1, 100), random.randint(10, 200), random.randint(60, 1500)

    return [(1, 780, steadily(random), packet)]


def blocks(random):
    """Blocks of many pieces, in three priorities, all with one deadline."""

    def packet():
        return random.choice([1, 2, 3]), 200, int(random.lognormvariate(8.5, 1)) + 1

    return [(1, 8100, steadily(random), packet)]


def files(random):
    """Worth as much for each byte, and large beside their deadlines."""

    def packet():
        size = random.randint(2000, 40_000)
        return random.choice([1, 1, 4]) * size / 1000, random.randint(400, 2000), size

    return [(1, 21_000, steadily(random), packet)]


def marked(random):
    def packet(per_kb, deadline, least, most):
        return lambda: (per_kb * (size := random.randint(least, most)) / 1000, deadline, size)

    return [
        (0.15, 200, steadily(random), packet(8, 60, 200, 200)),
        (0.4, 1000, in_bursts(random, 100, 0.3), packet(4, 150, 500, 1500)),
        (0.45, 1500, in_bursts(random, 800, 0.5), packet(1, 1000, 1500, 1500)),
    ]


BYTES_DEVELOPMENT = {
    "gateway": sized_built_in("gateway", 64_000, 400),
    "call": sized_built_in("call", 1_000_000, 12),
    "datagrams": sized(1_000_000, 10, datagrams),
    "blocks": sized(2_000_000, 12, blocks),
    "files": sized(1_000_000, 25, files),
    "marked": sized(1_000_000, 12, marked),
}


def telemetry(random):
    """Small messages on a very thin link, whose weights have nothing to do with their sizes."""

    def packet():
        weight = random.choice([1, 1, 1, 5, 50])
        return weight, random.choice([2000, 10_000, 60_000]), random.randint(40, 600)

    return [(1, 320, in_bursts(random, 5000, 0.4), packet)]


def frames(random):
    """Key frames and lesser ones, beside audio."""

    def frame(weight, size):
        return lambda: (weight, 300, int(size * random.uniform(0.5, 1.5)))

    return [
        (0.35, 20_000, steadily(random), frame(40, 20_000)),
        (0.6, 3000, steadily(random), frame(3, 3000)),
        (0.05, 160, steadily(random), lambda: (2, 80, 160)),
    ]


def pages(random):
    """Heavy-tailed sizes. A larger object is worth more, and may take longer."""

    def packet():
        size = int(min(1000 * random.paretovariate(1.3), 200_000))
        return size**0.5, random.randint(100, 600) + size // 100, size

    return [(1, 3650, in_bursts(random, 300, 0.3), packet)]


def cells(random):
    """One size, as on a slot link."""

    def packet():
        return random.lognormvariate(0, 1), random.randint(5, 120), 500

    return [(1, 500, in_bursts(random, 60, 0.5), packet)]


BYTES_HELD_OUT = {
    "telemetry": sized(9600, 600, telemetry),
    "frames": sized(2_000_000, 20, frames),
    "pages": sized(2_000_000, 25, pages),
    "cells": sized(1_000_000, 10, cells),
}
