"""Outlook's guard, around rules that do their worst."""

from copy import deepcopy
from functools import cache
from random import Random

import pytest

from switchd import Port, create_scheduler, optimum, simulate
from switchd.core.guarantee import InputClass, R
from switchd.schedulers.outlook import Outlook
from tests.schedulers.exact import BAD_RULES, worst_ratio


@pytest.mark.parametrize("name", BAD_RULES)
def test_no_fixed_input_beats_the_ratio(name):
    assert 1 < worst_ratio(lambda: Outlook(BAD_RULES[name]()), InputClass(), 150) <= R + 1e-9


def adaptive_excess(scheduler, menus):
    """The most that an adversary can expect to gain beyond R times our gain, exactly.

    In each slot it sees all that we did, brings a batch from the menu, and sends a packet.
    """

    @cache
    def ours(port, batch):
        """Each way that the slot can go, as (probability, gain, port)."""
        port = deepcopy(port)
        for weight, deadline in batch:
            port.admit(weight, deadline)
        ways = []
        for packet, probability in (port.decision() or {None: 1}).items():
            after, chosen = deepcopy((port, packet))
            if chosen:
                after.scheduler.draw(after.buffer, Random(0))
                after.scheduler.draw = lambda buffer, random, chosen=chosen: chosen
            after.step()
            vars(after.scheduler).pop("draw", None)
            ways.append((probability, chosen.weight if chosen else 0, after))
        return ways

    @cache
    def value(port, held):
        slot, best = port.slot, -float("inf")
        if slot >= len(menus) and not held and not len(port.buffer):
            return 0.0
        for batch in menus[slot] if slot < len(menus) else [()]:
            theirs = sorted([*held, *((w, slot + d) for w, d in batch)])
            for index in range(len(theirs) or 1):
                rest = tuple(p for i, p in enumerate(theirs) if i != index and p[1] > slot + 1)
                later = sum(p * (value(after, rest) - R * w) for p, w, after in ours(port, batch))
                best = max(best, later + (theirs[index][0] if theirs else 0))
        return best

    return value(Port(scheduler), ())


MENUS = [
    [((1, 1), (1.01, 2)), ((1, 1), (2, 2), (3, 3))],
    [(), ((3, 1), (3.1, 2)), ((2, 1), (9, 2))],
    [(), ((9, 1),), ((30, 1), (31, 2))],
]


@pytest.mark.parametrize("name", BAD_RULES)
def test_no_adversary_that_watches_the_draws_beats_the_ratio(name):
    assert adaptive_excess(Outlook(BAD_RULES[name]()), MENUS) <= 1e-9


@pytest.mark.parametrize("spec", ["edf", "greedy"])
def test_that_adversary_does_beat_a_rule_with_no_guard(spec):
    assert adaptive_excess(create_scheduler(spec), MENUS) > 1


@pytest.mark.parametrize("longest", [3, 25])
@pytest.mark.parametrize("name", ["lightest", "latest", "earliest", "heaviest", "own"])
def test_each_run_is_charged_what_the_argument_needs(name, longest):
    """Against the two bounds as they are written, in long runs, with outages and changing scale."""
    guard = Outlook(BAD_RULES[name]() if name != "own" else None)
    port, random, last_slot = Port(guard), Random(longest), None
    pool, saved, start, sent, slot_bounds = [], 0, 0.0, [], 0.0
    for slot in range(700):
        for _ in range(random.choice([0, 0, 1, 2, 4] if slot % 300 < 250 else [0, 0, 1])):
            weight = 2 ** (random.uniform(0, 2) + slot // 100)
            pool.append(port.admit(weight, random.randint(1, longest)))
        port.set_up(slot % 170 < 165)
        pending, chain, credit = list(port.buffer), list(port.buffer.chain()), guard.credit.value
        packet = port.step()
        assert guard.credit.value >= 0
        if not packet:
            continue
        if not guard.credit._slots:  # A draw by Mix-R.
            assert guard.credit.value >= credit
            continue
        if guard.credit._slots == 1:
            pool, start, sent, slot_bounds = pending, credit, [], 0.0
        else:
            assert slot == last_slot + 1
        last_slot = slot
        sent.append(packet)
        below = [p.weight for p in chain[chain.index(packet) + 1 :]] or [0]
        slot_bounds += max(chain[0].weight, packet.weight + below[0])
        unexpired = {p for p in sent if p.expires > slot + 1}
        others = sorted((p.weight for p in pool if p not in unexpired), reverse=True)
        run_bound = sum(p.weight for p in unexpired) + sum(others[: len(sent)])
        charged = start + R * sum(p.weight for p in sent) - guard.credit.value
        assert charged >= min(slot_bounds, run_bound) * (1 - 1e-9)
        saved += charged < 0.999 * slot_bounds
    assert saved > 0


@pytest.mark.parametrize("name", BAD_RULES)
def test_until_the_first_draw_the_credit_is_a_true_lead_over_the_optimum(name):
    """Whether the traffic stops now, or heavier traffic takes every later slot."""
    random, checked = Random(1), 0
    for _ in range(25):
        guard, rows = Outlook(BAD_RULES[name]()), [(0, 40.0, 1)]
        port = Port(guard)
        port.admit(40.0, 1)
        port.step()
        for slot in range(1, 20):
            for _ in range(random.choice([1, 1, 3])):
                rows.append((slot, random.uniform(1, 10), random.randint(1, 8)))
                port.admit(*rows[-1][1:])
            port.step()
            if not guard.credit._slots:
                break
            left = optimum([(0, p.weight, p.expires - port.slot) for p in port.buffer])
            cut = optimum([(a, w, min(d, port.slot - a)) for a, w, d in rows])
            bound = R * port.transmitted.weight - guard.credit.value
            assert max(optimum(rows) - left, cut) <= bound + 1e-9
            checked += 1
    assert checked > 50 or name == "idle"


@pytest.mark.parametrize(("inner", "heavy"), [("greedy", 1.01), ("fifo", 50)])
def test_it_stops_a_rule_that_a_repeated_trap_would_ruin(inner, heavy):
    first, second = (1, 2) if inner == "greedy" else (2, 1)
    trap = [row for t in range(0, 2000, 2) for row in [(t, 1, first), (t, heavy, second)]]
    assert optimum(trap) / simulate(trap, inner).gain > 1.99
    assert optimum(trap) / simulate(trap, f"outlook:inner={inner}").gain <= R * 1.03


def test_a_rule_that_drops_is_guarded_on_slots_and_left_alone_on_bytes():
    rows = [(0, 1, 10**6, None, None, 1000)] * 400
    assert simulate([row[:3] for row in rows], "outlook:inner=codel").transmitted == 400
    guarded, bare = (simulate(rows, s, bandwidth="1Mbit") for s in ("outlook:inner=codel", "codel"))
    assert guarded.transmitted == bare.transmitted < 400
