"""The longest turn of the daemon's event loop with 100,000 packets pending, in CPU time.

Nothing else is served during a turn. One that never ends shows as no answer to the shutdown.
To try only some schedulers, on the build at hand:
python -m benchmarks.pauses SCHEDULER ... Without names, that tries the events that need none.
"""

import json
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from random import Random

import httpx

import switchd
from benchmarks.offline import PEERS, RELEASE, builds
from switchd.schedulers.registry import BUILT_IN, scheduler_class
from tests.servers import Daemon, MqttClient

PENDING = 100_000
FAR = 500_000  # A deadline that no event outlasts.
PATIENCE = 20  # Seconds for one answer, after which the daemon is given up.
TOLD = 0.05  # Each event with a longer turn is named.
FULL = "--buffer-bytes", 10 * PENDING
THIS_BUILD = Path(switchd.__file__).parents[1]
ON_RELEASE = ("mix-r", "plan-edf", "fq-codel")  # It is too slow to try them all.
TRIED_WITH_A_HUGE_PACKET = {
    "alone": [],
    "with shadows": ["--shadow", "fifo", "--shadow", "wrr", "--shadow", "plan-edf"],
    "carried by TCP": ["--carried-by", "tcp", "--loss", "1%"],
    "carried by UDP": ["--carried-by", "udp", "--loss", "1%"],
}


@cache
def batch(shape):
    """All but "together" are twice what the link can carry by their deadlines."""
    draw = Random(1).randint

    def packet(number):
        weight, deadline = draw(1, 100), draw(10_000, 60_000)
        if shape == "chain":  # So long that Mix-R gives every packet a chance.
            weight, deadline = 10**6 + number, 10_000 + number
        elif shape == "together":
            deadline = FAR
        fields = {"weight": weight, "deadline": deadline, "flow": f"f{number % 32}"}
        return fields | ({"payload": "x" * 8} if shape == "payloads" else {"size": draw(50, 250)})

    return json.dumps([packet(n) for n in range(PENDING)], separators=(",", ":"))


class Timed:
    """A daemon of one build. `turns` gets each event's longest turn, and `waits` its length."""

    def __init__(self, build, folder, *flags):
        self._log, self._spans = folder / "turns", []
        command = [sys.executable, PEERS / "timing_turns.py", self._log, "serve", "--port", 0]
        self.port = Daemon("--grace", 0, *flags, command=command, env={"PYTHONPATH": str(build)})
        self.port.http.timeout = 3 * PATIENCE
        self.turns, self.waits, self.unanswered = {}, {}, []

    def __enter__(self):
        return self

    def __exit__(self, kind, error, traceback):
        with self.event("shutdown", settle=False), suppress(subprocess.TimeoutExpired):
            self.port.process.send_signal(signal.SIGTERM)
            self.port.process.wait(PATIENCE)
        if self.port.process.poll() is None:
            self.unanswered.append("shutdown")
            self.port.process.kill()
        self.port.close()
        turns = [[*map(float, line.split())] for line in self._log.read_text().splitlines()]
        for name, start, end in self._spans:
            inside = (used for begun, used in turns if start - 0.002 <= begun < end)
            self.turns[name] = max(inside, default=0)
        return isinstance(error, httpx.TimeoutException)

    @contextmanager
    def event(self, name, seconds=0.05, settle=True):
        """It lasts for so many more seconds, and until the port has answered a question."""
        time.sleep(0.01)
        start = time.monotonic()
        try:
            yield
            if settle:
                time.sleep(seconds)
                self.call("GET", "/v1/port")
        except httpx.TimeoutException:
            self.unanswered.append(name)
            raise
        finally:
            self._spans.append((name, start, time.monotonic()))
            self.waits[name] = time.monotonic() - start - seconds

    def call(self, method, path, **body):
        self.port.http.request(method, path, **body).raise_for_status()

    def change(self, **changes):
        self.call("PATCH", "/v1/port", json=changes)

    def send(self, **packet):
        self.call("POST", "/v1/packets", json={"weight": 1} | packet)

    def fill(self, shape):
        """While paused, so that all arrive in one slot. The link is left down."""
        self.change(paused=True, up=False)
        self.port.http.post("/v1/packets", content=batch(shape), timeout=300).raise_for_status()


def events_of_a_scheduler(daemon, scheduler, counts_bytes):
    daemon.fill("spread")
    with daemon.event("link up"):
        daemon.change(paused=False, up=True)
    with daemon.event("a Mahimahi trace" if counts_bytes else "sending", seconds=0.3):
        pass
    if counts_bytes:
        with daemon.event("a change of bandwidth"):
            daemon.change(bandwidth="1Mbit")
    with daemon.event("the decision and the page's sample"):
        daemon.call("GET", "/v1/decision")
        daemon.call("GET", "/v1/buffer")
    with daemon.event("an outage of 9 s"):
        daemon.change(paused=True, up=False)
        daemon.call("POST", "/v1/clock/step", json={"slots": 9000})
        daemon.change(paused=False, up=True)
    with daemon.event("a reset"):
        daemon.call("POST", "/v1/port/reset")
    daemon.fill("together")
    last_slot = daemon.port.status()["slot"] + FAR
    daemon.change(paused=False)
    with daemon.event("a change to another scheduler"):
        daemon.change(scheduler="edf")
    with daemon.event("a change to this scheduler"):
        daemon.change(scheduler=scheduler)
    daemon.change(paused=True)
    daemon.port.step(last_slot - daemon.port.status()["slot"] - 1)
    with daemon.event("all expire in one slot"):
        daemon.change(paused=False)


def heavy_requests(daemon):
    with daemon.event("a batch"):
        daemon.call("POST", "/v1/packets", content=batch("spread"))
    with daemon.event("a batch into a full buffer"):
        daemon.call("POST", "/v1/packets", content=batch("spread"))
    for path in ("/metrics", "/v1/port", "/v1/schedulers", "/openapi.json"):
        with daemon.event(path):
            daemon.call("GET", path)
    with daemon.event("garbage collection", seconds=5.5):
        pass
    daemon.call("POST", "/v1/port/reset")
    daemon.fill("chain")
    daemon.change(paused=False)
    with daemon.event("the decision on a chain of 100,000"):
        daemon.call("GET", "/v1/decision")


def evictions(daemon):
    daemon.port.wait_ready()
    daemon.fill("payloads")
    daemon.change(paused=False)
    client = MqttClient(daemon.port.mqtt_port)
    with daemon.event("one newcomer evicts nearly all", seconds=0.5):
        packet = {"weight": 1000, "deadline": 10_000, "payload": "x" * 9 * PENDING}
        client.publish("switchd/port0/in", packet)
    client.client.disconnect()


def huge_packet(daemon, times):
    daemon.port.http.timeout = PATIENCE
    with daemon.event(f"{10 * times} GB at {10 * times} Gbit/s", seconds=1):
        daemon.change(bandwidth=f"{10 * times}Gbit")
        daemon.send(deadline=100_000, size=times * 10**10)
    with daemon.event("a packet behind it"):
        daemon.send(deadline=100, size=100)


def line(title, daemon):
    ranked = sorted(daemon.turns.items(), key=lambda item: -item[1])
    told = [ranked[0], *(item for item in ranked[1:] if item[1] > TOLD)]
    turns = "; ".join(f"{used * 1000:,.0f} ms ({name})" for name, used in told)
    if daemon.unanswered:
        return f"{title}: {turns}. No answer in time: {', '.join(daemon.unanswered)}"
    slowest = max(daemon.waits, key=daemon.waits.get)
    return f"{title}: {turns}. Slowest in all: {daemon.waits[slowest]:.1f} s ({slowest})"


def by_scheduler(build, folder, schedulers):
    trace, draw = folder / "link.mahimahi", Random(1).randrange
    trace.write_text("".join(f"{ms}\n" for ms in sorted(draw(1, 10_000) for _ in range(1000))))
    for name in schedulers:
        for link in ("slot", "byte") if scheduler_class(name).on_bytes else ("slot",):
            flags = ["--bandwidth", trace] if link == "byte" else []
            with Timed(build, folder, "--scheduler", name, *flags) as daemon:
                events_of_a_scheduler(daemon, name, link == "byte")
            yield line(f"{name}, {link} link", daemon)


def by_event(build, folder, is_release=False):
    with Timed(build, folder, "--shadow", "greedy") as daemon:
        heavy_requests(daemon)
    yield line("heavy requests", daemon)
    if not is_release:  # That refused the newcomer, and had no scenarios.
        with Timed(build, folder, "--mqtt", "embedded", "--mqtt-port", 0, *FULL) as daemon:
            evictions(daemon)
        yield line("--buffer-bytes", daemon)
        with Timed(build, folder, "--scheduler", "plan-edf", "--bandwidth", "1Mbit") as daemon:
            daemon.fill("spread")
            with daemon.event("its phases", seconds=1.5):
                daemon.change(paused=False, up=True, scenario="0.5s 1Mbit; 0.5s down; 9s 2Mbit")
        yield line("plan-edf, a scenario", daemon)
    for name, flags in list(TRIED_WITH_A_HUGE_PACKET.items())[: 1 if is_release else None]:
        for times in (1, 10):
            with Timed(build, folder, "--bandwidth", "1Mbit", *flags) as daemon:
                huge_packet(daemon, times)
            yield line(f"{10 * times} GB {name}", daemon)


def pauses(folder):
    yield from by_scheduler(THIS_BUILD, folder, BUILT_IN)
    yield from by_event(THIS_BUILD, folder)


def pauses_of_release(folder):
    release = builds(folder)[RELEASE]
    yield from by_scheduler(release, folder, ON_RELEASE)
    yield from by_event(release, folder, is_release=True)


BENCHMARKS = [pauses, pauses_of_release]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        where = THIS_BUILD, Path(name)
        for text in by_scheduler(*where, sys.argv[1:]) if sys.argv[1:] else by_event(*where):
            print(text, flush=True)
