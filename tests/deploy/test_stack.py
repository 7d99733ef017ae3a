"""The Compose stack as plain processes on loopback, from the same files, without Grafana."""

import math
import re
import shutil
import socket
import subprocess
from functools import partial

import httpx
import pytest

from tests.deploy.files import (
    DASHBOARD,
    DEPLOY,
    OPEN_PANELS,
    PANELS,
    ROWS,
    compose_services,
    image_environment,
)
from tests.servers import Process, accepts_connections
from tests.support import SWITCHD, clean_environment, free_port, program, wait_for

ROWS_IN_USE = {
    "port0": [],
    "link": ["Bandwidth", "Way back", "Scenario"],
    "gateway": ["Bandwidth", "Uplink", "Store", "Budget"],
}


def start_link(serve, cleanup):
    """Start a port with a way back. Returns it, and a function to send 100 B out and 500 back."""
    near, far = (cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in "ab")
    far.bind(("127.0.0.1", 0))
    far.settimeout(10)
    relay = f"{(entrance := free_port())}=127.0.0.1:{far.getsockname()[1]}"
    scenario = "1ms 1Mbit; 1h 80kbit delay=5ms; 1s down"
    daemon = serve("--udp", relay, "--scenario", scenario, "--mqtt", "off")

    def exchange():
        near.sendto(bytes(100), ("127.0.0.1", entrance))
        far.sendto(bytes(500), far.recvfrom(2000)[1])
        near.settimeout(10)
        near.recv(2000)

    return daemon, exchange


@pytest.mark.slow
def test_every_dashboard_query_has_data(tmp_path, serve, mosquitto, cleanup):
    services = compose_services()
    mqtt, web = free_port(), free_port()
    places = {
        "mosquitto:1883": f"127.0.0.1:{mqtt}",
        "1883 0.0.0.0": f"{mqtt} 127.0.0.1",
        "1883": str(mqtt),
        "9090": str(web),
    }

    def local(text):
        return re.sub("|".join(map(re.escape, places)), lambda found: places[found[0]], text)

    def start(*command, **options):
        process = Process(command, tmp_path, **options)
        cleanup.callback(process.kill)
        return process

    def healthy(name):
        _, tool, *arguments = services[name]["healthcheck"]["test"]
        command = [program(tool), *map(local, arguments)]
        return subprocess.run(command, capture_output=True).returncode == 0

    config = tmp_path / "mosquitto.conf"
    config.write_text(local((DEPLOY / "mosquitto/mosquitto.conf").read_text()))
    start(program("mosquitto"), "-c", config).wait_until(lambda: healthy("mosquitto"))

    for name in ("switchd", "second-hop"):
        environment = image_environment() | services[name]["environment"]
        environment = {key: local(value) for key, value in environment.items()}
        daemon = serve(*services[name].get("command", []), "--host", "127.0.0.1", env=environment)
        assert daemon.wait_ready().stderr == ""  # An unknown variable would draw a warning.
        places[f"{name}:8080"] = f"127.0.0.1:{daemon.port}"

    feed = start(*SWITCHD, *map(local, services["feed"]["command"]), env=clean_environment())

    config = shutil.copytree(DEPLOY / "prometheus", tmp_path / "prometheus") / "prometheus.yml"
    brokers = "--mqtt", mosquitto().url, "--uplink", mosquitto().url
    kept = "--store", tmp_path / "store", "--uplink-budget", "1GB/day"
    on_bytes = serve("--demo", "--bandwidth", "2Mbit", "--loss", "1%", *brokers, *kept)
    link, exchange = start_link(serve, cleanup)
    places["link:8080"] = f"127.0.0.1:{link.port}"
    places["gateway:8080"] = f"127.0.0.1:{on_bytes.port}"
    config.write_text(local(config.read_text()))
    flags = [f"--config.file={config}", f"--storage.tsdb.path={tmp_path / 'data'}"]
    prometheus = start(program("prometheus"), *flags, f"--web.listen-address=127.0.0.1:{web}")
    prometheus.wait_until(lambda: accepts_connections(web) and healthy("prometheus"))
    api = cleanup.enter_context(
        httpx.Client(base_url=f"http://127.0.0.1:{web}/api/v1", trust_env=False)
    )

    def query(expression, port="port0", flow=".*"):
        for variable, value in {"$port": port, "$flow": flow, "$__rate_interval": "10s"}.items():
            expression = expression.replace(variable, value)
        answer = api.get("/query", params={"query": expression}).json()
        assert answer["status"] == "success", (expression, answer)
        return [
            found for found in answer["data"]["result"] if math.isfinite(float(found["value"][1]))
        ]

    second_hop_is_busy = 'rate(switchd_packets_transmitted_total{instance="port1"}[10s]) > 0'
    feed.wait_until(lambda: len(query(second_hop_is_busy)) == 3)

    def answer(target, port, flow=".*"):
        def ask():
            if port == "link":
                exchange()
            return query(target["expr"], port, flow)

        try:
            found = wait_for(ask)
        except AssertionError:
            pytest.fail(f"{port} has no data for {target['expr']}; up: {query('up')}")
        for label in re.findall(r"{{(\w+)}}", target["legendFormat"]):
            assert all(label in series["metric"] for series in found)
        return found

    def named_in_use(port):
        return [t["legendFormat"] for t in in_use["targets"] if query(t["expr"], port)]

    in_use, *always = OPEN_PANELS
    for target in (target for panel in always for target in panel["targets"]):
        answer(target, "port0")
        answer(target, "port1", "(voice|bulk)")
    for port, rows in ROWS_IN_USE.items():
        for panel in (panel for row in rows for panel in ROWS[row]["panels"]):
            for target in panel["targets"]:
                answer(target, port)
        wait_for(lambda: rows == named_in_use(port))  # noqa: B023
    assert {row for rows in ROWS_IN_USE.values() for row in rows} == set(ROWS)
    for target in (target for panel in always for target in panel["targets"]):
        if "unless" in target["expr"]:  # Capacity in packets, and the guarantee.
            assert not query(target["expr"], "gateway")

    # Outside the rows for the way back, its series change no answer.
    for panel in always + ROWS["Bandwidth"]["panels"]:
        for target in panel["targets"]:
            for selector in re.findall(r"switchd_\w+(?:{.*?})?", target["expr"]):
                assert not any("direction" in each["metric"] for each in query(selector, "link"))

    def values(title):
        (panel,) = (panel for panel in PANELS if panel["title"] == title)
        found = (series for target in panel["targets"] for series in answer(target, "link"))
        return [float(series["value"][1]) for series in found]

    assert values("Phase") == [2, 3] and values("Link rate") == [80_000, 80_000]
    # At 10 B a slot, they leave in their 10th and their 50th slot.
    assert values("Wait for each flow") == [pytest.approx(0.009)]
    assert values("Wait for each flow, on the way back") == [pytest.approx(0.049)]

    def offered(variable):
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        return {found["metric"][label] for found in query(series)}

    # A scrape that times out takes a port's series away until the next one.
    expected = [{"port0", "port1", "gateway", "link"}, {"default", "voice", "video", "bulk"}]
    wait_for(lambda: list(map(offered, DASHBOARD["templating"]["list"])) == expected)
    for name in set(re.findall(r"switchd_\w+", (DEPLOY / "prometheus/alerts.yml").read_text())):
        wait_for(partial(query, name))
    assert feed.stop() == 0
