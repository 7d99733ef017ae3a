import json
from itertools import pairwise
from random import Random

import pytest

from switchd import InputError, byte_link, simulate
from switchd.lab.comparison import Setup
from switchd.lab.conditions import Conditions
from switchd.lab.provision import STEPS, Goal, provision
from switchd.traffic.trace import as_trace
from tests.command_line import call_switchd


def least(rows, rule, goal, **setup):
    setup = Setup(conditions=Conditions(byte_link(1)), **setup)
    return provision(as_trace(rows), [rule], goal, setup)["results"][0]


def test_the_steps_are_at_most_one_percent_apart():
    assert all(1 < high / low <= 1.01 + 1e-12 for low, high in pairwise(STEPS))


@pytest.mark.parametrize("seed", range(6))
def test_no_slower_step_reaches_the_share(seed):
    random, rule = Random(seed), ["fifo", "edf", "greedy"][seed % 3]
    rows = [
        (random.randrange(500), random.randint(1, 9), random.randint(50, 400), "a", None, size)
        for size in random.choices([50, 300, 2000], k=8)
    ]
    result = least(rows, rule, Goal(0.75))
    sent = {
        rate: simulate(rows, rule, bandwidth=rate).transmitted
        for rate in STEPS
        if result["bandwidth"] / 8 < rate <= result["bandwidth"]
    }
    assert [rate for rate in sent if sent[rate] >= 6] == [result["bandwidth"]]
    assert (result["delivered"], result["searched_from"]) == (sent[result["bandwidth"]] / 8, 0)


def test_it_says_when_more_bandwidth_delivers_less():
    # From 8.4 kbit/s the photo can finish, so it is begun, and the alarm waits too long.
    rows = [(0, 1, 1000, "photo", None, 1050), (0, 1, 100, "alarm", None, 100)]
    result = least(rows, "fifo", Goal(1, ("alarm",)))
    assert result["bandwidth"] == 8000 and result["falls_short_at"][0] == 8400
    assert 92_000 <= result["holds_from"] <= 1.1 * 92_000


def test_each_flow_that_is_named_must_reach_the_share():
    rows = [(0, 1, 1000, "a", None, 100), (5000, 1, 1000, "b", None, 300)]
    goals = [Goal(1, ("a",)), Goal(0.5), Goal(0.5, ("a", "b"))]
    assert [least(rows, "edf", goal)["bandwidth"] for goal in goals] == [800, 800, 2400]
    with pytest.raises(InputError, match="unknown flow 'c'"):
        least(rows, "edf", Goal(1, ("c",)))


def test_a_small_buffer_can_put_a_share_out_of_reach():
    result = least([(0, 1, 1000, "a", None, 100)] * 4, "fifo", Goal(0.9), capacity=3, runs=2)
    assert (result["bandwidth"], result["delivered"]) == (None, 0.75)


def test_the_command(tmp_path):
    rows = "".join(f"{100 * n},1,100,1000\n" for n in range(9))
    (tmp_path / "t.csv").write_text(f"time_ms,weight,deadline_ms,size\n{rows}1000,1,0,1000\n")
    command = ["provision", tmp_path / "t.csv", "-s", "fifo", "--overhead", 250, "--deliver"]
    (result,) = json.loads(call_switchd(*command, "90%", "--format", "json").stdout)["results"]
    assert (result["scheduler"], result["bandwidth"], result["delivered"]) == ("fifo", 1e5, 0.9)
    beyond = call_switchd(*command, "99%")
    assert beyond.returncode == 1 and "90.00%" in beyond.stdout
    assert "no bandwidth delivers 99%: a deadline is shorter" in beyond.stderr
    assert "write 99%" in call_switchd(*command, "99").stderr
