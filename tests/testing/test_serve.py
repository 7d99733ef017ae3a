"""The helper that is shipped for users' tests."""

import socket
import subprocess
import sys

import psutil
import pytest

from switchd import InputError
from switchd.lab.replay import replay
from switchd.testing import StartError, serve
from tests.servers import accepts_connections
from tests.support import wait_for


def number_in(url):
    return int(url.rpartition(":")[2])


def test_a_port_is_driven_and_then_gone(monkeypatch, tmp_path):
    monkeypatch.setenv("SWITCHD_NAME", "the-developers-own")
    options = {"shadow": ["fifo", "edf"], "optimum": False, "record": tmp_path / "run"}
    with serve(clock="manual", scheduler="greedy", **options) as port:
        assert port.send(weight=8, deadline=3, id="a")["ids"] == ["a"]
        port.send([{"id": ".."}, {"id": "c/d"}], weight=1, deadline=9)
        assert port.withdraw("..")["reason"] == "withdrawn"
        assert [packet["id"] for packet in port.step(3)] == ["a", "c/d"]
        assert port.packet("c/d")["slot"] == 1
        status = port.change(scheduler="edf")
        assert (status["name"], status["scheduler"], status["optimum"]) == ("port0", "edf", None)
        assert (list(status["shadows"]), port.mqtt_url) == (["fifo", "edf"], None)
        with pytest.raises(InputError, match="did you mean 'weight'"):
            port.send(wieght=1, deadline=1)
        assert port.reset()["slot"] == 0
    assert not accepts_connections(number_in(port.url))
    assert replay(tmp_path / "run", allow_files=False)["complete"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheduler": "gredy"}, "did you mean 'greedy'"),
        ({"capcity": 5}, "No such option.*--capcity"),
        ({"config": "missing.toml"}, "cannot read missing.toml"),
    ],
)
def test_a_port_that_cannot_start_says_why_in_the_daemons_words(options, message):
    before = psutil.Process().children()
    with pytest.raises(StartError, match=message):
        serve(**options)
    assert psutil.Process().children() == before


def test_a_token_rules_and_a_broker(switchd_port, mqtt_client, tmp_path):
    (tmp_path / "secret").write_text("abc\n")
    (config := tmp_path / "port.toml").write_text('token_file = "secret"\nmqtt = "embedded"')
    rules = [{"topic": "plant/#", "weight": 5, "deadline": 10}]
    port = switchd_port(config=config, clock="manual", mqtt_rules=rules)
    mqtt_client(number_in(port.mqtt_url)).publish("plant/1", b"x")
    assert wait_for(lambda: port.status()["received"]["weight"]) == 5
    assert "does not cover the embedded broker" in port.log


def test_it_does_not_return_while_a_broker_may_still_answer(switchd_port):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        port = switchd_port(mqtt=f"mqtt://127.0.0.1:{mute.getsockname()[1]}", mqtt_version=5)
        assert port.status()["mqtt"]["error"]


def test_the_fixture_stops_its_ports_after_a_failed_test(tmp_path):
    (tmp_path / "test_user.py").write_text(
        "def test_it(switchd_port):\n"
        "    open('urls', 'w').write(f'{switchd_port().url} {switchd_port().url}')\n"
        "    assert False\n"
        "def test_after():\n"
        "    import socket\n"
        "    for url in open('urls').read().split():\n"
        "        assert socket.socket().connect_ex(('127.0.0.1', int(url.split(':')[2])))\n"
    )
    run = subprocess.run([sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True)
    assert b"1 failed, 1 passed" in run.stdout


def test_the_daemon_ends_with_a_parent_that_is_killed():
    program = (
        "import os; from switchd.testing import serve\n"
        "port = serve(); print(port.url, flush=True); os.kill(os.getpid(), 9)"
    )
    url = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert url.startswith("http://127.0.0.1:")
    wait_for(lambda: not accepts_connections(number_in(url)))
