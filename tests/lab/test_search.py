import json

import pytest

from switchd import SchedulerError, create_scheduler, optimum
from switchd.core.guarantee import InputClass
from switchd.lab.adversaries.expectation import Evaluator
from switchd.lab.adversaries.inputs import Inputs, trace_of
from switchd.lab.adversaries.search import search
from tests.command_line import call_switchd


def searched(spec, steps=4000, seed=0, **kind):
    return search(spec, Inputs(InputClass(**kind), 10, 100), steps, seed)


def plug_in(tmp_path, *lines):
    head = "import random\nfrom switchd.core.guarantee import Guarantee\nclass Rule:\n    "
    (tmp_path / "rule.py").write_text(head + "\n    ".join(lines))
    return f"{tmp_path}/rule.py:Rule"


@pytest.mark.parametrize(("spec", "least"), [("fifo", 5), ("greedy", 1.9)])
def test_the_default_search_finds_a_bad_input_and_compare_confirms_it(spec, least, tmp_path):
    options = ("-s", spec, "--format", "json")
    found = json.loads(
        call_switchd("adversary", "search", *options, "--save", tmp_path / "t").stdout
    )
    compared = json.loads(call_switchd("compare", tmp_path / "t", *options).stdout)
    assert found["exact"] and found["ratio"] >= least
    assert compared["results"][0]["ratio"] == pytest.approx(found["ratio"], rel=1e-12)


@pytest.mark.parametrize(
    "kind", [{"bounded": 2}, {"uniform": 3}, {"agreeable": True}, {"weights": 2}], ids=str
)
def test_it_keeps_to_the_class_and_the_limits(kind):
    rows = searched("edf", 2000, **kind)["packets"]
    assert InputClass(**kind).includes(trace_of(rows).input_class())
    assert 1 < len(rows) <= 10 and all(1 <= weight <= 100 for _, weight, _ in rows)


def test_the_seed_decides_the_result():
    assert searched("mix-r", 1500) == searched("mix-r", 1500) != searched("mix-r", 1500, seed=1)


def test_progress_rises_to_the_budget():
    seen = []
    search("edf", Inputs(InputClass(), 8, 10), 1000, 0, seen.append)
    assert seen == sorted(seen) and len(seen) > 50 and 950 < seen[-1] <= 1000


def test_expectations_are_exact_until_there_are_too_many_courses():
    evaluator = Evaluator(lambda: create_scheduler("mix-r"))
    rows = [(t, w, d) for t in (0, 2, 4) for w, d in ((1.0, 1), (4.0, 2))]
    assert evaluator.exact(rows, 8) == (3 * (4 + 1 / 4), None)
    assert evaluator.exact(rows, 7) is None
    low, high = evaluator.confirmed(rows, 7, 300).interval
    assert low < 12.75 < high < optimum(rows)


def test_a_false_guarantee_is_called_broken(tmp_path):
    spec = plug_in(tmp_path, "guarantees = [Guarantee(1.7)]", "choose = lambda s, b: b.heaviest()")
    assert searched(spec)["broken"] and not searched("greedy")["broken"]


def test_a_rule_with_its_own_chance_is_not_called_exact(tmp_path):
    spec = plug_in(tmp_path, "r = random.Random(1)", "choose = lambda s, b: s.r.choice(list(b))")
    assert not searched(spec)["exact"]


def test_a_rule_that_fails_is_named(tmp_path):
    with pytest.raises(SchedulerError, match="scheduler Rule failed"):
        searched(plug_in(tmp_path, "choose = lambda s, b: 1 / 0"))


def test_a_rule_that_sends_nothing_has_no_finite_ratio(tmp_path):
    assert searched(plug_in(tmp_path, "choose = lambda s, b: None"), 500)["ratio"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("search --packets 0", "--packets must be from 1"),
        ("search --max-weight nan", "--max-weight must be from 1"),
        ("search --uniform 3 --bounded 2", "no input is both"),
        ("search --n 3", "takes --packets"),
        ("golden --bounded 2", "are for search"),
        ("serach", "did you mean 'search'"),
        ("search --save kept.csv", "exists"),
    ],
)
def test_bad_options_are_refused(arguments, message, tmp_path):
    (tmp_path / "kept.csv").write_text("kept")
    result = call_switchd("adversary", *arguments.split(), cwd=tmp_path)
    assert result.returncode == 2 and message in result.stderr
    assert (tmp_path / "kept.csv").read_text() == "kept"
