from collections import Counter, defaultdict
from math import log
from random import Random

import pytest

from benchmarks.families import DEVELOPMENT
from switchd import generate, optimum, simulate
from switchd.schedulers.registry import BUILT_IN
from tests.schedulers.literal import RULES, LiteralPlan
from tests.support import port_with


def slots_of(port, random, slots=300, weight=lambda random: 2 ** random.uniform(0, 5)):
    """Feeds the port, and stops before each slot in which something is pending."""
    for _ in range(slots):
        for _ in range(random.choice([0, 0, 0, 1, 1, 2, 7])):
            port.admit(weight(random), random.randint(1, 9), random.choice("abc"))
        if len(port.buffer):
            yield port.slot
        port.step()


@pytest.mark.parametrize("spec", RULES)
def test_plan_rules_follow_their_definitions(spec):
    port, level = port_with([], spec), defaultdict(float)
    for t in slots_of(port, Random(1), 1000):
        plan = LiteralPlan(list(port.buffer), t)
        for u in range(t, t + 10):
            level[u] = max(level[u], plan.minwt(u))
        assert port.decision() == {RULES[spec](plan, level[t]): 1}


@pytest.mark.parametrize("weight", [lambda r: 2 ** r.uniform(0, 5), lambda r: r.choice([1, 3, 9])])
def test_plan_m_never_lets_minwt_fall(weight):
    port, highest = port_with([], "plan-m"), defaultdict(float)
    for t in slots_of(port, Random(2), 5000, weight):
        port.decision()
        for u in range(t, t + 10):
            minwt = port.scheduler.plan.min_weight(u + 1)
            assert minwt >= highest[u]
            highest[u] = minwt
    assert port.scheduler._phantoms > 0


@pytest.mark.parametrize("name", BUILT_IN)
def test_looking_changes_nothing_and_a_draw_is_one_of_the_choices(name):
    def run(look):
        port, sent, offered = port_with([], name), [], {}
        port.on_transmit = lambda packet, slot: sent.append((slot, packet))
        for slot in slots_of(port, Random(3)):
            offered[slot] = port.decision() if look else None
        assert not look or all(packet in offered[slot] for slot, packet in sent)
        return sent

    assert run(look=True) == run(look=False)


@pytest.mark.parametrize("name", BUILT_IN)
def test_extremes_neither_stall_nor_break_a_rule(name):
    random = Random(4)
    packets = [
        (
            random.choice([0, 10**14]) + n // 3,
            10 ** random.uniform(-300, 30),
            random.choice([1, 2, 3, 10**15]),
        )
        for n in range(600)
    ]
    result = simulate(packets, name)
    assert result.transmitted + result.dropped["expired"] + result.dropped.get("aqm", 0) == 600


def test_rmix_has_logarithmic_odds_and_draws_by_them():
    port = port_with([(10, 3), (8, 2), (2, 1)], "rmix")
    odds, random = port.decision(), Random(1)
    assert list(odds.values()) == pytest.approx([log(10 / 8), 1 - log(10 / 8)])
    seen = Counter(port.scheduler.draw(port.buffer, random) for _ in range(20_000))
    assert {packet: count / 20_000 for packet, count in seen.items()} == pytest.approx(
        odds, abs=0.01
    )


@pytest.mark.parametrize(
    ("spec", "pending", "odds"),
    [
        ("edf-alpha", [(10, 3), (6.2, 2), (6.1, 1)], {6.2: 1}),
        ("edf-alpha:alpha=2", [(10, 3), (6.2, 2), (6.1, 1)], {6.1: 1}),
        ("mix-r-agreeable", [(10, 2), (3, 1), (2, 1)], {10: 0.7, 3: 0.3}),
        ("mix-r-agreeable", [(10, 2), (5, 2), (2, 1)], {10: 1}),
        ("r2b", [(10, 2), (5, 1)], {10: 0.6, 5: 0.4}),
        ("r2b", [(10, 3), (5, 2)], {10: 1}),
        ("two-uniform", [(10, 2), (3, 1)], {3: 1}),
        ("two-uniform", [(10, 2), (2.9, 1)], {10: 1}),
    ],
)
def test_single_decisions(spec, pending, odds):
    decision = port_with(pending, spec).decision()
    assert {packet.weight: p for packet, p in decision.items()} == pytest.approx(odds)


def test_round_robin_shares_the_link_by_weight_and_keeps_each_flow_in_order():
    packets = [(0, weight, 70, f"flow {weight}") for _ in range(70) for weight in (1, 2, 4)]
    sent = [packet for _, packet in simulate(packets, "wrr", schedule=True).schedule]
    assert Counter(packet.weight for packet in sent) == {1: 10, 2: 20, 4: 40}
    assert [packet.number for packet in sent if packet.weight == 1] == list(range(1, 30, 3))


def test_guarded_loses_at_most_40_percent_of_what_mix_r_loses():
    lost = Counter()
    for make in DEVELOPMENT.values():
        trace = make(1.3, 500, 9)
        best = optimum(trace)
        lost.update({spec: 1 - simulate(trace, spec).gain / best for spec in ("mix-r", "guarded")})
    assert lost["guarded"] <= 0.4 * lost["mix-r"]


def test_price_learns_whether_waiting_is_safe():
    def choice(history):
        port = port_with([], "price")
        for arrival, weight, deadline, *_ in history:
            port.run_until(arrival)
            port.admit(weight, deadline)
        port.drain()
        port.admit(1, 1), port.admit(4, 2)
        return port.step().weight

    assert choice((t, 4, 1) for t in range(200)) == 4
    assert choice(generate("k-weight:k=1,max_deadline=1", load=0.1, slots=200)) == 1
