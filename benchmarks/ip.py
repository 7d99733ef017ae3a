"""Real traffic through the port. These need Linux, and all that use namespaces need root."""

import json
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import wraps
from random import Random
from statistics import linear_regression, median, quantiles

import psutil

from benchmarks import paths
from benchmarks.live import running
from benchmarks.offline import RELEASE, builds
from benchmarks.paths import receive
from switchd.core.text.units import format_rate
from switchd.traffic.classes import ip_headers
from tests.ip.network import FAR, why_no_namespaces, within
from tests.servers import Daemon, Process
from tests.support import program

PAYLOAD = 1400
CALL_SECONDS = 20
IPERF_PORT = 5201
MEDIA_PORTS = {"audio": 5004, "video": 5006}


def with_namespaces(benchmark):
    @wraps(benchmark)
    def run(folder):
        reason = why_no_namespaces()
        return [f"not run: it {reason}"] if reason else benchmark(folder)

    return run


def carried(route, bits_a_second, seconds=6):
    """Offer a fifth too much. The rate is the slope of bytes over arrival times, after 1.5 s."""
    bits, data, times, sent = 8 * (PAYLOAD + route.headers), bytes(PAYLOAD), [], 0
    route.client.setblocking(False)
    route.server.setblocking(False)
    start = time.time()
    while (now := time.time() - start) < seconds:
        while sent < 2 + now * 1.2 * bits_a_second / bits:
            sent += 1
            with suppress(BlockingIOError):
                route.client.send(data)
        with suppress(BlockingIOError):
            while True:
                times.append(receive(route.server)[2] - start)
        time.sleep(0.001)
    steady = [each for each in times if each > 1.5]
    return bits / linear_regression(range(len(steady)), steady).slope


@with_namespaces
def ip_rate(folder):
    for rate in (64_000, 2_000_000, 20_000_000, 200_000_000):
        link, errors = ("--bandwidth", f"{rate}bit"), []
        for name, path in (
            ("--netns", paths.switchd_tun(*link)),
            ("--udp", paths.switchd_udp(*link)),
            ("tc tbf", paths.tbf(rate)),
        ):
            with path as route:
                errors.append(f"{name} {carried(route, rate) / rate - 1:+.2%}")
        yield f"{format_rate(rate)}: {', '.join(errors)}"


@with_namespaces
def ip_delay(folder):
    """One small datagram at a time on an idle link, at random times, and its reply."""
    random, delay = Random(0), 0.020
    link = "--bandwidth", "100Mbit", "--delay", f"{delay}s"
    for name, path in (
        ("--netns", paths.switchd_tun(*link)),
        ("--udp", paths.switchd_udp(*link)),
        ("--udp --rate 4000", paths.switchd_udp(*link, "--rate", 4000)),
    ):
        added = {"forward": [], "back": []}
        with path as route:
            for _ in range(200):
                time.sleep(random.uniform(0, 0.003))
                start = time.time()
                route.client.send(bytes(64))
                data, sender, arrival = receive(route.server)
                added["forward"].append(1000 * (arrival - start - delay))
                start = time.time()
                route.server.sendto(data, sender)
                added["back"].append(1000 * (receive(route.client)[2] - start - delay))
            before = cpu_seconds(route)
            time.sleep(3)
            idle = (cpu_seconds(route) - before) / 3
        ways = (
            f"{way} {median(ms):+.2f} ms (p99 {quantiles(ms, n=100)[-1]:+.2f})"
            for way, ms in added.items()
        )
        yield f"{name}, median beyond 20 ms: {', '.join(ways)}; idle CPU {idle:.1%}"


def udp_both_ways(a, b, up, down):
    with paths.between(a, b, None, 28 + paths.ETHERNET_HEADER) as out, ThreadPoolExecutor() as pool:
        out.server.connect(out.client.getsockname())
        back = replace(out, client=out.server, server=out.client)
        return list(pool.map(carried, (out, back), (up, down)))


def tcp_both_ways(a, b, folder):
    """What iperf3's receivers get in 15 s, after 3 s for TCP to settle."""
    command = program("iperf3"), "--server", "--one-off", "--forceflush"
    with running(within(b, Process, command, folder)) as server:
        server.wait_until(lambda: server.stdout)
        client = f"iperf3 -c {FAR} -C cubic --bidir --omit 3 --time 15 --json".split()
        run = within(a, subprocess.run, client, check=True, capture_output=True, timeout=90)
    end = json.loads(run.stdout)["end"]
    return [end[f"sum_received{way}"]["bits_per_second"] for way in ("", "_bidir_reverse")]


@with_namespaces
def ip_both_ways(folder):
    """An upload and a download at once. Both peers have the same queues and byte counts."""
    for up, down in ((2e6, 2e6), (20e6, 20e6), (100e6, 100e6), (2e6, 8e6)):
        rates = int(up), int(down)
        queue = max(50_000, rates[0] // 160)  # 50 ms of a fast link.
        link = f"""--bandwidth {up}bit --back-bandwidth {down}bit --overhead {paths.ETHERNET_HEADER}
            -s fifo --buffer-bytes {queue} --overflow drop-tail""".split()
        with paths.tbf_both_ways(*rates, queue) as (a, b):
            theirs = tcp_both_ways(a, b, folder) + udp_both_ways(a, b, *rates)
        with paths.two_namespaces() as (a, b), running(Daemon("--netns", f"{a},{b}", *link)):
            ours = tcp_both_ways(a, b, folder) + udp_both_ways(a, b, *rates)
        names = "TCP up", "TCP down", "UDP up", "UDP down"
        ways = (
            f"{name} {own / peer - 1:+.2%} of {format_rate(peer)}"
            for name, own, peer in zip(names, ours, theirs, strict=True)
        )
        yield f"{format_rate(up)} out, {format_rate(down)} back, against tbf: {', '.join(ways)}"


def cpu_seconds(route):
    return sum(psutil.Process(route.forwarder.process.pid).cpu_times()[:2])


def flood(route, seconds=2):
    """Small packets that arrive, a second and a second of the forwarder's CPU time."""

    def arrived():  # Nothing reads the server's socket, so it drops and counts them.
        return int.from_bytes(
            route.server.getsockopt(socket.SOL_SOCKET, 55, 36)[32:], sys.byteorder
        )

    def send_for(span):
        end = time.monotonic() + span
        while time.monotonic() < end:
            for _ in range(100):
                send(data)
        return arrived(), time.monotonic(), cpu_seconds(route)

    send, data = route.client.send, bytes(64)
    route.server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
    first, last = send_for(0.3), send_for(seconds)
    count, wall, cpu = (b - a for a, b in zip(first, last, strict=True))
    time.sleep(0.3)
    return count / wall, count / cpu


def packet_rates(ours, bare, loops, folder):
    """Rounds of short runs, so that all meet the same noise. Medians are given."""
    with ExitStack() as stack:
        own = stack.enter_context(ours("--bandwidth", "10Gbit"))
        peers = {f"bare forwarder on {x}": stack.enter_context(bare(folder, x)) for x in loops}
        release = builds(folder)[RELEASE]
        peers[RELEASE] = stack.enter_context(ours("--bandwidth", "10Gbit", build=release))
        rounds = [[flood(route) for route in (own, *peers.values())] for _ in range(5)]
    rate = median(each[0][0] for each in rounds)
    for place, peer in enumerate(peers, 1):
        wall, cpu = (median(each[0][n] / each[place][n] for each in rounds) for n in (0, 1))
        yield (
            f"{rate:,.0f} packets/s; {peer} "
            f"{median(each[place][0] for each in rounds):,.0f}; {wall:.2f}x, by CPU time {cpu:.2f}x"
        )


def udp_packets(folder):
    return packet_rates(paths.switchd_udp, paths.bare_udp, paths.LOOPS, folder)


@with_namespaces
def tun_packets(folder):
    return packet_rates(paths.switchd_tun, paths.bare_tun, ["asyncio"], folder)


def ffmpeg_command(video_rate):
    return [
        program("ffmpeg"),
        *f"""-loglevel error -nostdin
        -re -t {CALL_SECONDS} -f lavfi -i sine=r=8000:samples_per_frame=160
        -re -t {CALL_SECONDS} -f lavfi -i testsrc2=s=640x360:r=25
        -map 0 -c:a pcm_mulaw -f rtp rtp://{FAR}:{MEDIA_PORTS["audio"]}
        -map 1 -c:v libx264 -preset ultrafast -tune zerolatency -b:v {video_rate}
        -maxrate {video_rate} -bufsize 100k -f rtp rtp://{FAR}:{MEDIA_PORTS["video"]}""".split(),
    ]


def capture(tap):
    """When each RTP packet passed, by port and sequence number; and the upload's segments."""
    times, segments = {}, []
    with tap, suppress(OSError):
        while True:
            packet, _, stamp = receive(tap)
            headers = ip_headers(packet)
            if headers.protocol == socket.IPPROTO_UDP:
                times[headers.destination_port, headers.payload[2:4]] = stamp
            elif headers.destination_port == IPERF_PORT:
                segments.append((stamp, headers.length))
    return times, segments


def open_tap():
    tap = paths.stamping(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM))
    tap.bind(("switchd0", 3))  # Every protocol, in both directions.
    return tap


def call(folder, video_rate, *arguments):
    """Captures at both ends give loss and delay, so switchd's own books play no part."""
    with paths.two_namespaces() as (a, b), ThreadPoolExecutor() as pool, ExitStack() as stack:

        def start(name, *command):
            return stack.enter_context(running(within(name, Process, command, folder)))

        link = "--netns", f"{a},{b}", "--bandwidth", "2Mbit", "--delay", "20ms"
        stack.enter_context(running(Daemon(*link, *arguments)))
        captures = [pool.submit(capture, within(name, open_tap)) for name in (a, b)]
        server = start(b, program("iperf3"), "--server", "--one-off", "--forceflush")
        server.wait_until(lambda: server.stdout)
        upload = start(a, *f"iperf3 -c {FAR} -C cubic -t {CALL_SECONDS + 5}".split())
        time.sleep(2)
        within(a, subprocess.run, ffmpeg_command(video_rate), check=True, capture_output=True)
        assert upload.process.wait(60) == 0, upload.stderr
    (sent, _), (arrived, segments) = (each.result() for each in captures)
    results = []
    for name, port in MEDIA_PORTS.items():
        keys = [key for key in sent if key[0] == port]
        ms = [1000 * (arrived[key] - sent[key]) for key in keys if key in arrived]
        delays = f", {median(ms):.0f} ms (p99 {quantiles(ms, n=100)[-1]:.0f})" if ms[1:] else ""
        results.append(f"{name} {1 - len(ms) / len(keys):.1%} of {len(keys):,} lost{delays}")
    first, last = min(sent.values()), max(sent.values())
    tcp = 8 * sum(size for stamp, size in segments if first <= stamp <= last) / (last - first)
    return f"{'; '.join(results)}; TCP {format_rate(tcp)}"


@with_namespaces
def rtp_beside_tcp(folder):
    """Video below an equal share of the link, and above it."""
    for video_rate in ("600k", "1400k"):
        yield f"video {video_rate}, fifo, no classes: {call(folder, video_rate, '-s', 'fifo')}"
        for scheduler in ("fifo", "fq-codel", "mix-r"):
            result = call(folder, video_rate, "-s", scheduler, "--classes", "auto")
            yield f"video {video_rate}, {scheduler}: {result}"


BENCHMARKS = (ip_rate, ip_both_ways, ip_delay, udp_packets, tun_packets, rtp_beside_tcp)
