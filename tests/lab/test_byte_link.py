import csv
import json
import os
import subprocess
import sys
from contextlib import suppress

import pandas as pd
import pytest

import switchd
from switchd import InputError, byte_link
from switchd.cli.comparison import print_comparison
from switchd.cli.output import Format
from switchd.core.link.kinds import LinkChange
from switchd.lab.comparison import Setup, compare
from switchd.lab.conditions import Conditions, conditions_for
from switchd.lab.wording import percent, verdict
from switchd.traffic.link_options import LinkOptions
from switchd.traffic.mahimahi import Link
from switchd.traffic.timing import Traffic
from switchd.traffic.trace import as_trace
from tests.command_line import call_switchd
from tests.support import SWITCHD

ROWS = [
    (0, 20, 2500, "photo", "a", 2000),
    (100, 10, 500, "alarm", "b", 100),
    (150, 1, 1000, "log", "c", 500),
]
RULES = ["fifo", "edf", "greedy"]


@pytest.fixture
def table(tmp_path):
    with (tmp_path / "t.csv").open("w") as file:
        csv.writer(file).writerows(
            [("time_ms", "weight", "deadline_ms", "flow", "id", "size"), *ROWS]
        )
    return tmp_path / "t.csv"


@pytest.mark.parametrize(("mtu", "gains"), [(1500, [20, 20, 20]), (100, [20, 11, 30])])
def test_the_command_line_and_python_give_the_same_document(table, mtu, gains):
    flags = [f"-s{rule}" for rule in RULES] + ["--runs", 2, "--format", "json"]
    result = call_switchd("compare", table, "--bandwidth", "8kbit", "--mtu", mtu, *flags)
    document = json.loads(result.stdout)
    assert [r["gain"] for r in document["results"]] == gains and not result.stderr
    assert (document["optimum"], document["optimum_kind"]) == (pytest.approx(30.8), "upper-bound")
    assert document == switchd.compare(pd.read_csv(table), RULES, bandwidth=8000, mtu=mtu, runs=2)


def test_results_are_in_bits_milliseconds_and_shares_with_no_guarantee():
    document = switchd.compare(ROWS, ["edf", "mix-r"], bandwidth="8kbit", mtu=100, delay="1s")
    edf, mix_r = document["results"]
    assert {flow: of["delivered"] for flow, of in edf["flows"].items()} == {
        "alarm": 1,
        "log": 1,
        "photo": 0,
    }
    assert (edf["latency_ms"]["median"], edf["latency_ms"]["max"]) == (1100, 1550)
    assert (edf["wasted_bytes"], edf["throughput"]) == (100, pytest.approx(8 * 600 / 0.7))
    assert document["load"] == pytest.approx(2600 / 151)
    assert mix_r["guarantee"] is None and "n" not in mix_r


def test_overhead_counts_for_schedulers_and_for_the_bound():
    link = {"bandwidth": "8kbit", "size": 90}
    for overhead, gain in (10, 1), (11, 0):
        assert switchd.simulate([(0, 1, 100)], overhead=overhead, **link).gain == gain
        assert switchd.optimum([(0, 1, 100)], overhead=overhead, **link) == gain


@pytest.mark.parametrize("link", [{"slot": "20ms"}, {"bandwidth": "800kbit", "size": 100}])
def test_loss_is_counted_apart_and_leaves_the_schedulers_draws_alone(link):
    trace = switchd.generate(slots=600)
    plain = switchd.simulate(trace, schedule=True, **link)
    wire = {"loss": "20%", "delay": "50ms", "jitter": "5ms"}
    lossy = switchd.simulate(trace, schedule=True, **link, **wire)
    assert lossy == switchd.simulate(trace, schedule=True, **link, **wire) != plain
    assert lossy.schedule == plain.schedule
    assert lossy.lost == pytest.approx(0.2 * lossy.transmitted, rel=0.25)
    outcomes = pd.DataFrame(lossy.outcomes)
    assert (list(outcomes.weight), outcomes.lost.sum()) == (trace.weights, lossy.lost)
    assert (outcomes.outcome == "expired").sum() == lossy.dropped["expired"] > 0
    on_the_wire = outcomes.latency_ms - (outcomes.delay + 1) * (20 if "slot" in link else 1)
    assert on_the_wire.dropna().between(45, 55).all()
    (result,) = switchd.compare(trace, "mix-r", **link, **wire)["results"]
    assert (result["lost"], result["delivered"]) == (lossy.lost, outcomes.delivered.mean())


def test_a_log_gives_the_rate_the_delay_and_the_loss_at_each_time(tmp_path):
    (tmp_path / "log").write_text(
        "0s 80kbit 100ms 0%\n1s down 0ms 0%\n2s 8kbit 5ms 0%\n3s 8kbit 0ms 100%"
    )
    rows = [(time, 1, 500) for time in (0, 1000, 2000, 3000, 4000)]
    run = switchd.simulate(rows, bandwidth=tmp_path / "log", size=100, schedule=True)
    assert [p["latency_ms"] for p in run.outcomes] == [110, None, 105, None, 110]
    assert (run.lost, run.dropped["expired"]) == (1, 1)


def test_the_slots_of_a_mahimahi_slot_link_fall_at_its_times():
    conditions = Conditions(timetable=Link([10, 50]), delay=10**6)
    (result,) = compare(as_trace([(0, 1, 2)] * 2), ["fifo"], Setup(conditions=conditions))[
        "results"
    ]
    assert (result["latency_ms"]["median"], result["latency_ms"]["max"]) == (11, 51)


def test_a_recordings_link_is_used_unless_another_is_given():
    trace = as_trace([(100 * n, 1, 100, "a", None, 90) for n in range(6)])
    changes = [LinkChange(100, up=False), LinkChange(300, up=True)]
    changes.append(LinkChange(500, byte_link("1kbit").bandwidth))
    recorded = Traffic(link=byte_link("8kbit", overhead=10), link_changes=changes)
    warnings = []

    def run(**options):
        conditions = conditions_for(None, LinkOptions.of(**options), warnings.append, recorded)
        document = compare(trace, ["fifo"], Setup(conditions=conditions))
        return document["results"][0]["gain"], document["optimum"], document["bytes"]

    assert (run(), run(overhead=0), warnings) == ((3, 3, 600), (3, 3, 540), [])
    assert run(bandwidth="8kbit") == (6, 6, 600) and "replaces the recorded" in warnings[0]


def test_an_outage_of_a_slot_link_costs_the_optimum_too_and_voids_guarantees():
    conditions = Conditions(changes=(LinkChange(1, up=False), LinkChange(3, up=True)))
    document = compare(as_trace([(0, 1, 4)] * 4), ["greedy"], Setup(conditions=conditions))
    (result,) = document["results"]
    assert (document["optimum"], result["gain"], result["guarantee"]) == (2, 2, None)


@pytest.mark.parametrize(
    ("packets", "options", "said"),
    [
        (ROWS, {}, "sizes are ignored"),
        (ROWS, {"bandwidth": "1Mbit", "size": 5}, "size changes nothing"),
        (switchd.generate("call", slots=2, slot="20ms"), {"bandwidth": "1Mbit"}, "that coarse"),
        ([(0, 1, 1)], {"mtu": 1500}, "--mtu changes nothing"),
        ([(0, 1, 1)], {"delay": "1s"}, "taken as 1 ms"),
        (pd.DataFrame({"time": [0.5], "weight": 1, "deadline": 60}), {"slot": "1s"}, "of slots"),
        (
            pd.DataFrame({"time": [0, 9000], "weight": 1, "deadline_s": 1}),
            {"slot": "1s"},
            "time_ms",
        ),
    ],
)
def test_what_has_no_effect_or_is_assumed_draws_one_warning(packets, options, said):
    with pytest.warns(UserWarning, match=said) as caught:
        switchd.simulate(packets, **options)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("packets", "options", "cause"),
    [
        ([(0, 1, 1)], {"bandwidth": "1Mbit"}, "no size"),
        (ROWS, {"bandwith": "1Mbit"}, "did you mean 'bandwidth'"),
        (ROWS, {"bandwidth": "1Mbit", "schedulers": "plan-m"}, "These can: fifo"),
        (ROWS, {"speed": 2}, "for a DataFrame"),
        (ROWS, {"runs": 0}, "runs must be"),
        ([(0, 1, 10**9)], {"bandwidth": "1Gbit", "size": 10**9, "mtu": 1}, "larger --mtu"),
        (switchd.generate("call", slots=9), {"bandwidth": "1Mbit", "slot": "5ms"}, "slots of 1ms"),
    ],
)
def test_what_cannot_run_is_refused_with_the_cause(packets, options, cause):
    with pytest.raises(InputError, match=cause):
        switchd.compare(packets, **options)


def test_a_dataframes_numbered_labels_are_not_a_packet():
    frame, options = pd.DataFrame([(0, 1, 5), (1, 2, 5)]), {"columns": "arrival,weight,deadline"}
    assert switchd.optimum(frame, **options) == 3
    with pytest.raises(InputError, match="row 1: "):
        switchd.optimum(frame.replace(2, -2), **options)


@pytest.mark.parametrize("rows", [[], ROWS])
@pytest.mark.parametrize("format", Format)
def test_a_dead_link_and_an_empty_trace_still_give_a_result(rows, format, capsys):
    document = switchd.compare(rows, ["fifo"], bandwidth="0bit")
    print_comparison(document, format, per_flow=False)
    assert "fifo" in capsys.readouterr().out
    assert (document["optimum"], document["load"], document["results"][0]["gain"]) == (0, None, 0)


@pytest.mark.parametrize("per_flow", [False, True])
@pytest.mark.parametrize("link", [{}, {"bandwidth": "700kbit", "size": 100, "loss": "1%"}])
def test_the_table_fits_80_columns(link, per_flow, capsys):
    rows = [(n // 3, 1e5 + n, n % 9, f"flow_number_{n % 20}") for n in range(200)]
    document = switchd.compare(rows, runs=2, capacity=4, per_flow=per_flow, **link)
    print_comparison(document, Format.TABLE, per_flow)
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 80 and "overflow" in text and "p99" in text
    if link:
        assert (
            "optimum" not in text.lower() and "guarantee" not in text and "flow_number_19" in text
        )


def test_every_csv_row_has_every_drop_reason(capsys):
    rows = [(0, 1, 5000)] * 1000
    print_comparison(switchd.compare(rows, ["fifo", "codel"]), Format.CSV, per_flow=False)
    fifo, codel = csv.DictReader(capsys.readouterr().out.splitlines())
    assert (fifo["dropped_aqm"], fifo["optimum_kind"]) == ("0", "exact") and int(
        codel["dropped_aqm"]
    )


def test_the_load_while_busy_is_shown_when_a_silence_hides_it(capsys):
    document = switchd.compare([(0, 1, 2)] * 4 + [(999, 1, 2)] * 4, "fifo")
    print_comparison(document, Format.TABLE, per_flow=False)
    assert "load 0.008, and 2 while busy" in capsys.readouterr().out


def test_the_verdict():
    def on(rules, mtu):
        return verdict(switchd.compare(ROWS, rules, bandwidth="8kbit", mtu=mtu))

    assert on(RULES, 100) == (
        "greedy sent the most weight, 97.4% of the upper bound, against 35.7% for edf."
    )
    assert on(RULES, 1500) == "Every scheduler sent the same weight, 64.9% of the upper bound."
    assert [percent(share) for share in (0, 1e-9, 0.99999, 1)] == [
        "0.0%",
        "0.1%",
        "99.9%",
        "100.0%",
    ]


def test_progress_moves_through_each_scheduler_and_the_optimum():
    seen = []
    compare(as_trace([(0, 1, 9000)] * 5000), ["fifo", "edf"], Setup(), lambda *at: seen.append(at))
    assert [share for _, share in seen] == sorted(share for _, share in seen)
    for stage in ("fifo", "edf", "the optimum"):
        assert len({share for name, share in seen if name == stage}) > 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_shows_the_bar(table):
    ours, theirs = os.openpty()
    command = [*SWITCHD, "compare", table, "-s", "fifo", "--bandwidth", "8kbit"]
    env = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=env) as process:
        os.close(theirs)
        shown = b""  # All of it, since a slow run draws the bar many times.
        with suppress(OSError):  # That is how Linux tells of the end.
            while more := os.read(ours, 2**16):
                shown += more
        assert b"the bound" in shown and b"Upper bound: 30.8" in process.stdout.read()
    os.close(ours)
