"""Past each limit the refusal is clear, from a process whose memory and CPU time are capped."""

import json
import resource
import socket
from contextlib import ExitStack

import pytest

from switchd import InputError, read_trace
from switchd.protocol import limits
from switchd.traffic import trace
from tests.servers import Daemon
from tests.support import run_switchd, wait_for

MIB = 2**20
PACKET = '{"weight":1,"deadline":9'


def capped():
    resource.setrlimit(resource.RLIMIT_DATA, (400 * MIB,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (30, 30))


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    arguments = [
        "--clock",
        "manual",
        "--mqtt",
        "embedded",
        "--mqtt-port",
        0,
        "--buffer-bytes",
        5 * MIB,
    ]
    daemon = Daemon(*arguments, preexec_fn=capped).wait_ready()
    yield daemon
    assert daemon.stop() == 0 and "Traceback" not in daemon.stderr


def with_field(name, value):
    return f'{PACKET},"{name}":{value}}}'


HOP = '{"port":"a","arrival":0,"slot":0}'
PAST = {
    "size": (" " * limits.MAX_MESSAGE_BYTES + PACKET + "}", 413, "8,388,608 bytes"),
    "batch": ("[" + ",".join([PACKET + "}"] * 100_001) + "]", 413, "100,000 packets"),
    "lines": ((PACKET + "}\n") * 100_001, 413, "100,000 packets"),
    "millions of bad items": ("[" + "0," * 4_000_000 + "0]", 422, "item 0"),
    "depth": (with_field("payload", "[" * 65 + "]" * 65), 422, "more than 64 deep"),
    "great depth": (with_field("payload", "[" * 3_000_000), 422, "more than 64 deep"),
    "payload": (with_field("payload", f'"{"x" * 4 * MIB}"'), 413, "payload is over"),
    "buffered bytes": (
        (with_field("payload", f'"{"x" * 3 * MIB}"') + "\n") * 2,
        413,
        "--buffer-bytes",
    ),
    "id": (with_field("id", f'"{"x" * 257}"'), 422, "256 characters"),
    "flow": (with_field("flow", f'"{"x" * 257}"'), 422, "256 characters"),
    "hops": (with_field("hops", f"[{','.join([HOP] * 33)}]"), 422, "at most 32"),
    "deadline": (PACKET + "9" * 15 + "}", 422, "1e+15"),
    "digits": (PACKET + "9" * 1_000_000 + "}", 422, "1e+15"),
    "weight": ('{"weight":2e30,"deadline":1}', 422, "1e+30"),
    "key": (with_field("k" * 1_000_000, 1), 422, "unknown key"),
}


@pytest.mark.parametrize("name", PAST)
def test_past_a_limit_over_http_and_mqtt(daemon, mqtt_client, name):
    body, status, words = PAST[name]
    received = daemon.status()["received"]
    response = daemon.http.post("/v1/packets", content=body)
    assert (response.status_code, words in response.text, len(response.text) < 999) == (
        status,
        True,
        True,
    )
    if name == "buffered bytes":
        return  # Over MQTT that is an overflow.
    client = mqtt_client(daemon.mqtt_port, "switchd/port0/errors")
    client.publish("switchd/port0/in", body)
    assert words in client.wait_json(1)[0]["error"]
    assert daemon.status()["received"] == received


def test_at_the_limits_all_is_well_and_room_comes_back(daemon):
    deep = with_field("payload", "[" * 64 + json.dumps('[{\\"' * 99) + "]" * 64)
    wide = with_field("payload", "[" + "[]," * MIB + "0]")
    for body in (
        deep,
        wide,
        wide,
        '{"weight":1e30,"deadline":1e15}',
        with_field("id", f'"{"é" * 256}"'),
    ):
        assert daemon.http.post("/v1/packets", content=body).status_code == 202
        daemon.step()
    assert daemon.metric("buffer_payload_bytes") == 0


@pytest.mark.parametrize("path", ["/v1/packets", "/v1/clock/step"])
def test_a_chunked_body_is_refused_without_being_kept(daemon, path):
    assert daemon.http.post(path, content=(b" " * MIB for _ in range(500))).status_code == 413


@pytest.mark.parametrize("part", [b"GET /healthz HTTP/1.1\r\nx: ", b"GET /"])
def test_an_endless_request_head_is_cut_short(daemon, part):
    with socket.create_connection(("127.0.0.1", daemon.port)) as link, pytest.raises(OSError):
        link.sendall(part)
        for _ in range(100):
            link.sendall(b"a" * MIB)


def test_unfinished_bodies_are_bounded_together(daemon):
    head = b"POST /v1/packets HTTP/1.1\r\nhost: localhost\r\ncontent-length: 8000000\r\n\r\n"
    with ExitStack() as stack:
        links = [
            stack.enter_context(socket.create_connection(("127.0.0.1", daemon.port)))
            for _ in range(60)
        ]
        for link in links:
            link.sendall(head + b" " * 7_999_999)
        assert links[-1].recv(12) == b"HTTP/1.1 429"
        assert daemon.http.post("/v1/packets", content="[]").status_code == 202
    wait_for(lambda: daemon.http.post("/v1/packets", content=" " * 8_000_000 + "[]").is_success)


def test_one_event_reader_too_many(daemon):
    with ExitStack() as streams:
        for _ in range(limits.MAX_EVENT_READERS):
            assert streams.enter_context(daemon.http.stream("GET", "/v1/events")).status_code == 200
        assert daemon.http.get("/v1/events").status_code == 429
    wait_for(lambda: daemon.metric("event_readers") == 0)


HEADER = b"arrival,weight,deadline\n"


def test_a_trace_with_too_many_packets(tmp_path, monkeypatch):
    monkeypatch.setattr(trace, "MAX_PACKETS", 10)
    (path := tmp_path / "t.csv").write_bytes(HEADER + b"0,1,1\n" * 11)
    with pytest.raises(InputError, match="at most 10 packets"):
        read_trace(path)


def test_a_full_buffer_evicts_for_mqtt_and_every_loss_is_in_the_books(serve, mqtt_client, tmp_path):
    rules = [
        {"topic": "bulk", "weight": 1, "deadline": 99, "flow": "bulk"},
        {"topic": "alarm", "weight": 100, "deadline": 99, "flow": "alarm"},
        {"topic": "state", "weight": 5, "deadline": 99, "flow": "state", "latest": True},
    ]
    recording = tmp_path / "run.jsonl"
    daemon = serve(
        *("--clock", "manual", "--mqtt", "embedded", "--mqtt-port", 0, "--buffer-bytes", 1000),
        *("--shadow", "mix-r", "--record", recording),
        env={"SWITCHD_MQTT_RULES": json.dumps(rules)},
    ).wait_ready()
    client = mqtt_client(daemon.mqtt_port, "switchd/port0/out/state")
    packet = {"weight": 50, "deadline": 99, "flow": "json", "payload": "x" * 98}
    messages = [("state", "o" * 95), *[("bulk", "x" * 96)] * 10, ("state", "n" * 95)]
    messages += [("alarm", "x" * 195), ("switchd/port0/in", json.dumps(packet))]
    for count, (topic, payload) in enumerate(messages, 1):
        client.publish(topic, payload)
        daemon.wait_received(count)
    assert daemon.http.post("/v1/packets", json=packet).status_code == 413
    assert daemon.metric("buffer_payload_bytes") == 1000
    for _ in range(14):
        daemon.step()
    assert client.wait(1)[0].payload == b"n" * 95
    status = daemon.status()
    assert status["dropped"]["overflow"] == {"packets": 4, "weight": 4}
    assert status["shadows"]["mix-r"]["dropped"] == status["dropped"]
    assert (status["transmitted"]["weight"], status["optimum"]["weight"]) == (161, 170)
    assert daemon.stop() == 0 and daemon.stderr.count("--buffer-bytes 1,000") == 1
    assert run_switchd("replay", recording).returncode == 0
    compared = run_switchd("compare", recording, "-s", "fifo", "--format", "json")
    assert json.loads(compared.stdout)["packets"] == 14
    assert "4 packets were dropped for want of room" in " ".join(compared.stderr.split())
