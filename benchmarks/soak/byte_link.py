"""UDP, TUN and an uplink on one overloaded byte link. It needs to make network namespaces."""

import json
import signal
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from itertools import count, cycle, pairwise
from pathlib import Path

import psutil

from benchmarks.soak.checks import check_clock, flatness
from benchmarks.soak.senders import Sender
from switchd.lab.replay import replay
from tests.gateway.relay import Relay
from tests.ip.network import FAR, Peer, ip, namespace, within
from tests.servers import Daemon, Mosquitto, MqttClient, assert_books_balance, clock_reading
from tests.support import wait_for

FAULT_SECONDS = 2
WARM_PACKETS = 150_000  # By then the history, the largest bounded thing, has filled.
RULES = [{"topic": "plant/#", "weight_per_kb": 4, "deadline_ms": 1500, "flow": "mqtt"}]


class Numbered(Sender):
    """Each message begins with its number."""

    def __init__(self, put, share):
        self._put, self._share, self.sent = put, share, 0

    def send(self, packets):
        for packet in packets[: self._share]:
            self._put(b"%012d%b" % (self.sent, 5 * packet["payload"].encode()))
            self.sent += 1


class Receiver:
    """It notes each number once, in the order in which they first come."""

    def __init__(self):
        self.numbers, self.repeated = {}, 0

    @property
    def count(self):
        return len(self.numbers)

    def take(self, data):
        self.repeated += (number := int(data[:12])) in self.numbers
        self.numbers[number] = None

    def subscribe(self, client):
        client.on_message = lambda _, __, message: self.take(message.payload)

    def steps_back(self):
        return [(a, b) for a, b in pairwise(self.numbers) if b < a]

    def wait_for(self, count):
        with suppress(AssertionError):  # The caller's own check says more.
            wait_for(lambda: self.count >= count, 10)

    @contextmanager
    def listening(self, peer):
        def listen():
            while not done.is_set():
                with suppress(TimeoutError):
                    self.take(peer.recv(2**16))

        peer.settimeout(0.1)
        done, thread = threading.Event(), threading.Thread(target=listen)
        with peer:
            thread.start()
            try:
                yield
            finally:
                done.set()
                thread.join()


class Soak:
    def __init__(self, folder, cleanup):
        def keep(made, end):
            cleanup.callback(getattr(made, end))
            return made

        local, far = (keep(Mosquitto(folder), "kill") for _ in range(2))
        self.path = keep(Relay(far.port), "close")
        self.near_end, self.far_end = (cleanup.enter_context(namespace(make=False)) for _ in "ab")
        self.receivers = {name: Receiver() for name in ("udp", "tun", "mqtt")}
        self.target, self.target_port = cleanup.enter_context(ExitStack()), 0
        self.open_target()
        self.recording, self.to_closed_target = folder / "run.jsonl", 0
        daemon = Daemon(
            *("--bandwidth", "4Mbit", "--delay", "10ms", "--jitter", "5ms", "--loss", "0.5%"),
            *("--udp", f"0=127.0.0.1:{self.target_port}"),
            *("--netns", f"{self.near_end},{self.far_end}"),
            *("--mqtt", local.url, "--uplink", self.path.url, "--mqtt-keepalive", 30),
            *("--shadow", "fifo", "--record", self.recording),
            env={"SWITCHD_MQTT_RULES": json.dumps(RULES)},
        )
        self.daemon = keep(daemon, "close").wait_ready()
        self.receivers["mqtt"].subscribe(keep(MqttClient(far.port, "plant/#"), "close").client)
        cleanup.enter_context(self.receivers["tun"].listening(within(self.far_end, Peer, FAR, 7)))

        relay = "127.0.0.1", daemon.status()["udp"]["relays"][0]["port"]
        outside = cleanup.enter_context(Peer())
        inside = cleanup.enter_context(within(self.near_end, Peer, "0.0.0.0"))
        device = keep(MqttClient(local.port), "close").client
        self.senders = {
            "udp": Numbered(lambda data: outside.sendto(data, relay), 7),
            "tun": Numbered(lambda data: inside.sendto(data, (FAR, 7)), 7),
            "mqtt": Numbered(lambda data: device.publish("plant/1", data, qos=1), 2),
        }
        self.bandwidths = cycle(["1Mbit", "20Mbit", "0bit", "4Mbit"])

    def open_target(self):
        peer = Peer(port=self.target_port)
        self.target_port = peer.port
        self.target.enter_context(self.receivers["udp"].listening(peer))

    def uplink_cut(self):
        self.path.cut()
        time.sleep(FAULT_SECONDS)
        self.path.restore()
        wait_for(lambda: self.daemon.status()["uplink"]["connected"])

    def uplink_stalled(self):
        self.path.stall()
        time.sleep(FAULT_SECONDS)
        self.path.restore()

    def bandwidth_changed(self):
        self.daemon.change(bandwidth=next(self.bandwidths))
        time.sleep(FAULT_SECONDS)

    def process_frozen(self):
        self.daemon.signal(signal.SIGSTOP)
        time.sleep(FAULT_SECONDS)
        self.daemon.signal(signal.SIGCONT)

    @contextmanager
    def link_at_rest(self):
        """Gives the datagrams delivered so far, which cannot change meanwhile."""
        self.daemon.change(up=False)
        wait_for(lambda: not self.daemon.status()["wire"]["in_flight"])
        yield self.daemon.status()["udp"]["forward"]["delivered"]
        self.daemon.change(up=True)

    def target_closed(self):
        with self.link_at_rest() as before:
            wait_for(lambda: self.receivers["udp"].count == before - self.to_closed_target)
            self.target.close()
        time.sleep(FAULT_SECONDS)
        with self.link_at_rest() as after:
            self.to_closed_target += after - before
            self.open_target()

    def device_removed(self):
        """It cannot come back, so this fault comes once, near the end."""
        with self.link_at_rest():
            ip("-n", self.far_end, "link", "delete", "switchd0")
        time.sleep(FAULT_SECONDS)

    def run(self, seconds):
        faults = [self.uplink_cut, self.process_frozen, self.target_closed, self.uplink_stalled]
        faults.append(self.bandwidth_changed)
        first, end = clock_reading(self.daemon), time.monotonic() + seconds
        process, sizes = psutil.Process(self.daemon.process.pid), []
        with ExitStack() as sending:
            for sender in self.senders.values():
                sending.enter_context(sender)
            for injected in count():
                if injected >= len(faults) and time.monotonic() > end:
                    break
                faults[injected % len(faults)]()
                time.sleep(seconds / 200)
                if self.check(first)["received"]["packets"] > WARM_PACKETS:
                    sizes.append(process.memory_info().rss / 2**20)
            self.daemon.change(bandwidth="4Mbit")
            self.device_removed()
        return {"faults": injected + 1, **self.match_counts(first), **flatness(sizes)}

    def check(self, first):
        status = check_clock(self.daemon, first)
        assert_books_balance(status)
        assert status["transmitted"]["bytes"] + status["wasted_bytes"] <= status["offered_bytes"]
        return status

    def match_counts(self, first):
        def is_at_rest():
            status = self.daemon.status()
            taken = status["flows"]["mqtt"]["received"]["packets"]
            waiting = status["pending"]["packets"] + status["wire"]["in_flight"]
            return taken >= self.senders["mqtt"].sent and not waiting + status["uplink"]["waiting"]

        wait_for(is_at_rest)
        status, counts = self.check(first), {}
        for name in ("udp", "tun"):
            way, receiver = status[name]["forward"], self.receivers[name]
            expected = way["delivered"] - (self.to_closed_target if name == "udp" else 0)
            receiver.wait_for(expected)
            assert self.senders[name].sent == way["missed"] + way["received"], way
            assert way["received"] == way["delivered"] + sum(way["undelivered"].values())
            assert (receiver.count, receiver.repeated) == (expected, 0), (name, receiver.count, way)
            assert receiver.steps_back() == [], name
            counts[name] = {"sent": self.senders[name].sent, **way, "arrived": receiver.count}
        assert status["tun"]["forward"]["undelivered"]["device_down"] > 0
        counts["udp"]["written to the closed target"] = self.to_closed_target

        flow, uplink, receiver = status["flows"]["mqtt"], status["uplink"], self.receivers["mqtt"]
        left = flow["transmitted"]["packets"] - flow["lost"]["packets"]
        assert flow["received"]["packets"] == self.senders["mqtt"].sent
        assert left == uplink["delivered"] + sum(uplink["undelivered"].values())
        receiver.wait_for(uplink["delivered"])
        in_doubt = uplink["undelivered"]["unconfirmed"]
        assert 0 <= receiver.count - uplink["delivered"] <= in_doubt, (receiver.count, uplink)
        assert receiver.repeated <= uplink["resent"]
        assert receiver.steps_back() == []
        counts["mqtt"] = {"sent": self.senders["mqtt"].sent, "arrived": receiver.count}
        counts["mqtt"] |= {key: uplink[key] for key in ("delivered", "undelivered", "resent")}
        read = sum(status[name]["forward"]["received"] for name in ("udp", "tun"))
        assert status["received"]["packets"] == read + self.senders["mqtt"].sent

        assert self.daemon.stop() == 0 and "Traceback" not in self.daemon.stderr, self.daemon.stderr
        replayed = replay(self.recording, allow_files=False)
        assert replayed["matches"] and replayed["complete"], replayed["mismatch"]
        assert replayed["transmitted"] == status["transmitted"]
        return {"received": status["received"], **counts, "outcomes replayed": replayed["outcomes"]}


def soak(seconds):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        return Soak(Path(folder), cleanup).run(seconds)
