import pickle
from collections import Counter, deque
from copy import deepcopy
from hashlib import sha256
from itertools import cycle
from random import Random

import numpy as np
import pytest

from benchmarks.byte_families import BYTES_DEVELOPMENT
from benchmarks.families import DEVELOPMENT, LONG_DEVELOPMENT
from switchd import Port, create_scheduler, optimum, simulate
from switchd.core.link.bandwidth import SteadyBandwidth
from switchd.core.link.kinds import ByteLink
from switchd.schedulers.outlook import history
from switchd.schedulers.outlook.replay import UNIT
from switchd.schedulers.outlook.scenarios import Detail, Scenarios

KINDS = {"short": (12, None), "long": (400, None), "bytes": (400, 4_000_000)}


def decisions(kind, look=False):
    """Of traffic that is made with no function whose last bit could differ between machines."""
    longest, bandwidth = KINDS[kind]
    link = bandwidth and ByteLink(SteadyBandwidth(bandwidth), mtu=500)
    port, random, sent = Port(create_scheduler("outlook"), link=link), Random(1), []
    port.on_transmit = lambda packet, slot: sent.append((slot, packet.number))
    for slot in range(700 if kind == "short" else 2000):
        for _ in range(int(random.random() * (6 if slot % 300 < 120 else 2))):
            size = bandwidth and 40 + int(1200 * random.random())
            port.admit(1 + 99 * random.random(), 1 + int(longest * random.random()), size=size)
            if look and slot % 7 == 0:
                port.decision()
        port.set_up(slot % 600 < 590)
        if look and slot % 3 == 0:
            port.decision()
        port.step()
    return sha256(repr(sent).encode()).hexdigest()[:16]


@pytest.mark.parametrize(
    ("kind", "digest"),
    [("short", "9be323f3ed3dd36d"), ("long", "41e1632f2c71a770"), ("bytes", "fd1af4b932de9c20")],
)
def test_its_decisions_are_those_that_recordings_hold_whoever_looks(kind, digest):
    assert decisions(kind) == decisions(kind, look=True) == digest


@pytest.mark.parametrize("deadline", [12, 400])
def test_a_copy_of_a_port_goes_on_as_the_port_does(deadline):
    def play(port, seed):
        random, sent = Random(seed), []
        for _ in range(150):
            for _ in range(random.randrange(4)):
                port.admit(random.uniform(1, 100), random.randint(1, deadline))
            sent.append(port.step())
        return [packet and packet.number for packet in sent]

    port = Port(create_scheduler("triage"))
    play(port, 1)
    copies = deepcopy(port), pickle.loads(pickle.dumps(port))
    assert play(copies[0], 2) == play(copies[1], 2) == play(port, 2)


@pytest.mark.parametrize("parts", [1, 2], ids=["whole packets", "halves"])
def test_a_scenario_is_the_room_that_the_best_schedule_of_its_arrivals_leaves(parts):
    random = Random(2)
    rows = [(t, random.choice([1, 2]), random.randint(1, 4)) for t in sorted([*range(12)] * 2)]
    rows = rows[:1] + random.sample(rows[1:], 13)
    records = deque((t, float(w), d, 1 / parts) for t, w, d in sorted(rows * parts))
    scenarios = Scenarios(records, 11, 1, 1.0, Detail(12, 8, 4, 12, 0))
    while not scenarios.replay(5):
        pass
    end = 12 + 2 * scenarios.horizon
    looped = [(a + lap, w, d) for lap in (0, 12) for a, w, d in rows if a + lap <= end]
    rooms = scenarios.rooms(np.arange(12), [0, 1], list(range(scenarios.horizon + 1)))
    for moment in range(12):
        for level, least in enumerate([1, 2]):
            future = [(a - moment - 1, 1, d) for a, w, d in looped if a > moment and w >= least]
            for span in range(1, scenarios.horizon + 1):
                room = optimum(future + [(0, 1, span)] * span) - optimum(future)
                assert rooms[moment, level, span] == room * UNIT


@pytest.mark.parametrize(
    ("families", "slots", "most"), [(DEVELOPMENT, 500, 0.28), (LONG_DEVELOPMENT, 5000, 0.4)]
)
def test_it_loses_a_small_share_of_what_mix_r_loses(families, slots, most):
    lost = Counter()
    for make, load in zip(list(families.values())[::2], cycle([1.3, 3, 0.9])):
        best = optimum(trace := make(load, slots, 9))
        lost.update({spec: 1 - simulate(trace, spec).gain / best for spec in ("mix-r", "outlook")})
    assert lost["outlook"] <= most * lost["mix-r"]


def test_on_a_byte_link_it_beats_the_other_rules_on_average():
    shares = Counter()
    for bandwidth, make in list(BYTES_DEVELOPMENT.values())[2:]:
        trace, link = make(1.3, 9), {"bandwidth": f"{bandwidth}bit"}
        best = optimum(trace, **link)
        rules = ("outlook", "plan-edf", "greedy", "mix-r")
        shares.update({spec: simulate(trace, spec, **link).gain / best for spec in rules})
    assert shares.most_common(1)[0][0] == "outlook"


@pytest.mark.parametrize("scale", [1, 100])
def test_it_learns_whether_waiting_is_safe_at_any_scale(scale):
    def light_ones_sent(heavy_keep_coming):
        slots = range(0, 60 * scale, 1 if heavy_keep_coming else 10)
        past = [(slot, 4, 2 * scale) for slot in slots for _ in range(1 + heavy_keep_coming)]
        now = 60 * scale + (0 if heavy_keep_coming else 2 * scale)
        rows = past + [(now, 1, scale, "light"), (now, 4, 3 * scale)] * scale
        return simulate(rows, "outlook").flows["light"].transmitted.packets / scale

    assert light_ones_sent(True) == 0 and light_ones_sent(False) > 0.9


def test_alarms_get_through_a_link_that_one_class_has_long_overloaded():
    rows = [(slot, 1, 500) for slot in range(3000)] * 2 + [(2500, 100, 6, "alarm")] * 6
    assert simulate(rows, "outlook").flows["alarm"].transmitted.packets == 6


def test_it_changes_scale_when_the_deadlines_do():
    port, bins = Port(create_scheduler("outlook")), []
    for deadline in (10**6, 400, 5):
        for _ in range(1200):
            port.admit(1, deadline), port.admit(2, deadline)
            port.step()
        bins.append(port.scheduler.inner._history.bin)
    assert bins == [50_000, 20, 1]


@pytest.mark.parametrize("rate", [8, 10**6, 10**11])
def test_extremes_on_a_byte_link_keep_the_books_and_its_memory_bounded(rate):
    random, port = (
        Random(3),
        Port(create_scheduler("outlook"), link=ByteLink(SteadyBandwidth(rate))),
    )
    for step in range(300):
        for _ in range(12_000 if step == 100 else random.randrange(4)):
            weight, deadline = 10 ** random.uniform(-300, 30), random.choice([1, 50, 10**4, 10**15])
            packet = port.admit(weight, deadline, size=random.choice([1, 100, 5000]))
            if random.random() < 0.1:
                port.withdraw(packet)
        if step % 100 == 50:
            port.set_bandwidth(SteadyBandwidth(0 if step == 50 else rate))
            port = deepcopy(port) if step == 50 else port
        port.run_until(port.slot + (10**12 if step == 280 else random.choice([1, 1, 30])))
    dropped = sum(tally.packets for tally in port.dropped.values())
    assert port.received.packets == port.transmitted.packets + dropped + port.pending.packets
    assert len(port.scheduler.inner._history.records(keep=False)) <= history.MOST_RECORDS
