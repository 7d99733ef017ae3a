"""HTTP and MQTT overload a slot link, while its broker, readers, disk and wall clock fail."""

import json
import re
import signal
import socket
import time
from collections import Counter
from functools import partial
from itertools import cycle
from random import Random
from uuid import uuid4

from benchmarks.soak.checks import (
    MIB,
    STANDSTILL_SECONDS,
    check_clock,
    check_replay,
    limit_files,
    load_schedulers,
    sizes_of,
    wait_to_reach,
)
from benchmarks.soak.traffic import Repeating
from tests.gateway.crashes import patient_client
from tests.servers import (
    Daemon,
    Mosquitto,
    MqttClient,
    assert_books_balance,
    assert_output_is_counted,
    clock_reading,
)
from tests.support import faked_wall_clock, wait_for

RATE = 1000
HTTP_BATCHES = 1, 200, 3000  # The largest is admitted in turns.
MQTT_MESSAGES, PAUSE_SECONDS = 15, 0.02
SCHEDULERS = "edf", "plan-edf", "greedy", "triage", "fifo", "wrr"
WARM_PACKETS = 250_000  # By then the history, the largest bounded thing, has filled.
MARKER = '{"id": "%s", "weight": 1, "deadline": 0}'
LAST_PACKETS = 400  # They are pending at the stop.


def random_packet(random):
    weight, deadline = round(random.uniform(1, 100), 2), random.randint(0, 600)
    unit = random.choice(["deadline", "deadline_ms"])
    return {"weight": weight, unit: deadline, "payload": "x" * random.randrange(200)}


class SlotLinkRun:
    def __init__(self, folder, cleanup, packets, fault_seconds):
        self.folder, self.fault_seconds = folder, fault_seconds
        self.broker = Mosquitto(folder)
        cleanup.callback(lambda: self.broker.kill())
        self.offset, self.recording = folder / "offset", folder / "run.jsonl"
        self.offset.write_text("+0")
        self.daemon = Daemon(
            *("--mqtt", self.broker.url, "--mqtt-keepalive", 2, "--rate", RATE),
            *("--capacity", 500, "--shadow", "greedy", "--record", self.recording),
            env=faked_wall_clock(self.offset),
        )
        cleanup.callback(self.daemon.close)
        cleanup.callback(self.daemon.kill)
        # By packets and not by time, so that it is reached on any machine.
        limit_files(self.daemon, min(50 * MIB, max(MIB // 8, 50 * packets)))
        if packets > WARM_PACKETS:
            load_schedulers(self.daemon, SCHEDULERS)
        self.first = clock_reading(self.daemon)
        self.device = patient_client("device", self.broker.port)
        cleanup.callback(self.device.loop_stop)

        self.random = Random(1)
        self.packet_texts = [json.dumps(random_packet(self.random)) for _ in range(20_000)]
        self.http, self.mqtt = Counter(), Counter()
        self.connections = self.flush_mqtt()
        self.sender = Repeating(self.send, PAUSE_SECONDS)
        self.traffic = [self.sender]
        self.wall_clock_steps, self.schedulers = cycle(["+1d", "-1d"]), cycle(SCHEDULERS)
        self.faults = [
            self.broker_killed,
            self.readers_stuck,
            self.process_frozen,
            self.scheduler_and_rate_changed,
            self.wall_clock_stepped,
            self.link_down,
            self.broker_stalled,
        ]

    def send(self):
        """Send a batch, of which one in fifty ends badly. Its answer paces MQTT too."""
        for text in self.random.choices(self.packet_texts, k=MQTT_MESSAGES):
            # At QoS 0 nothing is sent again, so a surplus would be the port's.
            self.device.publish("switchd/port0/in/mqtt", text)
        self.mqtt["sent"] += MQTT_MESSAGES
        batch = self.random.choices(self.packet_texts, k=self.random.choice(HTTP_BATCHES))
        if is_bad := self.random.random() < 0.02:
            batch.append('{"weight": -1}')
        answer = self.daemon.http.post("/v1/packets", content="\n".join(batch))
        assert answer.status_code == (422 if is_bad else 202), answer.text
        self.http.update({"bad batches": 1} if is_bad else {"sent": len(batch)})

    def hold(self):
        time.sleep(self.fault_seconds)

    def broker_killed(self):
        def undelivered():
            return self.daemon.status()["mqtt"]["undelivered"]["disconnected"]

        before = undelivered()
        self.broker.kill()
        wait_to_reach(undelivered, before + 1)
        self.hold()
        self.broker = Mosquitto(self.folder, self.broker.port)

    def broker_stalled(self):
        self.broker.signal(signal.SIGSTOP)
        wait_for(lambda: not self.daemon.status()["mqtt"]["connected"], STANDSTILL_SECONDS)
        self.broker.signal(signal.SIGCONT)

    def process_frozen(self):
        self.daemon.signal(signal.SIGSTOP)
        self.hold()
        self.daemon.signal(signal.SIGCONT)

    def scheduler_and_rate_changed(self):
        self.daemon.change(scheduler=next(self.schedulers), rate=5 * RATE)
        self.hold()
        self.daemon.change(scheduler="mix-r", rate=RATE)
        self.first = clock_reading(self.daemon)

    def link_down(self):
        with self.daemon.outage():
            self.hold()

    def wall_clock_stepped(self):
        self.offset.write_text(next(self.wall_clock_steps))
        time.sleep(1 + self.fault_seconds)  # libfaketime reads the file once a second.

    def readers_stuck(self):
        subscriber = MqttClient(self.broker.port, "switchd/port0/out")
        subscriber.stop_reading()
        with socket.create_connection(("127.0.0.1", self.daemon.port)) as reader:
            reader.sendall(b"GET /v1/events HTTP/1.1\r\nhost: localhost\r\n\r\n")
            self.hold()
        subscriber.client.socket().close()

    def flush_mqtt(self):
        """Wait until all that was published has reached the port or is lost.

        Returns how many connections the port had made by then, the last of which was subscribed.
        """

        def has_arrived(id):
            self.device.publish("switchd/port0/in/markers", MARKER % id)
            time.sleep(0.02)
            return self.daemon.http.get(f"/v1/packets/{id}").status_code == 200

        while True:
            connections = self.daemon.metric("mqtt_connections_total")
            wait_for(partial(has_arrived, uuid4().hex), STANDSTILL_SECONDS)
            if self.daemon.metric("mqtt_connections_total") == connections:
                return connections

    def packets(self):
        return self.http["sent"] + self.mqtt["received"]

    def check(self):
        """MQTT may lose messages only when the port loses its connection.

        On a busy machine that can happen at any time, since the keep-alive is short.
        """
        with self.sender.lock:
            before, self.connections = self.connections, self.flush_mqtt()
            status = check_clock(self.daemon, self.first)
            flows = {name: flow["received"]["packets"] for name, flow in status["flows"].items()}
            assert flows["default"] == self.http["sent"]
            assert status["rejected"]["http"] == self.http["bad batches"]
            self.mqtt["received"] = flows.get("mqtt", 0)
            lost = self.mqtt["sent"] - self.mqtt["received"] - self.mqtt["lost with a connection"]
            assert lost == 0 or (lost > 0 and self.connections > before), (lost, self.mqtt)
            self.mqtt["lost with a connection"] += lost
        assert_books_balance(status)
        assert_output_is_counted(status)
        assert status["optimum"]["exact"]
        return status

    def sizes(self):
        return sizes_of("port", self.daemon) if self.packets() > WARM_PACKETS else {}

    def finish(self):
        wait_for(lambda: self.daemon.status()["recording"]["error"], STANDSTILL_SECONDS)
        status = self.check()
        self.daemon.send([{"weight": 500, "deadline": 10**6}] * LAST_PACKETS)
        assert self.daemon.stop() == 0
        rows = re.findall(r"(?m)^[a-z: ]+? +([\d,]+) +\S+$", self.daemon.stdout)
        received, *parts = (int(number.replace(",", "")) for number in rows)
        # A copy of the last marker may have come after the status.
        assert status["received"]["packets"] + LAST_PACKETS <= received == sum(parts), rows
        return {
            "http": self.http,
            "mqtt": self.mqtt,
            "transmitted": status["transmitted"]["packets"],
            "outcomes replayed": check_replay(self.recording, status),
        }

    def logs(self):
        return self.daemon.stderr
