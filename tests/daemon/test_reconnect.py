"""The daemon and a broker that is away, silent or stuck."""

import asyncio
import signal
import socket

import psutil

from switchd.daemon.transports.mqtt.connection import Connection
from switchd.protocol.broker import BrokerAddress
from tests.servers import MqttClient
from tests.support import free_port, wait_for

IN = "switchd/port0/in"
PACKET = {"weight": 1, "deadline": 1}


def test_the_broker_is_down_at_the_start_and_later_restarts(serve, mosquitto, mqtt_client):
    port = free_port()
    daemon = serve("--mqtt", f"mqtt://127.0.0.1:{port}", "--clock", "manual")
    for round in range(2):
        wait_for(lambda: daemon.http.get("/readyz").status_code == 503)
        assert daemon.http.get("/healthz").status_code == 200
        daemon.send(PACKET)
        daemon.step()
        assert daemon.metric("mqtt_packets_undelivered_total", reason="disconnected") == round + 1
        broker = mosquitto(port)
        daemon.wait_ready()
        client = MqttClient(port)
        client.publish(IN, PACKET)
        client.close()
        daemon.wait_received(2 * round + 2)
        broker.kill()


def test_a_listener_that_never_answers_gives_way_to_a_broker(serve, mosquitto, mqtt_client):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        port = mute.getsockname()[1]
        daemon = serve("--mqtt", f"mqtt://127.0.0.1:{port}")
        held, _ = mute.accept()
    with held:
        mosquitto(port)
        daemon.wait_ready()
        held.settimeout(10)
        assert held.makefile("rb").read().startswith(b"\x10")  # A CONNECT, then a closed socket.
    mqtt_client(port).publish(IN, PACKET)
    daemon.wait_received(1)
    assert "Traceback" not in daemon.stderr


def test_a_silent_broker_is_noticed_and_a_retained_packet_is_never_admitted(
    serve, mosquitto, mqtt_client
):
    broker = mosquitto()
    mqtt_client(broker.port).publish(IN, PACKET, retain=True)
    daemon = serve("--mqtt", broker.url, "--mqtt-keepalive", 1).wait_ready()
    for connections in (1, 2):
        wait_for(lambda n=connections: daemon.status()["mqtt"]["skipped"]["retained"] >= n)
        broker.signal(signal.SIGSTOP)
        wait_for(lambda: daemon.metric("mqtt_connected") == 0)
        broker.signal(signal.SIGCONT)
        daemon.wait_ready()
    wait_for(lambda: daemon.metric("mqtt_messages_skipped_total", reason="retained") >= 3)
    assert daemon.status()["received"]["packets"] == 0
    assert mqtt_client(broker.port, "switchd/port0/status").wait(1)[0].payload == b"online"
    assert "Traceback" not in daemon.stderr


def test_the_embedded_broker_is_started_again_and_ends_with_the_daemon(serve, mqtt_client):
    daemon = serve("--mqtt", "embedded", "--mqtt-port", 0).wait_ready()
    process = psutil.Process(daemon.process.pid)
    (first,) = process.children()
    assert {c.laddr.ip for c in first.net_connections()} == {"127.0.0.1"}
    first.kill()
    wait_for(lambda: daemon.metric("mqtt_connections_total") == 2)
    mqtt_client(daemon.mqtt_port).publish(IN, PACKET)
    daemon.wait_received(1)
    (second,) = process.children()
    daemon.kill()
    wait_for(lambda: not second.is_running() or second.status() == psutil.STATUS_ZOMBIE)


def test_the_embedded_broker_comes_back_from_a_topic_that_crashes_it(serve, mqtt_client):
    daemon = serve("--mqtt", "embedded", "--mqtt-port", 0).wait_ready()
    mqtt_client(daemon.mqtt_port).publish("état/x", "hi", qos=0)
    wait_for(lambda: daemon.metric("mqtt_connections_total") == 2)
    mqtt_client(daemon.mqtt_port).publish(IN, PACKET)
    daemon.wait_received(1)


def test_nagle_is_off_on_the_clients_socket(mosquitto):
    async def option(address):
        async with Connection(address, print, lambda: True, print) as connection:
            return connection._client.socket().getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)

    assert asyncio.run(option(BrokerAddress.parse(mosquitto().url)))
