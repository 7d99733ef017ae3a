"""The real daemon, against each of the embedded brokers."""

import json
import signal

import pytest

from tests.servers import assert_books_balance
from tests.support import program, wait_for

IN, OUT = "switchd/port0/in", "switchd/port0/out"
PACKET = {"weight": 1, "deadline": 1}
RULES = """
[[mqtt_rules]]
topic = "plant/+/alarm"
weight = 9
deadline_ms = 1
flow = "alarms"

[[mqtt_rules]]
topic = "#"
weight = 1
deadline = 1
"""


@pytest.fixture(params=["rumqttd", "mosquitto"])
def start(request, serve):
    def start(*arguments, clock="manual"):
        if request.param == "mosquitto":
            program("mosquitto")
        broker = ["--mqtt", "embedded", "--mqtt-embedded", request.param, "--mqtt-port", 0]
        return serve(*broker, "--clock", clock, *arguments).wait_ready()

    return start


@pytest.mark.parametrize("qos", [0, 1])
def test_the_heavier_packet_leaves_with_its_payload_to_the_letter(start, mqtt_client, qos):
    daemon = start("--mqtt-qos", qos, "--mqtt-drop-notices")
    client = mqtt_client(daemon.mqtt_port, OUT, "switchd/port0/dropped")
    payload = '{"pi": 3.14159265358979323846264, "n": 1e400, "s": "é\\u0000"}'
    client.publish(IN, PACKET | {"id": "light"}, qos)
    client.publish(IN + "/voice", f'[{{"weight": 9, "deadline": 1, "payload": {payload}}}]', qos)
    daemon.wait_received(2)
    daemon.step()
    messages = {message.topic: message.payload.decode() for message in client.wait(2)}
    assert payload in messages[OUT]
    sent, dropped = json.loads(messages[OUT]), json.loads(messages["switchd/port0/dropped"])
    assert (sent["weight"], sent["flow"], sent["deadline"]) == (9, "voice", 0)
    assert (dropped["id"], dropped["reason"]) == ("light", "expired")


def test_two_ports_chain_and_each_takes_its_time_off_the_deadline(start, serve, mqtt_client):
    first = start("--scheduler", "fifo", "--rate", 100)
    broker = f"mqtt://127.0.0.1:{first.mqtt_port}"
    arguments = ["--name", "port1", "--mqtt-input", OUT, "--clock", "manual", "-s", "fifo"]
    second = serve("--mqtt", broker, *arguments).wait_ready()
    client = mqtt_client(first.mqtt_port, "switchd/port1/out")
    first.send(
        [{"weight": 1, "deadline": 9, "id": "a"}, {"weight": 2, "deadline_ms": 95, "id": "b"}]
    )
    first.step(2)
    second.wait_received(2)
    second.step(2)
    a, b = client.wait_json(2)
    assert (a["id"], a["deadline"], b["id"], b["deadline_ms"]) == ("a", 9 - 1 - 1, "b", 95 - 20 - 2)
    assert b["hops"] == [{"port": name, "arrival": 0, "slot": 1} for name in ("port0", "port1")]


def test_rules_shape_raw_bytes_and_never_take_in_the_ports_own_output(start, mqtt_client, tmp_path):
    (tmp_path / "rules.toml").write_text(RULES)
    daemon = start("--config", tmp_path / "rules.toml")
    client = mqtt_client(daemon.mqtt_port, OUT + "/#")
    client.publish("plant/7/temperature", "21.5")
    client.publish("plant/7/alarm", bytes(range(256)))
    daemon.wait_received(2)
    skipped = daemon.status()["mqtt"]["skipped"]["own_output"]
    assert [(sent["weight"], sent["flow"]) for sent in daemon.step()] == [(9, "alarms")]
    (message,) = client.wait(1)
    assert (message.topic, message.payload) == (OUT + "/plant/7/alarm", bytes(range(256)))
    wait_for(lambda: daemon.status()["mqtt"]["skipped"]["own_output"] > skipped)
    client.publish(IN, PACKET)  # Matches the rule `#` as well, and must count once.
    client.publish(IN, "not JSON")
    wait_for(lambda: daemon.status()["rejected"]["mqtt"])
    daemon.wait_received(3)


def test_a_flood_of_bad_messages_is_counted_explained_and_barely_logged(start, mqtt_client):
    daemon = start()
    client = mqtt_client(daemon.mqtt_port, "switchd/port0/errors")
    for _ in range(10_000):
        client.publish(IN + "/a", '{"wieght\\n\\u001b": 1}', qos=0)
    client.publish(IN + "/a", PACKET)
    daemon.wait_received(1)
    assert daemon.metric("messages_rejected_total", ingress="mqtt") == 10_000
    error = client.wait_json(1)[0]
    assert (error["topic"], "did you mean 'weight'" in error["error"]) == (IN + "/a", True)
    assert len(client.messages) < 2000
    assert 0 < len(daemon.stderr.splitlines()) <= 10
    assert "\x1b" not in daemon.stderr


@pytest.mark.timeout(600)  # It takes much work, so a busy machine takes long.
@pytest.mark.slow
def test_a_burst_is_counted_whole_within_a_bounded_buffer(start, mqtt_client):
    daemon = start("--capacity", 1000, clock="realtime")
    client = mqtt_client(daemon.mqtt_port)
    slots = []
    for n in range(50_000):
        client.publish(f"{IN}/{n % 5000}", '{"weight": 1, "deadline": 100000}', qos=0)
        if n % 10_000 == 0:
            slots.append(daemon.metric("slots_total"))
            assert daemon.metric("buffer_packets") <= 1000
    daemon.wait_received(50_000)
    assert slots == sorted(set(slots))
    assert len(daemon.status()["flows"]) == 33
    assert_books_balance(daemon.status())


@pytest.mark.parametrize("qos", [0, 1])
def test_every_transmitted_packet_of_a_long_step_is_delivered_in_order(start, mqtt_client, qos):
    daemon = start("--mqtt-qos", qos)
    client = mqtt_client(daemon.mqtt_port, OUT)
    daemon.send([{"weight": 1 + n % 7, "deadline": 5000} for n in range(2997)])
    # One for each length of a frame's header.
    daemon.send(
        [{"weight": 3, "deadline": 5000, "payload": "x" * n} for n in (99, 20_000, 3 * 10**6)]
    )
    sent = [packet["id"] for packet in daemon.step(5000)]
    assert [packet["id"] for packet in client.wait_json(3000)] == sent
    wait_for(lambda: daemon.metric("mqtt_packets_delivered_total") == 3000)


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_the_status_is_online_then_offline(serve, mosquitto, mqtt_client, ending):
    broker = mosquitto()
    daemon = serve("--mqtt", broker.url).wait_ready()
    client = mqtt_client(broker.port, "switchd/port0/status")
    assert client.wait(1)[0].payload == b"online"
    daemon.stop(ending)
    assert client.wait(2)[1].payload == b"offline"
    assert mqtt_client(broker.port, "switchd/port0/status").wait(1)[0].payload == b"offline"
