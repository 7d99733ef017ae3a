"""The soak's traffic: up to 1,500 packets a second over each of HTTP and MQTT, counted."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from random import Random

import httpx

from tests.servers import MqttClient

BATCH, PERIOD_SECONDS = 15, 0.01


class Sender:
    """Sends from a thread while it is entered."""

    def __enter__(self):
        self._random, self._done, self._pool = Random(1), threading.Event(), ThreadPoolExecutor(1)
        self._sending = self._pool.submit(self._keep_sending)

    def __exit__(self, *error):
        self._done.set()
        self._sending.result()
        self._pool.shutdown()

    def _keep_sending(self):
        while not self._done.wait(PERIOD_SECONDS):
            self.send([self._packet() for _ in range(BATCH)])

    def _packet(self):
        random = self._random
        weight, deadline = round(random.uniform(1, 100), 2), random.randint(0, 600)
        unit = random.choice(["deadline", "deadline_ms"])
        return {"weight": weight, unit: deadline, "payload": "x" * random.randrange(200)}


class HttpSender(Sender):
    """One batch in fifty ends with a bad packet."""

    def __init__(self, url):
        self._client = httpx.Client(base_url=url, timeout=60, trust_env=False)
        self.admitted = self.refused = 0

    def send(self, packets):
        is_bad = self._random.random() < 0.02
        batch = [packet | {"flow": "http"} for packet in packets] + [{"weight": -1}] * is_bad
        assert self._client.post("/v1/packets", json=batch).status_code == (422 if is_bad else 202)
        self.refused += is_bad
        self.admitted += 0 if is_bad else len(packets)


class MqttSender(Sender):
    """One packet a message, at QoS 0: nothing is sent again, so a surplus would be the port's.

    Nothing holds an MQTT sender back, so on a slow machine the broker's queue would grow without
    end. Outside of a fault, it therefore sends only when the HTTP sender has had another answer.
    """

    def __init__(self, port, http):
        self._port, self._lock, self._client = port, threading.Lock(), None
        self._http, self._answers_seen = http, 0
        self.sent = Counter()
        self.use_flow("sure", connect=True)

    def use_flow(self, flow, connect=False):
        """None pauses."""
        with self._lock:
            self._flow = flow
            if connect:
                if self._client is not None:
                    self._client.close()
                self._client = MqttClient(self._port)

    def send(self, packets):
        with self._lock:
            seen, self._answers_seen = self._answers_seen, self._http.admitted
            if self._flow is None or (self._flow != "risked" and seen == self._answers_seen):
                return
            for packet in packets:
                self._client.publish(f"switchd/port0/in/{self._flow}", packet, qos=0)
            self.sent[self._flow] += len(packets)
