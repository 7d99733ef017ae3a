"""The numbers behind the report's timeline."""

import json
from itertools import pairwise
from pathlib import Path
from random import Random

import pytest
from pytest import approx

from switchd import byte_link, generate, simulate
from switchd.cli.traces import load_traffic
from switchd.core.link.kinds import LinkChange
from switchd.lab.comparison import Setup, compare
from switchd.lab.conditions import Conditions, conditions_for
from switchd.lab.inputs import prepare
from switchd.lab.report.page import render_report
from switchd.traffic.files import Reading
from switchd.traffic.link_options import LinkOptions
from switchd.traffic.trace import as_trace
from tests.command_line import call_switchd

RECORDINGS = Path(__file__).parent / "recordings"


def timeline(trace, conditions, schedulers=("fifo", "mix-r"), **setup):
    document = compare(trace, schedulers, Setup(with_curves=True, conditions=conditions, **setup))
    assert "nan" not in render_report(document, "t").partition("<main>")[2]
    return document


def on_slots():
    changes = LinkChange(101, up=False), LinkChange(152, up=True)
    return generate("mix", slots=400), Conditions(changes=changes)


def in_a_scenario():
    options = {"scenario": "20s 128kbit; 7s down; 9s 32kbit loss=9%", "delay": "300ms"}
    return prepare(generate("gateway", duration="50s"), options | {"carried_by": "udp"})


def recorded():
    trace, traffic = load_traffic(RECORDINGS / "version-2-bytes.jsonl", Reading())
    return trace, conditions_for(trace.slot, LinkOptions.of(), lambda _: None, traffic)


@pytest.mark.parametrize("case", [on_slots, in_a_scenario, recorded])
def test_the_steps_sum_to_the_tables(case):
    document = timeline(*case(), runs=2, capacity=20)
    for result in document["results"]:
        assert result["curve"][-1] == approx(result["gain"])
        assert len(result["curve"]) == len(document["timeline"]) == len(document["optimum_curve"])
        assert sum(result["over_time"]["offered"]) == document.get("bytes", document["packets"])
        assert result["over_time"]["flows"].keys() == result["flows"].keys()
        for name, flow in result["flows"].items():
            steps = result["over_time"]["flows"][name]
            assert sum(steps["packets"]) == flow["packets"]
            assert sum(steps["missed"]) == approx(flow["packets"] * (1 - flow["in_time"]))
            delays = flow.get("latency_ms") or flow["delay_slots"]
            assert [steps["percentiles"][n] for n in (50, 100)] == [delays["median"], delays["max"]]


def test_each_step_agrees_with_the_packets_own_outcomes():
    random = Random(1)
    rows = [
        (7 * n, 1 + n % 3, random.randint(0, 900), "ab"[n % 2], None, random.randint(50, 2000))
        for n in range(400)
    ]
    link = {"bandwidth": "900kbit", "delay": "20ms"}
    document = timeline(*prepare(rows, link), ["greedy"])
    ours, outcomes = (
        document["results"][0]["over_time"],
        simulate(rows, "greedy", schedule=True, **link).outcomes,
    )
    for step, (start, end) in enumerate(pairwise(document["timeline"])):
        stays = [
            max(0, min(end, p["slot"] + (p["outcome"] != "late")) - max(start, p["arrival"]))
            for p in outcomes
        ]
        assert ours["backlog_packets"][step] == approx(sum(stays) / (end - start))
        sizes = sum(stay * p["size"] for stay, p in zip(stays, outcomes, strict=True))
        assert ours["backlog_bytes"][step] == approx(sizes / (end - start))
        if came := [p for p in outcomes if start <= p["arrival"] < end and p["flow"] == "a"]:
            delays = [p["latency_ms"] for p in came if p["delivered"]]
            mean = approx(sum(delays) / len(delays)) if delays else None
            assert ours["flows"]["a"]["delay"][step] == mean
            in_time = sum(p["delivered"] and p["latency_ms"] <= p["deadline"] for p in came)
            assert ours["flows"]["a"]["missed"][step] == len(came) - in_time


@pytest.mark.parametrize("given_as", ["scenario", "log"])
def test_an_outage_and_its_recovery_are_where_they_were_put(given_as, tmp_path):
    (log := tmp_path / "log.csv").write_text("time_s,kbps\n0,80\n20,0\n30,80\n100,80\n")
    link = {"bandwidth": log} if given_as == "log" else {"scenario": "20s 80kbit; 10s down; 1s up"}
    rows = [(ms, 1, 60_000, "patient", None, 499) for ms in range(0, 60_000, 100)]
    rows += [(ms, 9, 90, "hasty", None, 1) for ms in range(0, 60_000, 100)]
    document = timeline(*prepare(rows, link), ["edf"])
    link, (result,) = document["over_time"], document["results"]

    def times(values, test):
        found = [time for time, value in zip(link["edges"], values, strict=False) if test(value)]
        return found[0], found[-1] + 0.5

    assert link["outages"] == [(20, 30)] == [times(link["capacity"], lambda size: not size)]
    assert set(link["capacity"]) == {0, 5000}
    flows, backlog = result["over_time"]["flows"], result["over_time"]["backlog_packets"]
    assert times(flows["hasty"]["missed"], bool) == (20, 30)
    # The link has twice the traffic's rate, so it catches up in as long as it was down.
    assert times(flows["patient"]["delay"], lambda delay: delay > 150) == (20, 40)
    assert times(backlog, lambda packets: packets > 2) == (20, 40)
    assert max(backlog) == approx(100, abs=3)


def test_an_outage_shorter_than_a_step_is_found_and_a_slow_link_has_none():
    assert timeline(*on_slots())["over_time"]["outages"] == [(101, 152)]
    trace = as_trace([(0, 1, 5), (100_000, 1, 5)])
    blip = Conditions(changes=(LinkChange(5003, up=False), LinkChange(5004, up=True)))
    assert timeline(trace, blip)["over_time"]["outages"] == [(5003, 5004)]
    slow = prepare([(0, 1, 5000, "a", None, 20)], {"bandwidth": "100bit"})
    assert timeline(*slow)["over_time"]["outages"] == []


def test_a_recordings_outages_are_those_of_its_link():
    trace, conditions = recorded()
    down, up = (
        next(c.slot for c in conditions.changes if c.up is is_up) for is_up in (False, True)
    )
    outages = timeline(trace, conditions)["over_time"]["outages"]
    assert (down / 1000, up / 1000) in outages and (0.5, 0.6) in outages  # The second is its log's.


def test_a_far_deadline_neither_stretches_the_axis_nor_fills_the_memory():
    trace = as_trace([(slot, 1, 10**12, "a", None, 100) for slot in range(0, 1000, 10)])
    dies = Conditions(byte_link("1Mbit"), (LinkChange(500, up=False),))
    document = timeline(trace, dies, ["fifo"])
    assert document["over_time"]["edges"][-1] == approx(1.25, abs=0.03)
    assert document["results"][0]["over_time"]["backlog_packets"][-1] == 50


def test_of_many_flows_only_a_few_are_followed_and_the_starved_one_is_among_them():
    rows = [(n, 2, 1, f"sensor/{n}") for n in range(500)] + [(7, 1, 1, "starved")]
    document = timeline(as_trace(rows), Conditions(), ["greedy"])
    flows = document["results"][0]["over_time"]["flows"]
    assert len(flows) == 12 and sum(flows["starved"]["missed"]) == 1
    assert "These are 12 of 501 flows" in render_report(document, "t")


def test_json_with_a_report_keeps_its_curves_and_gains_no_timeline(tmp_path):
    arguments = RECORDINGS / "version-1.jsonl", "-s", "fifo", "--report", tmp_path / "r.html"
    text = call_switchd("compare", *arguments, "--format", "json").stdout
    document = json.loads(text)
    assert "over_time" not in text
    assert {"timeline", "optimum_curve"} <= document.keys()
    assert {"curve", "delay_percentiles"} <= document["results"][0].keys()
