"""Benchmarks of the daemon, with its default settings unless a line says otherwise."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from statistics import median

import psutil

from benchmarks.load import packets, post_paced, requests_a_second, start_wrk
from benchmarks.offline import PEERS, RELEASE, builds
from tests.servers import Daemon, Process, accepts_connections, samples
from tests.support import SWITCHD, free_port

SECONDS = 5


@contextmanager
def running(process):
    try:
        yield process
    finally:
        process.kill()


def daemon(*arguments, mqtt="embedded", build=None):
    """Start this switchd, or the one that is in the folder `build`."""
    other = {"command": [*SWITCHD, "serve", "--port", 0], "cwd": build} if build else {}
    return running(Daemon("--mqtt", mqtt, "--mqtt-port", 0, *arguments, **other).wait_ready())


def batches(size, **kind):
    return [packets(size, seed=seed, **kind) for seed in range(20)]


def http(folder):
    """Rounds of short runs, so that all meet the same noise. The median round is given."""
    port, single = free_port(), packets(100)
    with (
        running(Process([sys.executable, PEERS / "plain_route.py", port], folder)) as plain,
        daemon() as usual,
        daemon("--rate", 50_000, mqtt="off") as fast,
        daemon("--rate", 50_000, mqtt="off", build=builds(folder)[RELEASE]) as released,
    ):
        plain.wait_until(lambda: accepts_connections(port))
        runs = [
            ("one packet a request", usual.port, single, 1),
            ("batches of 500", usual.port, batches(500), 500),
            ("batches of 500, at 50,000 slots/s with MQTT off", fast.port, batches(500), 500),
            (f"the same on {RELEASE}", released.port, batches(500), 500),
        ]
        rounds = [
            [
                size * requests_a_second(start_wrk(to, bodies, 2, folder))
                for _, to, bodies, size in [("", port, single, 1), *runs]
            ]
            for _ in range(5)
        ]
    for column, (name, *_) in enumerate(runs, 1):
        ratios = sorted((rates[column] / rates[0], rates[0]) for rates in rounds)
        ratio, peer = ratios[len(ratios) // 2]
        yield (
            f"{name}: {ratio * peer:,.0f} packets/s; plain route {peer:,.0f}; "
            f"{ratio:.1f}x ({ratios[0][0]:.1f} to {ratios[-1][0]:.1f})"
        )


def lateness_buckets(port):
    """Pairs of seconds and the number of slots that were at most so late."""
    series = samples(port.http.get("/metrics").text).items()
    return [
        (float(k[1][1]), v) for k, v in series if k[0] == "switchd_slot_lateness_seconds_bucket"
    ]


def p99_lateness(port):
    """Interpolated within its bucket, as Prometheus does."""
    buckets = lateness_buckets(port)
    wanted = 0.99 * buckets[-1][1]
    for (low, below), (high, within) in pairwise([(0, 0), *buckets]):
        if within >= wanted:
            return low + (high - low) * (wanted - below) / (within - below)


def clock_at(rate, mqtt, build=None):
    """Whether slots and transmissions both kept up with the time, and a line that says how well."""
    # Deadlines of 40 to 80 ms keep the buffer from running dry between batches.
    size = min(500, rate // 40)
    load = batches(size, shortest=rate // 25, longest=rate // 12, weights=8)
    with daemon("--rate", rate, mqtt=mqtt, build=build) as port, ThreadPoolExecutor() as pool:

        def reading():
            """An answer is of some moment within its request, so the quickest is taken."""
            tries = [(time.perf_counter(), port.status(), time.perf_counter()) for _ in range(10)]
            before, status, after = min(tries, key=lambda one: one[2] - one[0])
            return (before + after) / 2, status

        posting = pool.submit(post_paced, port.port, load, 1.5 * rate / size, SECONDS + 2)
        time.sleep(1)
        start, first = reading()
        time.sleep(SECONDS)
        end, last = reading()
        posting.result()
        lateness = p99_lateness(port)
    due = (end - start) * rate
    slots = (last["slot"] - first["slot"]) / due
    sent, offered = (
        (last[k]["packets"] - first[k]["packets"]) / due for k in ("transmitted", "received")
    )
    delivered = last["mqtt"] and last["mqtt"]["delivered"] - first["mqtt"]["delivered"]
    output = "MQTT off" if mqtt == "off" else f"MQTT out {delivered / (end - start):,.0f}/s"
    return max(abs(slots - 1), abs(sent - 1)) <= 0.002 and offered > 1.45, (
        f"{rate:,} slots/s: slots {slots:.2%} and sent {sent:.2%} of elapsed time, "
        f"load {offered:.2f}, p99 lateness {lateness * 1000:.1f} ms, {output}"
    )


def search_rates(rate, mqtt, build):
    """Double the rate until it fails, and then bisect to 10%. Returns the last that held."""
    held, failed, lines = None, None, {}
    while not (held and failed and failed <= 1.1 * held):
        for _ in range(2):  # One hiccup of the machine is enough to fail a try.
            holds, lines[rate] = clock_at(rate, mqtt, build)
            if holds:
                break
        held, failed = (rate, failed) if holds else (held, rate)
        rate = int(round((held * failed) ** 0.5, -2)) if held and failed else rate * 2
        if not held:
            rate = failed // 2
            assert rate >= 1000, lines
    return held, f"holds {lines[held]}; fails {lines[failed]}"


def highest_rate(folder):
    before, line = search_rates(25_000, "off", builds(folder)[RELEASE])
    yield f"{RELEASE} {line}"
    rate, line = search_rates(100_000, "off", None)
    yield f"{line}; {rate / before:.2f}x"


def highest_rate_with_mqtt(folder):
    yield search_rates(6000, "embedded", None)[1]


def lateness(folder):
    ours, bare = [], []
    for _ in range(3):
        with daemon() as port:
            post_paced(port.port, batches(3), 500, SECONDS)
            ours.append(p99_lateness(port))
        bare.append(
            float(subprocess.check_output([sys.executable, PEERS / "bare_loop.py", str(SECONDS)]))
        )
    ours, bare = median(ours), median(bare)
    yield f"p99 {ours * 1000:.2f} ms; bare loop {bare * 1000:.2f} ms; {ours / bare:.2f}x"


def idle_cpu(folder):
    with daemon() as port:
        family = [parent := psutil.Process(port.process.pid), *parent.children()]
        time.sleep(1)
        before = sum(sum(process.cpu_times()[:2]) for process in family)
        time.sleep(20)
        used = sum(sum(process.cpu_times()[:2]) for process in family) - before
    yield f"{used / 20:.2%} of a core, the embedded broker included"


def memory(folder):
    def resident(port):
        return psutil.Process(port.process.pid).memory_info().rss

    for weights in (8, 10**6):
        with daemon("--clock", "manual") as port:
            port.send(packets(500, 0, 0))
            before = resident(port)
            for seed in range(200):
                port.send(packets(500, 10**5, 10**6, weights, seed))
            port.step()
            yield (
                f"{weights} weights: "
                f"{(resident(port) - before) / 100_000:.0f} bytes a pending packet"
            )
    with daemon() as port:
        wrk = start_wrk(port.port, batches(500), 300, folder)
        sizes = []
        for millions in (1, 5, 10):
            while port.status()["received"]["packets"] < millions * 10**6 and wrk.poll() is None:
                time.sleep(0.2)
            sizes.append(f"{resident(port) / 2**20:.0f} MiB at {millions},000,000 packets")
        wrk.kill()
        wrk.communicate()
    yield ", ".join(sizes)


BENCHMARKS = [http, highest_rate, highest_rate_with_mqtt, lateness, idle_cpu, memory]
