"""Benchmarks that need no daemon. Each yields its lines."""

import os
import resource
import shutil
import subprocess
import sys
from itertools import chain
from math import exp
from pathlib import Path
from random import Random
from statistics import fmean
from time import gmtime, perf_counter, process_time, strftime

import switchd
from switchd import Port, create_scheduler, generate, optimum, simulate
from switchd.core.link.bandwidth import SteadyBandwidth
from switchd.core.link.kinds import ByteLink
from switchd.core.text.units import format_rate
from switchd.schedulers.registry import BUILT_IN
from switchd.version import is_compiled
from tests.support import SWITCHD

PEERS = Path(__file__).with_name("peers")
RELEASE = "b7a0ee3"  # The last one before the core was compiled.


def cpu_seconds(*command):
    """Of the whole process."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([*map(str, command)], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def timed(work, *arguments):
    start = process_time()
    work(*arguments)
    return process_time() - start


def compare(folder):
    """Three rounds of each side in turn; the best time of each counts."""
    path = folder / "trace.csv"
    cpu_seconds(*SWITCHD, "generate", "--slots", 500_000, "-o", path)
    packets = path.read_text().count("\n") - 1
    commands = [
        [sys.executable, PEERS / "priority_server.py", packets],
        [*SWITCHD, "compare", path, "-s", "mix-r", "--no-optimum"],
    ]
    rounds = [[cpu_seconds(*command) for command in commands] for _ in range(3)]
    peer, ours = (packets / min(times) for times in zip(*rounds, strict=True))
    yield f"{ours:,.0f} packets per CPU second; ns.py {peer:,.0f}; {ours / peer:.2f}x"


def builds(folder):
    """By name, the folders from which Python imports the release and each build of this version."""
    git = ["git", "-C", Path(__file__).parent, "rev-parse", "--show-toplevel"]
    clone, archive = subprocess.check_output(git, text=True).strip(), folder / "release.zip"
    subprocess.run(["git", "-C", clone, "archive", "-o", archive, RELEASE, "switchd"], check=True)
    shutil.unpack_archive(archive, folder / "release")
    package, extensions = Path(switchd.__file__).parent, shutil.ignore_patterns("*.so", "*.pyd")
    shutil.copytree(package, folder / "plain" / "switchd", ignore=extensions)
    found = {RELEASE: folder / "release", "uncompiled": folder / "plain"}
    return found | ({"compiled": package.parent} if is_compiled() else {})


def start_with(build, *command):
    environment = os.environ | {"PYTHONPATH": str(build)}
    return subprocess.Popen(map(str, command), cwd=build, env=environment, stdout=subprocess.PIPE)


def by_build(found, title, *arguments, rounds=3):
    """Time peers/simulating.py on each build in turn. The best of the rounds counts."""

    def run(name, build):
        # The release has no `triage`, whose cost is that of `outlook`.
        given = ["outlook" if a == "triage" and name == RELEASE else a for a in arguments]
        with start_with(build, sys.executable, PEERS / "simulating.py", *given) as process:
            cost, result = process.stdout.read().split()
        results.add(result)
        return float(cost)

    results = set()
    costs = [[run(name, build) for name, build in found.items()] for _ in range(rounds)]
    assert len(results) == 1 or "triage" in arguments, f"the builds disagree: {results}"
    best = dict(zip(found, map(min, zip(*costs, strict=True)), strict=True))
    for name, each in best.items():
        yield f"{title}, {name}: {each:.2f} us a packet, {best[RELEASE] / each:.2f}x"


def against_release(folder):
    """`simulate` with Mix-R."""
    found = builds(folder)
    for link in ("slot", "byte"):
        yield from by_build(found, f"{link} link", "mix-r", link, 100_000)


def short_deadlines(folder):
    """`simulate` with the rules that look ahead in every slot."""
    found = builds(folder)
    for spec in ("outlook", "triage"):
        yield from by_build(found, spec, spec, "slot", 3000)


def long_bound(folder):
    """The bound of 200,000 rows with deadlines of an hour. It leaves out a second slow build."""
    found = builds(folder)
    if is_compiled():
        del found["uncompiled"]
    yield from by_build(found, "deadlines of an hour", "bound", "byte", 200_000, rounds=1)


def trace_memory(folder):
    """The peak of `compare` with Mix-R and the optimum, on 5 million rows."""
    path, peaks = folder / "trace.csv", {}
    cpu_seconds(*SWITCHD, "generate", "--slots", 3_333_333, "-o", path)
    for name, build in builds(folder).items():
        with start_with(build, *SWITCHD, "compare", path, "-s", "mix-r") as process:
            process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        peaks[name] = usage.ru_maxrss / 1024
        yield f"{name}: {peaks[name]:.0f} MiB, {peaks[name] / peaks[RELEASE]:.2f}x"


def link_log(folder):
    """The whole process that loads a million rows, and asks what they offer."""
    draw, path = Random(1).randrange, folder / "link.csv"
    forms = {
        "time_s,rate_kbps": lambda n: f"{n / 10},{draw(900_000) / 1000}",
        "Timestamp,Latitude,Speed,Operatorname,DL_bitrate,UL_bitrate": lambda n: (
            f"{strftime('%Y.%m.%d_%H.%M.%S', gmtime(n))},60.25,52,X,{draw(90_000)},{draw(9000)}"
        ),
    }
    load = "import sys, switchd; switchd.byte_link(sys.argv[1]).bandwidth.bytes_by(10**9)"
    for header, row in forms.items():
        with path.open("w") as file:
            file.writelines(f"{line}\n" for line in chain([header], map(row, range(10**6))))
        with subprocess.Popen([sys.executable, "-Wignore", "-c", load, path]) as process:
            _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        yield f"{header}: {usage.ru_utime + usage.ru_stime:.1f} s, {usage.ru_maxrss / 977:.0f} MB"


def slot_cost(play, slots):
    """In microseconds, once it has warmed up."""
    for _ in range(slots // 4):
        play()
    return timed(lambda: [play() for _ in range(slots)]) / slots * 1e6


def on_a_long_chain(pending):
    """All packets are on the chain, all have a chance, and the one sent is put back."""
    port = Port(create_scheduler("mix-r"))
    for n in range(pending):
        port.admit(exp(n / pending), 10**9 + n)

    def play():
        packet = port.step()
        port.admit(packet.weight, packet.expires - port.slot)

    return play


def at_random(spec, pending):
    """Arrivals keep the buffer at its size."""
    port, random = Port(create_scheduler(spec)), Random(1)

    def play():
        while len(port.buffer) < pending:
            port.admit(random.uniform(1, 100), random.randint(1, pending), random.choice("abcd"))
        port.step()

    return play


def long_chain(folder):
    small, large = (slot_cost(on_a_long_chain(n), 20_000) for n in (100, 100_000))
    yield f"{small:.1f} us a packet at 100 pending, {large:.1f} at 100,000; {large / small:.1f}x"


def schedulers(folder):
    for spec in (*BUILT_IN, "englert-westermann:memory=true"):
        small, large = (slot_cost(at_random(spec, n), 4000) for n in (100, 10_000))
        yield f"{spec}: {small:.0f} us a slot at 100 pending, {large:.0f} at 10,000"


def exact_optimum(folder):
    for workload in ("poisson", "poisson:max_deadline=5000"):
        small, large = (generate(workload, slots=n * 2 // 3) for n in (100_000, 1_000_000))
        # Half of the small runs come before the large one and half after, to meet the same noise.
        *before, whole, one, other = (
            timed(optimum, trace) for trace in (small, small, large, small, small)
        )
        tenth, mix_r = fmean([*before, one, other]), timed(simulate, large)
        yield (
            f"{workload}: {whole:.1f} s for 1,000,000 packets, {whole / mix_r:.2f}x Mix-R; "
            f"{whole / tenth:.1f}x the time of 100,000"
        )


def byte_link(folder):
    """The same packets at the same load: on a slot link, and on byte links of three speeds."""
    trace, random = generate("poisson", slots=20_000), Random(1)
    sizes = [random.randint(500, 1500) for _ in range(len(trace))]

    def cost(rate):
        # A packet lasts 1 ms at 8 Mbit/s. Elsewhere the times stretch, or the packets grow.
        stretch, scale = (
            (max(1, 8 * 10**6 // rate), max(1, rate // (8 * 10**6))) if rate else (1, 1)
        )
        link = ByteLink(SteadyBandwidth(rate), mtu=1500 * scale) if rate else None
        rows = [
            (arrival * stretch, weight, deadline * stretch, size * scale if rate else None)
            for (arrival, weight, deadline, *_), size in zip(trace, sizes, strict=True)
        ]
        port, now, start = Port(create_scheduler("mix-r"), link=link), 0, process_time()
        for arrival, weight, deadline, size in rows:
            if arrival != now:
                port.run_until(now := arrival)
            port.admit(weight, deadline, size=size)
        port.drain()
        return (process_time() - start) / len(rows) * 1e6

    rates = None, 64_000, 8 * 10**6, 8 * 10**9
    rounds = [[cost(rate) for rate in rates] for _ in range(5)]
    slot, *costs = map(min, zip(*rounds, strict=True))
    for rate, each in zip(rates[1:], costs, strict=True):
        yield f"{format_rate(rate)}: {each:.1f} us a packet, {each / slot:.2f}x a slot link's"


def help_time(folder):
    def wall(*command):
        start = perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return perf_counter() - start

    bare, ours = (
        min(wall(*c) for _ in range(5)) for c in ([sys.executable, "-c", ""], [*SWITCHD, "--help"])
    )
    yield f"{ours * 1000:.0f} ms; a bare Python start {bare * 1000:.0f} ms"


BENCHMARKS = [
    compare,
    against_release,
    short_deadlines,
    long_bound,
    trace_memory,
    link_log,
    long_chain,
    schedulers,
    exact_optimum,
    byte_link,
    help_time,
]
