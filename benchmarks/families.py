"""Workload families for judging schedulers, beyond those that `switchd generate` offers.

`price` was tuned on DEVELOPMENT, and `outlook` on that, LONG_DEVELOPMENT and, in byte_families.py,
BYTES_DEVELOPMENT. Neither was tuned on a group that is called held out.
"""

from random import Random

from switchd import generate
from switchd.traffic.trace import as_trace
from switchd.traffic.workloads import poisson_slots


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
    )
}

LONG_DEVELOPMENT = (
    LONG_DEADLINES
    | {
        spec: built_in(spec)
        for spec in (
            "poisson:max_deadline=200,weights=lognormal",
            "bursty:max_deadline=300,burst=30",
            "s-uniform:s=300",
        )
    }
    | {
        "classes": classes,
        "two scales": two_scales,
        "urgent and bulk": urgent_and_bulk,
        "stretched mix": stretched(built_in("mix"), 15),
        "stretched periodic": stretched(periodic, 30),
        "stretched regimes": stretched(regimes, 12),
    }
)


@family
def long_tailed(load, slots, random):
    """Weights and deadlines both spread over two powers of ten."""
    for slot in poisson_slots(load, random, 0, slots):
        yield slot, 10 ** random.uniform(0, 2), int(10 ** random.uniform(1, 3))


@family
def tides(load, slots, random):
    """The load rises and falls over a few deadlines, and heavy packets are the more urgent."""
    for slot in poisson_slots(2 * load, random, 0, slots):
        if random.random() < abs(slot % 1400 - 700) / 700:
            weight = random.choice([1, 2, 3, 5, 8, 13])
            yield slot, weight, random.randint(100, 200) + 500 // weight


@family
def transfers(load, slots, random):
    """Whole files come at once, and a file's packets share a weight and a deadline."""
    for slot in poisson_slots(load / 40, random, 0, slots):
        packet = slot, random.lognormvariate(0, 1), random.randint(150, 900)
        yield from [packet] * (1 + int(random.expovariate(1 / 39.5)))


@family
def windows(load, slots, random):
    """Everything is due at the end of this window or of the next."""
    for slot in poisson_slots(load, random, 0, slots):
        yield slot, random.expovariate(1) + 0.05, random.choice([250, 500]) - slot % 250


LONG_HELD_OUT = {
    "long-tailed": long_tailed,
    "tides": tides,
    "transfers": transfers,
    "windows": windows,
    "agreeable": built_in("agreeable:min_deadline=100,max_deadline=500,weights=falling"),
    "stretched video": stretched(video, 20),
    "stretched self-similar": stretched(self_similar, 20),
    "stretched near-equal": stretched(near_equal, 40),
}
