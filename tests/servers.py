"""Real processes for tests and benchmarks: the daemon and Mosquitto, on free loopback ports."""

import json
import re
import socket
import subprocess
import threading
import time
from collections import namedtuple
from contextlib import suppress
from pathlib import Path
from signal import SIGTERM
from uuid import uuid4

import paho.mqtt.client as paho
from prometheus_client.parser import text_string_to_metric_families

from switchd.testing import RunningPort
from switchd.testing.process import DaemonProcess, serve_command
from tests.support import free_port, program, wait_for


def samples(text):
    """Each series' value, by (name, (label, value), ...)."""
    return {
        (sample.name, *sorted(sample.labels.items())): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def total(text, name, **labels):
    """The sum of the series that have these labels. There must be at least one."""
    wanted = set(labels.items())
    values = [v for (n, *rest), v in samples(text).items() if n == name and wanted <= set(rest)]
    assert values, f"no series {name} {labels}"
    return sum(values)


def assert_books_balance(status):
    parts = [status["transmitted"], status["pending"], *status["dropped"].values()]
    assert status["received"]["packets"] == sum(part["packets"] for part in parts)
    assert status["received"].get("bytes", 0) == sum(part.get("bytes", 0) for part in parts)
    difference = status["received"]["weight"] - sum(part["weight"] for part in parts)
    assert abs(difference) <= 1e-9 * status["received"]["weight"]


def assert_output_is_counted(status):
    mqtt = status["mqtt"]
    counted = mqtt["delivered"] + mqtt["waiting"] + sum(mqtt["undelivered"].values())
    assert status["transmitted"]["packets"] == counted


Reading = namedtuple("Reading", "asked status answered")


def clock_reading(daemon):
    return Reading(time.monotonic(), daemon.status(), time.monotonic())


def slots_between(first, last):
    """The least and most slots that a true clock can have played, however slow the machine."""
    rate = last.status["rate"]
    return (last.asked - first.answered) * rate - 1, (last.answered - first.asked) * rate + 1


def accepts_connections(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Child:
    """What tests do to any process of theirs. A subclass has `process`, `stdout` and `stderr`."""

    def wait_until(self, condition, timeout=60):
        def holds():
            assert self.process.poll() is None, self.stdout + self.stderr
            return condition()

        try:
            return wait_for(holds, timeout)
        except BaseException:
            self.kill()
            raise

    def signal(self, number):
        self.process.send_signal(number)

    def stop(self, number=SIGTERM):
        self.signal(number)
        return self.process.wait(30)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Process(Child):
    """A child whose output goes to files, so that a full pipe never stops it."""

    def __init__(self, command, folder, popen=subprocess.Popen, **options):
        stem = Path(folder, uuid4().hex)
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = popen([*map(str, command)], stdout=out, stderr=err, **options)

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()


class Daemon(RunningPort, Child):
    """The shipped test helper, started by flags and with its process in reach."""

    def __init__(self, *arguments, env=None, command=None, **options):
        command = [*(command or [*serve_command(), "--port", 0]), *arguments]
        defaults = {"SWITCHD_MQTT": "off", "SWITCHD_SEED": "1"}
        super().__init__(DaemonProcess([*map(str, command)], defaults | (env or {}), **options))
        self.process = self._daemon.popen
        self.port = int(self.url.rpartition(":")[2])
        broker = re.search(r"MQTT +\S+:(\d+)", self.stdout)
        self.mqtt_port = broker and int(broker[1])

    @property
    def stdout(self):
        return self._daemon.stdout

    @property
    def stderr(self):
        return self.log

    def metric(self, name, **labels):
        return total(self.http.get("/metrics").text, f"switchd_{name}", **labels)

    def wait_ready(self):
        self.wait_until(lambda: self.http.get("/readyz").status_code == 200)
        return self

    def wait_received(self, packets):
        """It waits for as long as they keep coming."""

        def received():
            return self.status()["received"]["packets"]

        while (count := received()) < packets:
            time.sleep(0.2 if packets - count > 1000 else 0.01)  # Asking slows the daemon.
            self.wait_until(lambda count=count: received() > count)
        assert count == packets


class Mosquitto(Process):
    def __init__(self, folder, port=None, settings="allow_anonymous true"):
        self.port = port or free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        config = Path(folder, f"{uuid4().hex}.conf")
        # As root it would become another user, who cannot read the test's files.
        config.write_text(
            f"user root\nlistener {self.port} 127.0.0.1\nmax_queued_messages 200000\n"
            f"set_tcp_nodelay true\n{settings}\n"
        )
        super().__init__([program("mosquitto"), "-c", config], folder)
        self.wait_until(lambda: accepts_connections(self.port))


class MqttClient:
    def __init__(self, port, *filters):
        self.messages = []
        self.client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, uuid4().hex)
        subscribed = threading.Event()
        client.on_message = lambda _client, _data, message: self.messages.append(message)
        client.on_subscribe = lambda *_: subscribed.set()
        client.connect("127.0.0.1", port)
        client.loop_start()
        wait_for(client.is_connected)
        if filters:
            client.subscribe([(filter, 1) for filter in filters])
            assert subscribed.wait(30)

    def publish(self, topic, payload, qos=1, retain=False):
        body = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        info = self.client.publish(topic, body, qos, retain)
        if qos:
            info.wait_for_publish(30)

    def wait(self, count):
        """It waits for as long as they keep coming."""
        while (have := len(self.messages)) < count:
            wait_for(lambda have=have: len(self.messages) > have)
        return self.messages

    def wait_json(self, count):
        return [json.loads(message.payload) for message in self.wait(count)]

    def close(self):
        self.client.disconnect()
        self.stop_reading()

    def stop_reading(self):
        with suppress(AttributeError):  # paho's own race, if its thread ends at that moment.
            self.client.loop_stop()
