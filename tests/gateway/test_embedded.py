"""The embedded broker: Mosquitto where it is installed, and otherwise rumqttd."""

import asyncio
import os
import socket

import psutil
import pytest

from switchd import InputError
from switchd.daemon.settings import Settings
from switchd.daemon.transports.mqtt.embedded import broker as embedded
from switchd.daemon.transports.mqtt.embedded import mosquitto
from tests.gateway.rig import OUT, rule, with_rules
from tests.support import program, wait_for

EMBEDDED = ["--mqtt", "embedded", "--mqtt-port", 0]
IN, PACKET = "switchd/port0/in", {"weight": 1, "deadline": 1}


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_mosquitto_is_found_off_the_path_and_takes_what_rumqttd_cannot(serve, client):
    program("mosquitto")
    environment = with_rules(rule("温度/#"), rule("$device/#")) | {"PATH": "/usr/bin:/bin"}
    port = serve(*EMBEDDED, env=environment).wait_ready()
    assert "(embedded broker: Mosquitto)" in port.stdout and "no MQTT 5" not in port.stdout
    (broker,) = psutil.Process(port.process.pid).children()
    assert broker.uids().effective != 0
    device = client(port.mqtt_port, f"{OUT}/#", name="site/7", keepalive=0)
    topics = ["温度/1", "$device/a"] * 15
    for topic in topics:
        device.publish(topic, "x")
    assert sorted(device.topics(30)) == sorted(f"{OUT}/{topic}" for topic in topics)
    assert port.stop() == 0 and port.stderr == "" and has_ended(broker)


@pytest.mark.parametrize("name", ["mosquitto", "rumqttd"])
def test_it_is_started_again_and_ends_with_the_daemon(serve, mqtt_client, name):
    if name == "mosquitto":
        program(name)
    port = serve(*EMBEDDED, "--mqtt-embedded", name).wait_ready()
    daemon = psutil.Process(port.process.pid)
    family = daemon.children(recursive=True)
    (first,) = daemon.children()
    assert {c.laddr.ip for c in first.net_connections()} == {"127.0.0.1"}, (first, port.stderr)
    if name == "rumqttd":
        assert "rumqttd" in port.stdout and "no MQTT 5" in port.stdout and "ASCII" in port.stdout
        mqtt_client(port.mqtt_port).publish("état/x", "This crashes it.", qos=0)
    else:
        first.kill()
    wait_for(lambda: port.metric("mqtt_connections_total") == 2)
    mqtt_client(port.mqtt_port).publish(IN, PACKET)
    port.wait_received(1)
    family += daemon.children(recursive=True)
    port.kill()
    wait_for(lambda: all(map(has_ended, family)))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"mqtt_input": ["$SYS/#"]}, r"the filter \$SYS/#"),
        ({"mqtt_rules": [rule("温度/#")]}, "the filter 温度/#"),
        ({"mqtt_version": 5}, "no MQTT 5"),
        ({"mqtt_embedded": "mosquitto"}, "Mosquitto was not found"),
    ],
)
def test_what_the_fallback_cannot_do_is_refused_by_name(monkeypatch, settings, words):
    monkeypatch.setattr(mosquitto, "find", lambda: None)
    with pytest.raises(InputError, match=words):
        embedded.EmbeddedBroker(Settings(mqtt_port=0, **settings))


def test_with_neither_broker_the_error_says_what_to_do(monkeypatch):
    monkeypatch.setattr(mosquitto, "find", lambda: None)
    monkeypatch.setattr(embedded, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="install Mosquitto, or name a broker"):
        embedded.EmbeddedBroker(Settings(mqtt_port=0))


def test_a_mosquitto_that_does_not_start_gives_way(tmp_path, monkeypatch, caplog):
    (tmp_path / "mosquitto").write_text("#!/bin/sh\necho 'Error: not allowed' >&2; exit 3")
    (tmp_path / "mosquitto").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    broker = embedded.EmbeddedBroker(Settings(mqtt_port=0))
    try:
        asyncio.run(broker.start())
        assert broker.name == "rumqttd" and "Error: not allowed" in caplog.text
    finally:
        broker.stop()


def test_a_port_is_taken_if_something_answers_there_even_if_binding_would_work(monkeypatch):
    bind = socket.create_server
    with bind(("127.0.0.1", 0)) as other:
        monkeypatch.setattr(socket, "create_server", lambda address: bind(("127.0.0.1", 0)))
        with pytest.raises(InputError, match="already in use"):
            embedded.choose_port(other.getsockname()[1], is_named=True)
