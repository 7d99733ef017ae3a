"""Each guarantee against the optimum: a seeded climb towards the worst instance of its class."""

import pytest

from switchd import create_scheduler, generate, optimum, simulate
from switchd.core.guarantee import InputClass, R
from switchd.schedulers.guarded import Guarded
from switchd.schedulers.mix_r import ratio_for
from switchd.schedulers.registry import BUILT_IN, scheduler_class
from tests.schedulers.exact import BAD_RULES, expected_gain, worst_ratio
from tests.support import port_with

SPECS = [
    f"{n}:{o}".rstrip(":") for n in BUILT_IN for o in ("", *scheduler_class(n).other_guarantees)
]
CLAIMS = [(spec, g.ratio, g.inputs) for spec in SPECS for g in create_scheduler(spec).guarantees]
CLAIMS += [("mix-r", ratio_for(3), InputClass(bounded=3)), ("mix-r", 4 / 3, InputClass(weights=2))]


@pytest.mark.parametrize(("spec", "ratio", "inputs"), CLAIMS, ids=str)
def test_no_instance_of_the_class_beats_the_guarantee(spec, ratio, inputs):
    assert 1 < worst_ratio(lambda: create_scheduler(spec), inputs) <= ratio + 1e-9


@pytest.mark.parametrize("spec", ["fifo", "edf", "greedy"])
def test_the_climb_does_find_bad_instances(spec):
    assert worst_ratio(lambda: create_scheduler(spec), InputClass()) > R


@pytest.mark.parametrize(
    ("spec", "packets", "ratio"),
    [
        ("r2b", [(0, 1, 1), (0, 2, 2)], 5 / 4),
        ("greedy", [(0, 1, 1), (0, 1 + 1e-9, 2)], 2),
        ("mix-r", [(0, 1, 1), (0, 2, 2)], 3 / 2.5),
        ("plan-m", [(0, 2, 1), (0, 20, 2), (0, 5, 3), (0, 4, 4), (0, 1, 4)], 31 / 30),
        ("plan-m", [(0, 2, 1), (0, 20, 2), (0, 1.5, 3)], 23.5 / 21.5),
    ],
)
def test_known_instances(spec, packets, ratio):
    assert optimum(packets) / expected_gain(packets, create_scheduler(spec)) == pytest.approx(ratio)


@pytest.mark.parametrize("name", BAD_RULES)
def test_the_guard_holds_any_rule_to_mix_rs_ratio(name):
    assert worst_ratio(lambda: Guarded(BAD_RULES[name]()), InputClass()) <= R + 1e-9


@pytest.mark.parametrize("name", BAD_RULES)
def test_the_credit_never_goes_below_zero(name):
    port = port_with([])
    port.set_scheduler(guard := Guarded(BAD_RULES[name]()))
    for arrival, weight, deadline, *_ in generate("poisson:weights=rising", slots=300):
        port.run_until(arrival)
        port.admit(weight, deadline)
        assert guard.credit >= 0


def test_the_guard_stops_a_rule_that_a_repeated_trap_would_ruin():
    trap = [packet for t in range(0, 4000, 2) for packet in [(t, 1, 1), (t, 1.01, 2)]]
    assert optimum(trap) / simulate(trap, "greedy").gain > 1.99
    assert optimum(trap) / simulate(trap, "guarded:inner=greedy").gain <= R * 1.03
