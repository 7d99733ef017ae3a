import json
import re
import signal
from pathlib import Path

import pytest

from tests.servers import Process
from tests.support import SWITCHD, free_port, run_switchd, wait_for

TRACE = "arrival,weight,deadline,flow\n0,1,1,a\n0,9,1,b\n1,2,5,a\n1,3,1,b\n40,4,1000,a\n"


@pytest.fixture
def trace(tmp_path):
    (tmp_path / "trace.csv").write_text(TRACE)
    return tmp_path / "trace.csv"


def as_a_background_job():
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def feed(*arguments):
    result = run_switchd("feed", *arguments, "--format", "json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.parametrize("way", ["http", "mqtt"])
def test_a_manual_clock_is_stepped_to_the_last_deadline(serve, trace, way):
    daemon = serve("--clock", "manual", "-s", "greedy", "--mqtt", "embedded", "--mqtt-port", 0)
    daemon.wait_ready().step(7)
    over_mqtt = [f"mqtt://127.0.0.1:{daemon.mqtt_port}", "--control", daemon.url]
    summary = feed(trace, "--to", *([daemon.url] if way == "http" else over_mqtt))
    assert summary["sent"] == summary["port"]["received"] == {"packets": 5, "weight": 19}
    assert (summary["port"]["slot"], summary["port"]["transmitted"]["weight"]) == (7 + 1040, 18)


@pytest.mark.parametrize("way", ["http", "mqtt"])
def test_a_paused_port_holds_the_feed_back(serve, mosquitto, trace, tmp_path, cleanup, way):
    broker = mosquitto()
    daemon = serve("--mqtt", broker.url, "--rate", 200).wait_ready()
    daemon.http.patch("/v1/port", json={"paused": True})
    to = daemon.url if way == "http" else broker.url
    feeding = Process([*SWITCHD, "feed", trace, "--to", to], tmp_path)
    cleanup.callback(feeding.kill)
    daemon.wait_received(2)
    daemon.http.patch("/v1/port", json={"paused": False})
    assert feeding.process.wait(60) == 0
    daemon.wait_received(5)
    first, last = (daemon.http.get(f"/v1/packets/port0-{n}").json() for n in (1, 5))
    assert last["arrival"] > first["arrival"]


def test_generated_traffic_is_seeded(serve):
    daemon = serve("--clock", "manual")
    sent = [feed("--to", daemon.url, "--slots", 50, "--seed", seed)["sent"] for seed in (1, 1, 2)]
    assert sent[0] == sent[1] != sent[2]


def test_options_that_change_nothing_are_named(serve, trace):
    def idle(*arguments):
        result = run_switchd("feed", "--to", daemon.url, *arguments)
        assert result.returncode == 0
        return set(re.findall(r"warning: --(\S+) changes nothing", result.stderr))

    daemon = serve("--clock", "manual", "--bandwidth", "64kbit", "--size", 9)
    assert idle(trace, "--load", 3, "--control", daemon.url, "--speed", 2) == {"load", "control"}
    assert idle("--slots", 9, "--speed", 2, "--size", 5, "--rate", 5) == {"speed", "size", "rate"}


def test_an_endless_feed_ends_on_sigterm_with_its_summary(serve, tmp_path, cleanup):
    daemon = serve()
    feeding = Process(
        [*SWITCHD, "feed", "--forever", "--to", daemon.url],
        tmp_path,
        preexec_fn=as_a_background_job,
    )
    cleanup.callback(feeding.kill)
    wait_for(lambda: daemon.status()["received"]["packets"] > 100)
    assert feeding.stop() == 0
    assert "sent by this feed" in feeding.stdout


@pytest.mark.parametrize("scheme", ["http", "mqtt"])
def test_nobody_there_is_a_clear_error(trace, scheme):
    address = f"{scheme}://127.0.0.1:{free_port()}"
    result = run_switchd("feed", trace, "--to", address)
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)
    assert address in result.stderr


def test_a_wrong_name_is_not_fed_in_silence(mosquitto, trace):
    result = run_switchd("feed", trace, "--to", mosquitto().url, "--name", "prot0")
    assert (result.returncode, "no port is online" in result.stderr) == (2, True)


@pytest.mark.parametrize(("event", "status"), [("the port dies", 1), ("another client errs", 0)])
def test_over_mqtt_it_fails_for_its_own_packets_only(
    serve, mosquitto, mqtt_client, tmp_path, cleanup, event, status
):
    broker = mosquitto()
    daemon = serve("--mqtt", broker.url).wait_ready()
    feeding = Process([*SWITCHD, "feed", "--forever", "--to", broker.url], tmp_path)
    cleanup.callback(feeding.kill)
    wait_for(lambda: daemon.status()["received"]["packets"])
    daemon.kill() if status else mqtt_client(broker.port).publish("switchd/port0/in", "junk")
    mqtt_client(broker.port, "switchd/port0/in/#").wait(200)
    assert (feeding.stop(), "went offline" in feeding.stderr) == (status, bool(status))


def test_a_bad_address_is_bad_usage(trace):
    assert run_switchd("feed", trace, "--to", "http://127.0.0.1:99999").returncode == 2


def test_a_recording_whose_streams_cannot_be_sent_draws_a_warning(serve):
    recording = Path(__file__).parents[1] / "lab/recordings/version-2-slots.jsonl"
    result = run_switchd("feed", recording, "--to", serve("--clock", "manual").url)
    assert result.returncode == 0 and "streams are not sent" in result.stderr
