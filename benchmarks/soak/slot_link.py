"""Mixed HTTP and MQTT overload on a slot link."""

import re
import resource
import signal
import socket
import tempfile
import time
from contextlib import ExitStack, contextmanager
from itertools import cycle
from pathlib import Path

import psutil

from benchmarks.soak.checks import check_clock, flatness
from benchmarks.soak.senders import HttpSender, MqttSender
from switchd.lab.replay import replay
from tests.servers import (
    Daemon,
    Mosquitto,
    MqttClient,
    assert_books_balance,
    assert_output_is_counted,
    clock_reading,
)
from tests.support import faked_wall_clock, wait_for

FAULT_SECONDS = 2
WARM_PACKETS = 250_000  # By then the history, the largest bounded thing, has filled.


class Soak:
    def __init__(self, folder, cleanup, seconds):
        self.folder = folder
        self.broker = Mosquitto(folder)
        cleanup.callback(lambda: self.broker.kill())
        self.offset, self.recording = folder / "offset", folder / "run.jsonl"
        self.offset.write_text("+0")
        disk = (int(seconds * 100_000),) * 2  # The recording fills it part of the way through.
        self.daemon = Daemon(
            *("--mqtt", self.broker.url, "--mqtt-keepalive", 2, "--capacity", 500),
            *("--shadow", "greedy", "--record", self.recording),
            env=faked_wall_clock(self.offset) | {"PYTHONDONTWRITEBYTECODE": "1"},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, disk),
        ).wait_ready()
        cleanup.callback(self.daemon.kill)
        self.http, self.mqtt = HttpSender(self.daemon.url), MqttSender(self.broker.port)
        self.wall_clock_steps = cycle(["+1d", "-1d"])

    def received(self, flow):
        page = self.daemon.status()["flows"].get(flow)
        return page["received"]["packets"] if page else 0

    @contextmanager
    def broker_at_risk(self):
        """MQTT promises nothing for what is sent meanwhile, so that goes in a flow of its own."""
        self.mqtt.use_flow("risked")
        wait_for(lambda: self.received("sure") == self.mqtt.sent["sure"])
        yield
        self.daemon.wait_ready()
        self.mqtt.use_flow("sure")

    def broker_killed(self):
        with self.broker_at_risk():
            self.broker.kill()
            time.sleep(FAULT_SECONDS)
            self.broker = Mosquitto(self.folder, self.broker.port)

    def broker_stalled(self):
        with self.broker_at_risk():
            self.broker.signal(signal.SIGSTOP)
            wait_for(lambda: not self.daemon.status()["mqtt"]["connected"])
            self.broker.signal(signal.SIGCONT)

    def process_frozen(self):
        with self.broker_at_risk():  # It may take the silence for a dead client.
            self.daemon.signal(signal.SIGSTOP)
            time.sleep(FAULT_SECONDS)
            self.daemon.signal(signal.SIGCONT)
            time.sleep(1)

    def wall_clock_stepped(self):
        self.offset.write_text(next(self.wall_clock_steps))
        time.sleep(FAULT_SECONDS)

    def readers_stuck(self):
        subscriber = MqttClient(self.broker.port, "switchd/port0/out")
        subscriber.client.loop_stop()
        with socket.create_connection(("127.0.0.1", self.daemon.port)) as reader:
            reader.sendall(b"GET /v1/events HTTP/1.1\r\nhost: localhost\r\n\r\n")
            time.sleep(FAULT_SECONDS)
        subscriber.client.socket().close()

    def run(self, seconds):
        faults = [
            self.broker_killed,
            self.readers_stuck,
            self.process_frozen,
            self.wall_clock_stepped,
            self.broker_stalled,
        ]
        first, end = clock_reading(self.daemon), time.monotonic() + seconds
        process, sizes, injected = psutil.Process(self.daemon.process.pid), [], 0
        with self.http, self.mqtt:
            while injected < len(faults) or time.monotonic() < end:
                faults[injected % len(faults)]()
                injected += 1
                time.sleep(seconds / 100)
                last = self.check(first)
                if last["received"]["packets"] > WARM_PACKETS:
                    sizes.append(process.memory_info().rss / 2**20)
        status = self.match_counts(first)
        return {"faults": injected, **status, **self.stop(status), **flatness(sizes)}

    def check(self, first):
        status = check_clock(self.daemon, first)
        assert_books_balance(status)
        assert_output_is_counted(status)
        assert status["optimum"]["exact"]
        return status

    def match_counts(self, first):
        received = self.received
        wait_for(lambda: received("sure") >= self.mqtt.sent["sure"])
        status = self.check(first)
        assert (received("http"), status["rejected"]["http"]) == (
            self.http.admitted,
            self.http.refused,
        )
        assert (
            received("sure") == self.mqtt.sent["sure"]
            and received("risked") <= self.mqtt.sent["risked"]
        )
        return {
            "slots": status["slot"],
            "received": status["received"]["packets"],
            "http sent and received": self.http.admitted,
            "http bad and rejected": self.http.refused,
            "mqtt sent and received": self.mqtt.sent["sure"],
            "mqtt sent around broker faults": self.mqtt.sent["risked"],
            "of those received": received("risked"),
            "transmitted": status["transmitted"]["packets"],
            "undelivered": status["mqtt"]["undelivered"],
            "recording": status["recording"]["error"],
        }

    def stop(self, status):
        self.daemon.send([{"weight": 500, "deadline": 10**6}] * 400)
        assert self.daemon.stop() == 0 and "Traceback" not in self.daemon.stderr, self.daemon.stderr
        rows = re.findall(r"(?m)^[a-z: ]+? +([\d,]+) +\S+$", self.daemon.stdout)
        received, *parts = (int(count.replace(",", "")) for count in rows)
        assert received == status["received"] + 400 == sum(parts), self.daemon.stdout
        replayed = replay(self.recording, allow_files=False)
        assert status["recording"] and replayed["matches"], (
            "the disk should fill, and what fits replay"
        )
        return {
            "outcomes replayed": replayed["outcomes"],
            "log lines": self.daemon.stderr.count("\n"),
        }


def soak(seconds):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        return Soak(Path(folder), cleanup, seconds).run(seconds)
