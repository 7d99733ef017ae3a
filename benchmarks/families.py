"""Workload families for judging schedulers, beyond those that `switchd generate` offers.

`price` was developed on DEVELOPMENT. HELD_OUT was written afterwards and not tuned on.
"""

from itertools import takewhile
from random import Random

from switchd import generate
from switchd.traffic.trace import as_trace
from switchd.traffic.workloads import bursty_slots, poisson_slots


def built_in(spec):
    return lambda load, slots, seed: generate(spec, load=load, slots=slots, seed=seed)


def family(rows):
    return lambda load, slots, seed: as_trace(rows(load, slots, Random(seed)))


@family
def periodic(load, slots, random):
    offered = 0
    while offered < load:
        period, size = random.choice([4, 5, 10, 20]), random.randint(1, 4)
        weight, deadline = random.choice([1, 2, 5, 10, 20]), random.randint(2, period + 2)
        offered += size / period
        for slot in range(random.randrange(period), slots, period):
            yield from [(slot, weight, deadline)] * size


@family
def regimes(load, slots, random):
    for start in range(0, slots, 150):
        rate, scale = load * random.uniform(0.4, 1.6), 10 ** random.uniform(0, 1)
        longest = random.choice([3, 8, 25])
        for slot in poisson_slots(rate, random, start, start + 150):
            yield slot, scale * random.uniform(1, 10), random.randint(1, longest)


@family
def batches(load, slots, random):
    for slot in poisson_slots(load / 8, random, 0, slots):
        for _ in range(random.randint(1, 15)):
            yield slot, random.expovariate(1) + 0.01, random.randint(1, 12)


DEVELOPMENT = {
    spec: built_in(spec)
    for spec in (
        "poisson",
        "poisson:max_deadline=6",
        "poisson:max_deadline=100",
        "poisson:weights=pareto",
        "poisson:weights=rising",
        "poisson:weights=falling",
        "bursty",
        "bursty:weights=lognormal,burst=40,duty=0.5",
        "mix",
        "s-bounded:s=2",
        "s-uniform:s=8",
        "k-weight:k=4,max_deadline=10",
    )
} | {"periodic": periodic, "regimes": regimes, "batches": batches}


@family
def video(load, slots, random):
    """Groups of pictures: a large heavy frame, then smaller and lighter ones."""
    sizes = [6, 1, 1, 3, 1, 1, 3, 1, 1]
    for _ in range(3):
        time, frame = random.uniform(0, 20), random.randrange(9)
        while time < slots:
            size = sizes[frame % 9]
            yield from [(int(time), {6: 12, 3: 5, 1: 2}[size], 15)] * size
            time, frame = time + 6 / load * random.uniform(0.8, 1.2), frame + 1


@family
def self_similar(load, slots, random):
    """On-off sources with heavy-tailed periods, each with its own weight and deadline."""
    for _ in range(12):
        weight, deadline, time = 2 ** random.uniform(0, 6), random.randint(1, 30), 0
        while time < slots:
            end = time + 4 * random.paretovariate(1.4)
            for slot in poisson_slots(load / 3, random, time, min(end, slots)):
                yield slot, weight, deadline
            time = end + 12 * random.paretovariate(1.4)


@family
def drifting(load, slots, random):
    level = 0
    for slot in poisson_slots(load, random, 0, slots):
        level += random.gauss(0, 0.05)
        yield slot, 2 ** (level + random.uniform(0, 3)), random.randint(1, 10)


@family
def two_deadlines(load, slots, random):
    for slot in poisson_slots(load, random, 0, slots):
        yield slot, random.randint(1, 20), random.choice([1, 2, 40])


@family
def near_equal(load, slots, random):
    for slot in poisson_slots(load, random, 0, slots):
        yield slot, random.uniform(10, 13), 1 + int(random.expovariate(1 / 6))


@family
def zipf(load, slots, random):
    for slot in poisson_slots(load, random, 0, slots):
        yield (
            slot,
            1000 / int(random.paretovariate(0.5)) + 1,
            int(random.paretovariate(0.8)) % 60 + 1,
        )


@family
def shared_deadline(load, slots, random):
    """Everything is due at the end of its frame."""
    for slot in poisson_slots(load, random, 0, slots):
        yield slot, random.uniform(1, 50), 25 - slot % 25


@family
def swelling(load, slots, random):
    for slot in poisson_slots(2 * load, random, 0, slots):
        if random.random() < (slot % 300) / 300:
            deadline = random.randint(1, 12)
            yield slot, 1.4**deadline * random.uniform(0.7, 1.3), deadline


HELD_OUT = {
    "video": video,
    "self-similar": self_similar,
    "drifting": drifting,
    "two deadlines": two_deadlines,
    "near-equal": near_equal,
    "zipf": zipf,
    "shared deadline": shared_deadline,
    "swelling": swelling,
}


def stretched(make, factor):
    """The family on a link that is `factor` times as fast: each packet becomes so many."""

    @family
    def rows(load, slots, random):
        for slot, weight, deadline, *_ in make(load, slots // factor, random.getrandbits(32)):
            for _ in range(factor):
                yield slot * factor + random.randrange(factor), weight, deadline * factor

    return rows


@family
def classes(load, slots, random):
    """A few classes, each with its own weight and its own long deadline."""
    for share, weight, deadline in [(0.2, 8, 100), (0.3, 4, 700), (0.2, 2, 200), (0.3, 1, 400)]:
        for slot in poisson_slots(share * load, random, 0, slots):
            yield slot, weight, deadline


@family
def two_scales(load, slots, random):
    """Urgent packets among others that can wait a hundred times as long."""
    for slot in poisson_slots(load, random, 0, slots):
        urgent = random.random() < 0.35
        yield slot, random.uniform(1, 30), random.randint(*(1, 6) if urgent else (200, 600))


@family
def urgent_and_bulk(load, slots, random):
    for slot in poisson_slots(load, random, 0, slots):
        yield (slot, 10, random.randint(2, 5)) if random.random() < 0.3 else (slot, 1, 300)


LONG_DEADLINES = {
    spec: built_in(spec)
    for spec in (
        "poisson:max_deadline=1000",
        "poisson:max_deadline=400,weights=rising",
        "k-weight:max_deadline=600",
        "bursty:max_deadline=500,burst=200,weights=pareto",
        "poisson:max_deadline=200,weights=lognormal",
        "bursty:max_deadline=300,burst=30",
        "s-uniform:s=300",
    )
} | {
    "classes": classes,
    "two scales": two_scales,
    "urgent and bulk": urgent_and_bulk,
    "stretched mix": stretched(built_in("mix"), 15),
    "stretched periodic": stretched(periodic, 30),
    "stretched regimes": stretched(regimes, 12),
}


# On a byte link: rows have a size, a slot is 1 ms, and `load` is a share of the bandwidth.


def sized(bits_a_second, seconds, sources):
    """`sources(random)` gives (share of the load, mean size, times(rate, end), packet())."""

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


BYTES = {
    "gateway": sized_built_in("gateway", 64_000, 400),
    "call": sized_built_in("call", 1_000_000, 12),
    "datagrams": sized(1_000_000, 10, datagrams),
    "blocks": sized(2_000_000, 12, blocks),
    "files": sized(1_000_000, 25, files),
    "marked": sized(1_000_000, 12, marked),
}
