import os
import re
import signal
import socket
import subprocess
import time
from functools import partial

import pytest

from switchd import __version__
from switchd.daemon.transports.mqtt.embedded.broker import choose_port
from tests.support import program, run_switchd, wait_for


def totals(daemon):
    rows = re.findall(r"^(?:dropped: )?(\w+) +([\d,]+) +\S+$", daemon.stdout, re.MULTILINE)
    return {name: int(packets.replace(",", "")) for name, packets in rows}


def test_version():
    assert run_switchd("--version").stdout == f"switchd {__version__}\n"


def test_the_printed_commands_work_as_pasted(serve):
    program("curl"), program("mosquitto_pub")
    daemon = serve("--mqtt", "embedded", "--mqtt-port", 0).wait_ready()
    for line in re.findall(r"^ +((?:curl|mosquitto_pub) .*)", daemon.stdout, re.MULTILINE):
        subprocess.run(line, shell=True, check=True, timeout=30)
    daemon.wait_received(2)
    assert f"seed {daemon.status()['seed']}" in daemon.stdout


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_signal_sends_what_it_can_and_counts_the_rest(serve, mqtt_client, number):
    arguments = ["--mqtt", "embedded", "--mqtt-port", 0, "--rate", 100, "--grace", 3]
    heed = partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)  # The tests may run under nohup.
    daemon = serve(*arguments, start_new_session=True, preexec_fn=heed).wait_ready()
    client = mqtt_client(daemon.mqtt_port, "switchd/port0/out")
    daemon.send([{"weight": 1, "deadline": 10**6}] * 10_000)
    with daemon.http.stream("GET", "/v1/events"):
        os.killpg(daemon.process.pid, number)  # As a terminal does.
        wait_for(lambda: daemon.http.get("/readyz").status_code == 503)
        before = daemon.status()["transmitted"]["packets"]
        assert daemon.http.post("/v1/packets", json={"weight": 1, "deadline": 1}).status_code == 503
        assert daemon.process.wait(30) == 0
    books = totals(daemon)
    assert books["received"] == books["transmitted"] + books["shutdown"] == 10_000
    assert before < books["transmitted"] == len(client.wait(books["transmitted"]))
    assert daemon.stderr == ""


def test_the_banner_names_the_links_model(serve):
    daemon = serve(
        "--bandwidth", "1Mbit", "--foresight", "--carried-by", "tcp", "--deadline-at", "arrival"
    )
    assert "carried by tcp, deadlines at arrival, with foresight" in daemon.stdout


def test_a_second_signal_ends_the_grace_time(serve):
    daemon = serve("--rate", 1, "--grace", 3600)
    daemon.send([{"weight": 1, "deadline": 10**6}] * 1000)
    daemon.signal(signal.SIGINT)
    wait_for(lambda: daemon.http.get("/readyz").status_code == 503)
    assert daemon.stop(signal.SIGINT) == 0
    assert totals(daemon)["shutdown"] > 900


@pytest.mark.parametrize("flag", ["--port", "--mqtt-port"])
def test_a_named_port_that_is_taken_is_a_clear_error(flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        other = "--port" if flag == "--mqtt-port" else "--mqtt-port"
        result = run_switchd("serve", other, 0, flag, port)
    assert result.returncode == 2
    assert f"port {port}: Address already in use; choose another {flag}" in result.stderr


def test_the_default_mqtt_port_gives_way_if_taken(caplog):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        default = taken.getsockname()[1]
        port = choose_port(default, is_named=False)
    assert caplog.messages == [f"port {default} is taken, so the embedded broker uses {port}"]


def test_the_demo_overloads_the_port_with_three_flows(serve):
    daemon = serve(
        "--demo", "--shadow", "fifo", "--seed", 1, "--mqtt", "embedded", "--mqtt-port", 0
    )
    daemon.wait_until(lambda: daemon.status()["dropped"]["expired"]["packets"] > 100)
    assert daemon.status()["flows"].keys() == {"voice", "video", "bulk"}
    assert daemon.status()["mqtt"]["undelivered"]["disconnected"] == 0  # It waited for the broker.


def test_a_plug_in_file_schedules_live(serve, tmp_path):
    rule = tmp_path / "rule.py"
    rule.write_text("class Light:\n    def choose(self, buffer):\n        return buffer.lightest()")
    daemon = serve("--scheduler", f"{rule}:Light", "--clock", "manual")
    daemon.send([{"weight": weight, "deadline": 1} for weight in (9, 1, 5)])
    assert daemon.step()[0]["weight"] == 1


def test_an_idle_port_stops_at_its_real_slot(serve):
    daemon = serve()
    slot = daemon.status()["slot"]
    time.sleep(0.3)
    assert daemon.stop() == 0
    stopped = re.search(r"Stopped at slot ([\d,]+)", daemon.stdout)[1]
    assert int(stopped.replace(",", "")) >= slot + 300


@pytest.mark.parametrize(
    "arguments",
    [
        "adversary golden -s fifo --scheduler=edf",
        "adversary golden -sfifo -sedf",
        "serve --mqtt a --mqtt b",
    ],
)
def test_an_option_with_one_value_is_not_given_two(arguments):
    result = run_switchd(*arguments.split())
    assert result.returncode == 2 and "takes one value, and is given twice" in result.stderr
