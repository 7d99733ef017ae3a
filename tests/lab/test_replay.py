import json
import signal
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from switchd import InputError, read_trace
from switchd.core.packet import DROP_REASONS
from switchd.lab.replay import replay
from tests.support import run_switchd, wait_for
from tests.traffic.damage import damage

# Written by the release that introduced each format. These files are never edited.
RELEASED = Path(__file__).parent / "recordings"


def test_a_real_time_run_with_every_kind_of_outcome_replays_to_its_totals(serve, tmp_path):
    path = tmp_path / "run.jsonl"
    daemon = serve("--record", path, "--demo", "--shadow", "fifo", "--capacity", 20)
    daemon.wait_until(lambda: daemon.status()["slot"] > 50)
    daemon.http.post("/v1/port/reset")
    for change in (
        {"rate": 2000},
        {"scheduler": "guarded"},
        {"scheduler": "mix-r"},
        {"paused": True},
    ):
        expired = daemon.metric("packets_dropped_total", reason="expired")
        wait_for(lambda n=expired: daemon.metric("packets_dropped_total", reason="expired") > n + 9)
        daemon.http.patch("/v1/port", json=change)
    daemon.send([{"weight": 99, "deadline": n, "id": f"é\n{n}"} for n in range(30)])
    daemon.http.delete("/v1/packets/é%0A5")
    live = {reason: daemon.metric("weight_dropped_total", reason=reason) for reason in DROP_REASONS}
    live["shutdown"], sent = (
        daemon.metric("buffer_weight"),
        daemon.metric("weight_transmitted_total"),
    )
    assert daemon.stop() == 0
    result = run_switchd("replay", path, "--format", "json")
    replayed = json.loads(result.stdout)
    assert (result.returncode, replayed["complete"], replayed["runs"]) == (0, True, 2)
    assert {reason: tally["weight"] for reason, tally in replayed["dropped"].items()} == live
    assert replayed["transmitted"]["weight"] == sent and all(live.values())


def test_after_a_kill_it_opens_and_compare_gets_the_live_gain(serve, tmp_path):
    path = tmp_path / "run.jsonl"
    daemon = serve("--record", path, "--seed", 5, "--clock", "manual")
    assert run_switchd("feed", "--to", daemon.url, "--slots", 200).returncode == 0
    status = daemon.status()
    wait_for(
        lambda: daemon.status()["recording"]["written"] == 1 + 2 * status["received"]["packets"]
    )
    daemon.stop(signal.SIGKILL)
    path.write_bytes(path.read_bytes()[:-9])
    result = run_switchd("replay", path)
    assert (result.returncode, "last whole line" in result.stderr) == (0, True)
    result = run_switchd("compare", path, "-s", "mix-r", "--seed", 5, "--format", "json")
    assert json.loads(result.stdout)["results"][0]["gain"] == status["transmitted"]["weight"]


def test_an_existing_file_is_not_overwritten_unasked(serve, tmp_path):
    (path := tmp_path / "run.jsonl").write_text("precious")
    result = run_switchd("serve", "--port", 0, "--mqtt", "off", "--record", path)
    assert (result.returncode, path.read_text()) == (2, "precious")
    serve("--record", path, "--overwrite").stop()
    assert replay(path, allow_files=False)["complete"]


def test_a_plug_in_that_failed_replays_but_its_file_is_run_only_when_allowed(serve, tmp_path):
    (rule := tmp_path / "rule.py").write_text(
        "class Rule:\n    def choose(self, buffer):\n        return 1 // (5 - "
        "buffer.slot) * 0 or buffer.oldest()"
    )
    daemon = serve(
        "--record", path := tmp_path / "run.jsonl", "-s", f"{rule}:Rule", "--clock", "manual"
    )
    daemon.send([{"weight": 50 + n, "deadline": n} for n in range(20)])
    daemon.step(20)
    assert "ZeroDivisionError" in daemon.status()["scheduler_error"]
    daemon.stop()
    assert [run_switchd("replay", path, *flag).returncode for flag in ([], ["--allow-files"])] == [
        2,
        0,
    ]


@pytest.mark.parametrize("name", ["version-1", "version-2-slots", "version-2-bytes"])
def test_each_released_format_still_opens_and_every_scheduler_still_decides_the_same(name):
    result = replay(path := RELEASED / f"{name}.jsonl", allow_files=False)
    arrivals, lost = (path.read_text().count(f'"{event}"') for event in ("arrival", "lost"))
    assert (result["mismatch"], result["complete"]) == (None, True)
    assert result["outcomes"] == arrivals + lost
    with pytest.warns():
        assert len(read_trace(path)) == arrivals


@pytest.mark.parametrize(
    ("old", "new", "status", "words"),
    [
        ('"seed":7', '"seed":8', 1, "the replay differs at line"),
        ('"reason":"late"', '"reason":"expired"', 1, "dropped (late)"),
        ('"version":1', '"version":3', 2, "format 3"),
        ('"event":"reset"', '"event":"rese', 2, "is damaged"),
    ],
)
def test_a_changed_recording_does_not_pass(tmp_path, old, new, status, words):
    (path := tmp_path / "r.jsonl").write_text(
        (RELEASED / "version-1.jsonl").read_text().replace(old, new)
    )
    result = run_switchd("replay", path)
    assert (result.returncode, words in result.stderr) == (status, True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["version-1", "version-2-bytes"])
@given(st.data())
def test_a_damaged_recording_never_crashes_a_reader(tmp_path_factory, name, data):
    path = tmp_path_factory.getbasetemp() / "damaged.jsonl"
    path.write_bytes(damage((RELEASED / f"{name}.jsonl").read_bytes()[:3000], data))
    with suppress(InputError):
        assert replay(path, allow_files=False)["outcomes"] <= len(read_trace(path))
