import json
import signal
from contextlib import nullcontext, suppress
from pathlib import Path
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from switchd import InputError, read_trace
from switchd.core.packet import DROP_REASONS
from switchd.lab.replay import replay
from tests.command_line import call_switchd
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
    result = call_switchd("replay", path, "--format", "json")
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
    result = call_switchd("replay", path)
    assert (result.returncode, "last whole line" in result.stderr) == (0, True)
    result = call_switchd("compare", path, "-s", "mix-r", "--seed", 5, "--format", "json")
    assert json.loads(result.stdout)["results"][0]["gain"] == status["transmitted"]["weight"]


@pytest.mark.parametrize("link", [{"bandwidth": "64kbit"}, {"rate": 50}], ids=["bytes", "slots"])
def test_compare_equals_a_live_run_with_streams_and_changes_after_the_port(
    switchd_port, mqtt_client, tmp_path, link
):
    rules = [
        {"topic": "state/#", "weight": 2, "deadline_ms": 400, "flow": "state", "latest": True},
        {"topic": "log/#", "weight": 3, "deadline_ms": 300, "flow": "log"},
    ]
    path, random = tmp_path / "run.jsonl", Random(1)
    port = switchd_port(
        clock="manual",
        seed=3,
        record=path,
        delay="50ms",
        loss="20%",
        mqtt="embedded",
        mqtt_rules=rules,
        **link,
    )
    wait_for(lambda: port.http.get("/readyz").status_code == 200)
    client = mqtt_client(int(port.mqtt_url.rpartition(":")[2]))
    for turn in range(1, 7):
        for topic in random.choices(["state/a", "state/b", "log/a"], k=12):
            client.publish(topic, "x" * random.randint(20, 400), qos=0)
        wait_for(lambda turn=turn: port.status()["received"]["packets"] == 12 * turn)
        port.step(ms=100)
        if turn == 3:
            port.change(delay_ms=5000, loss=0.5)
    port.step(ms=9000)
    live = port.status()
    port.close()

    def compared(*options):
        run = call_switchd(
            "compare", path, "-s", "mix-r", "--seed", 3, "--format", "json", *options
        )
        assert run.stderr.count("warning") == run.stderr.count("sizes are ignored")
        return json.loads(run.stdout)["results"][0]

    result = compared()
    assert result["gain"] == live["transmitted"]["weight"] and result["guarantee"] is None
    assert result["dropped"] == {why: tally["packets"] for why, tally in live["dropped"].items()}
    assert result["lost"] == live["lost"]["packets"] > 0 < result["dropped"]["superseded"]
    assert result["latency_ms"]["max"] > 5000
    other = compared("--delay", "0ms", "--jitter", "0ms")
    assert other["lost"] == result["lost"] and other["latency_ms"]["max"] <= 400
    assert compared("--loss", "0%")["lost"] == 0
    assert "changes the length of every gap" in call_switchd("compare", path, "--slot", "1s").stderr
    assert "recorded loss is left out" in call_switchd("provision", path, "-s", "fifo").stderr
    with pytest.warns(match="holds packets only"):
        assert any(read_trace(path, bandwidth="64kbit").replaces)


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
    assert [call_switchd("replay", path, *flag).returncode for flag in ([], ["--allow-files"])] == [
        2,
        0,
    ]


@pytest.mark.parametrize("name", sorted(path.stem for path in RELEASED.glob("*.jsonl")))
def test_each_released_format_still_opens_and_every_scheduler_still_decides_the_same(name):
    result = replay(path := RELEASED / f"{name}.jsonl", allow_files=False)
    arrivals, lost, altered = (
        path.read_text().count(f'"event":"{event}"') for event in ("arrival", "lost", "altered")
    )
    assert (result["mismatch"], result["complete"]) == (None, True)
    assert result["outcomes"] == arrivals + lost + altered
    with nullcontext() if name == "version-3-slots" else pytest.warns():  # The rest have changes.
        assert len(read_trace(path)) == arrivals


@pytest.mark.parametrize(
    ("old", "new", "status", "words"),
    [
        ('"seed":7', '"seed":8', 1, "the replay differs at line"),
        ('"reason":"late"', '"reason":"expired"', 1, "dropped (late)"),
        ('"version":1', '"version":4', 2, "format 4"),
        ('"event":"reset"', '"event":"rese', 2, "is damaged"),
    ],
)
def test_a_changed_recording_does_not_pass(tmp_path, old, new, status, words):
    (path := tmp_path / "r.jsonl").write_text(
        (RELEASED / "version-1.jsonl").read_text().replace(old, new)
    )
    result = call_switchd("replay", path)
    assert (result.returncode, words in result.stderr) == (status, True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["version-1", "version-2-bytes", "version-3-rules"])
@given(st.data())
def test_a_damaged_recording_never_crashes_a_reader(tmp_path_factory, name, data):
    path = tmp_path_factory.getbasetemp() / "damaged.jsonl"
    path.write_bytes(damage((RELEASED / f"{name}.jsonl").read_bytes()[:3000], data))
    with suppress(InputError):
        assert replay(path, allow_files=False)["outcomes"] <= len(read_trace(path))
