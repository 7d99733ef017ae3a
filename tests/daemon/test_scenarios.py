"""Profiles and scenarios, live and offline."""

import asyncio
from random import Random

import pytest

import switchd
from switchd.core.errors import InputError
from switchd.core.link.timetable import MILLISECOND
from switchd.core.text.units import format_rate
from switchd.daemon.engine import control
from switchd.traffic.link_options import LinkOptions
from switchd.traffic.profiles import PROFILES
from tests.daemon.rig import Rig
from tests.docs.pages import text


def link_after(rig, slots):
    asyncio.run(rig.player.step(slots))
    status = rig.monitor.status()
    return status["up"], status["bandwidth"], status["back"]["bandwidth"], status["loss"]


@pytest.mark.parametrize("name", PROFILES)
def test_a_profile_is_the_link_that_the_manual_gives(name):
    status = Rig(profile=name).monitor.status()
    out, back = (format_rate(s["bandwidth"]) for s in (status, status["back"]))
    assert f"| `{name}` | {out} | {back} | {status['back']['delay_ms']:g} ms |" in text(
        "scenarios.md"
    )


def test_other_options_override_a_profiles_parts():
    rig = Rig(clock="manual", profile="3G", bandwidth="64kbit", loss="1%")
    assert link_after(rig, 0) == (True, 64e3, 1.6e6, 0.01)
    rig.change(profile="geo", back={"delay": "1ms"})
    assert link_after(rig, 0) == (True, 3.4e6, 18e6, 0.01)
    status = rig.monitor.status()
    assert (status["profile"], status["delay_ms"], status["back"]["delay_ms"]) == ("geo", 315, 1)
    assert link_after(Rig(clock="manual", profile="3g", back_bandwidth="same"), 0)[2] == 768e3


def test_each_phase_comes_in_its_slot_and_the_last_holds_until_a_reset():
    rig = Rig(clock="manual", scenario="30ms 1Mbit loss=5%; 9.5ms down\n1s 64kbit; 1s up;")
    for _ in range(2):
        assert link_after(rig, 29) == (True, 1e6, 1e6, 0.05)
        assert link_after(rig, 1) == link_after(rig, 9) == (False, 1e6, 1e6, 0)
        assert not rig.monitor.status()["back"]["up"]
        assert link_after(rig, 1) == link_after(rig, 10**7) == (True, 64e3, 64e3, 0)
        asyncio.run(control.reset(rig.player))


def test_a_scenario_that_is_set_starts_then_and_leaves_the_links_own_settings():
    rig = Rig(clock="manual", profile="3g")
    link_after(rig, 777)
    rig.change(scenario="5ms down; 5ms 64kbit; 5ms up; 5ms lte back_bandwidth=1Mbit")
    assert rig.monitor.status()["scenario"]["first_slot"] == 777
    assert link_after(rig, 4) == (False, 768e3, 1.6e6, 0)
    assert link_after(rig, 1) == (True, 64e3, 64e3, 0)
    rig.change(loss="1%")
    assert link_after(rig, 5) == (True, 768e3, 1.6e6, 0.01)
    assert link_after(rig, 5) == (True, 12e6, 1e6, 0.01)
    rig.change(bandwidth="2Mbit")
    assert link_after(rig, 0)[1] == 2e6
    rig.change(scenario="none")
    assert link_after(rig, 0) == (True, 2e6, 1.6e6, 0.01)


def test_only_an_outage_that_would_never_end_is_ended_by_up():
    rig = Rig(clock="manual", scenario="5ms down; 5ms down")
    rig.change(up=True)
    assert not link_after(rig, 5)[0]
    rig.change(up=True)
    assert link_after(rig, 0)[0]


def test_an_idle_port_wakes_for_its_next_phase():
    rig = Rig(scenario="40ms up; 1s down")
    assert rig.player.time_to_next_work() == 40 * MILLISECOND
    rig.sleep(40 * MILLISECOND)
    assert not rig.engine.port.up and rig.player.time_to_next_work() is None


@pytest.mark.parametrize("scheduler", ["mix-r", "outlook"])
@pytest.mark.parametrize(
    "link",
    [
        {"scenario": ".3s 99kbit; 200.5ms down; .2s 333kbit loss=.4 delay=9ms; .1s up; 1s 77kbit"},
        {"scenario": "100ms down; 0.4s loss=30%; 0.2s 50kbit; 1s up", "profile": "edge"},
    ],
)
def test_offline_and_live_agree(link, scheduler):
    random = Random(3)
    rows = [
        (
            slot,
            random.randint(1, 9),
            random.randrange(20, 400),
            "a",
            None,
            random.randrange(30, 300),
        )
        for slot in range(0, 1200, 5)
    ]
    rig = Rig(clock="manual", scheduler=scheduler, **link)
    for _, weight, deadline, _, _, size in rows:
        rig.admit({"weight": weight, "deadline": deadline, "size": size})
        link_after(rig, 5)
    link_after(rig, 1000)
    live = rig.monitor.status()
    offline = switchd.compare(rows, [scheduler], seed=1, **link)["results"][0]
    assert (offline["gain"], offline["transmitted"], offline["lost"]) == (
        live["transmitted"]["weight"], live["transmitted"]["packets"], live["lost"]["packets"]
    )  # fmt: skip
    assert 0 < offline["lost"] < offline["transmitted"] < len(rows)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (" ; ", "from 1 to 10,000 phases"),
        ("30s 1Mbit; 10s dwon", "phase 2, '10s dwon': unknown word 'dwon'; did you mean 'down'"),
        ("30 1Mbit", "phase 1, '30 1Mbit': a phase begins with its length"),
        ("down 10s", "begins with its length"),
        ("0s down", "longer than 0"),
        ("30s", "after its length comes"),
        ("30s 64", "needs a unit"),
        ("30s 1Mb", "bits or bytes"),
        ("30s 1Mbit 10s down", "put a ; before it"),
        ("30s 1Mbit, 10s down", "phase 1"),
        ("30s 1Mbit down", "both be down and have a rate"),
        ("30s 1Mbit 2Mbit", "contradicts"),
        ("30s 5%", "as in loss=5%"),
        ("30s loss=5", "loss: the share '5' needs a percent sign"),
        ("30s los=5%", "did you mean 'loss'? A scenario"),
        ("30s delay=200", "delay: a time has a unit"),
    ],
)
def test_a_mistake_is_refused_with_its_place_and_an_example(scenario, words):
    with pytest.raises(InputError) as refusal:
        LinkOptions.of(scenario=scenario)
    assert str(refusal.value).startswith("--scenario: ")
    assert words in str(refusal.value) and "like '30s 1Mbit; 10s down" in str(refusal.value)


def test_a_scenario_and_a_log_cannot_both_set_the_bandwidth(tmp_path):
    (log := tmp_path / "link.csv").write_text("time_s,kbps\n0,100\n1,200\n")
    rows = [(0, 1, 100, "a", None, 10)]
    for run in (Rig, lambda **link: switchd.compare(rows, ["fifo"], **link)):
        with pytest.raises(InputError, match="--scenario and the file of --bandwidth"):
            run(bandwidth=log, scenario="1s 1Mbit")
        run(bandwidth=log, scenario="1s up; 1s down")


def test_an_option_that_every_phase_overrides_draws_a_warning():
    with pytest.warns(UserWarning, match="--bandwidth changes nothing: every phase of --scenario"):
        switchd.simulate([(0, 1, 9, "a", None, 9)], bandwidth="9Mbit", scenario="1s 1Mbit; 1s down")


def test_a_sweep_takes_a_profile_and_a_scenario(tmp_path):
    from switchd.lab.sweep.cells import cells_of
    from switchd.lab.sweep.grid import Grid

    def cell(scenario):
        keys = {"profile": "edge", "scenario": scenario, "duration": "2s"}
        grid = Grid(schedulers=["fifo"], workloads=["gateway"], **keys)
        return next(cells_of(grid, tmp_path, print))

    first, other = cell("1s up; 1s down"), cell("1s up; 1s 9kbit")
    assert first.setup.conditions.link.bandwidth.rate == 200e3
    assert first.setup.conditions.changes == ((1000, None, False),)
    assert first.details != other.details
    assert other.labels()["link"] == "1s up; 1s 9kbit"
