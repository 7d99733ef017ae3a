"""Benchmarks that need no daemon. Each yields its lines."""

import resource
import subprocess
import sys
from pathlib import Path
from random import Random
from time import perf_counter, process_time

from switchd import Port, create_scheduler, generate, optimum, simulate
from switchd.schedulers.registry import BUILT_IN
from tests.support import SWITCHD

PEERS = Path(__file__).with_name("peers")


def cpu_seconds(*command):
    """Of the whole process, the best of three."""

    def once():
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run([*map(str, command)], check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    return min(once() for _ in range(3))


def timed(work, *arguments):
    start = process_time()
    work(*arguments)
    return process_time() - start


def compare(folder):
    peer = 750_000 / cpu_seconds(sys.executable, PEERS / "priority_server.py", 750_000)
    for workload in ("poisson", "mix"):
        path = folder / f"{workload}.csv"
        subprocess.run(
            [*SWITCHD, "generate", workload, "--slots", "500000", "-o", path], capture_output=True
        )
        packets = path.read_text().count("\n") - 1
        ours = packets / cpu_seconds(*SWITCHD, "compare", path, "-s", "mix-r", "--no-optimum")
        yield f"{workload}: {ours:,.0f} packets per CPU second; ns.py {peer:,.0f}; {ours / peer:.2f}x"


def slot_cost(spec, pending, packet, slots):
    """Microseconds for one slot and the arrivals that keep the buffer at its size."""
    port, random = Port(create_scheduler(spec)), Random(1)

    def run(slots):
        for _ in range(slots):
            while len(port.buffer) < pending:
                port.admit(*packet(port.slot, pending, random))
            port.step()

    run(slots // 4)
    return timed(run, slots) / slots * 1e6


def on_the_chain(slot, pending, random):
    """Weight rises so slowly with the deadline that the chain is the buffer, and all have a chance."""
    expires = 10**9 + random.randrange(10**8)
    return float(expires), expires - slot


def at_random(slot, pending, random):
    return random.uniform(1, 100), random.randint(1, pending), random.choice("abcd")


def long_chain(folder):
    small, large = (slot_cost("mix-r", n, on_the_chain, 20_000) for n in (100, 100_000))
    yield f"{small:.1f} us a packet at 100 pending, {large:.1f} at 100,000; {large / small:.1f}x"


def schedulers(folder):
    for spec in (*BUILT_IN, "englert-westermann:memory=true"):
        small, large = (slot_cost(spec, n, at_random, 4000) for n in (100, 10_000))
        yield f"{spec}: {small:.0f} us a slot at 100 pending, {large:.0f} at 10,000; {large / small:.1f}x"


def exact_optimum(folder):
    for workload in ("poisson", "poisson:max_deadline=5000"):
        small, large = (generate(workload, slots=n * 2 // 3) for n in (100_000, 1_000_000))
        tenth = min(timed(optimum, small) for _ in range(3))
        whole, mix_r = timed(optimum, large), timed(simulate, large)
        yield (
            f"{workload}: {whole:.1f} s for 1,000,000 packets, {whole / mix_r:.2f}x Mix-R; "
            f"{whole / tenth:.1f}x the time of 100,000"
        )


def help_time(folder):
    def wall(*command):
        start = perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return perf_counter() - start

    bare, ours = (
        min(wall(*c) for _ in range(5)) for c in ([sys.executable, "-c", ""], [*SWITCHD, "--help"])
    )
    yield f"{ours * 1000:.0f} ms; a bare Python start {bare * 1000:.0f} ms"


BENCHMARKS = [compare, long_chain, schedulers, exact_optimum, help_time]
