"""Ways from one socket to another: through switchd, or through a peer that it is held against."""

import os
import socket
import struct
import sys
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from benchmarks.live import daemon, running
from benchmarks.offline import PEERS
from switchd.daemon.transports.ip.device import Device
from switchd.daemon.transports.ip.namespaces import Namespace
from tests.ip.network import FAR, NEAR, ip, namespace, run_in, within
from tests.servers import Child, Process

ETHERNET_HEADER = 14
ROUTER = "10.200.0.9"
_SO_TIMESTAMPNS = 35
# asyncio allocates 256 KiB for each datagram, which glibc maps and unmaps unless told otherwise.
LOOPS = {
    "asyncio": {},
    "asyncio, malloc tuned": dict.fromkeys(
        ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), "4000000"
    ),
    "uvloop": {},
}


@dataclass
class Route:
    client: socket.socket  # Connected.
    server: socket.socket
    forwarder: Child | None
    headers: int  # The bytes that its link counts beside the payload.


def stamping(made):
    made.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
    made.settimeout(5)
    return made


def receive(source):
    """The data, its sender, and when the kernel got it, in seconds of the wall clock."""
    data, [(_, _, stamp)], _, sender = source.recvmsg(2048, 64)
    seconds, nanoseconds = struct.unpack("ll", stamp)
    return data, sender, seconds + nanoseconds / 1e9


def udp_socket(host, port=0):
    made = stamping(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    made.bind((host, port))
    return made


@contextmanager
def two_namespaces():
    with namespace() as a, namespace() as b:
        yield a, b


@contextmanager
def between(a, b, forwarder, headers):
    with within(a, udp_socket, NEAR) as client, within(b, udp_socket, FAR) as server:
        client.connect(server.getsockname())
        yield Route(client, server, forwarder, headers)


def _bare(folder, kind, near, far, loop, **options):
    command = [sys.executable, PEERS / "bare_forwarder.py", kind, near, far, loop]
    process = Process(command, folder, env=os.environ | LOOPS[loop], **options)
    process.wait_until(lambda: process.stdout)
    return running(process)


@contextmanager
def switchd_udp(*arguments, build=None):
    with udp_socket("127.0.0.1") as client, udp_socket("127.0.0.1") as server:
        relay = f"0=127.0.0.1:{server.getsockname()[1]}"
        with daemon("--udp", relay, *arguments, mqtt="off", build=build) as forwarder:
            client.connect(("127.0.0.1", forwarder.status()["udp"]["relays"][0]["port"]))
            yield Route(client, server, forwarder, 0)


@contextmanager
def bare_udp(folder, loop):
    with udp_socket("127.0.0.1") as client, udp_socket("127.0.0.1") as server:
        with udp_socket("127.0.0.1") as probe:
            address = probe.getsockname()
        with _bare(folder, "udp", address[1], server.getsockname()[1], loop) as process:
            client.connect(address)
            yield Route(client, server, process, 0)


@contextmanager
def switchd_tun(*arguments, build=None):
    with (
        two_namespaces() as names,
        daemon("--netns", ",".join(names), *arguments, mqtt="off", build=build) as forwarder,
        between(*names, forwarder, 28) as route,
    ):
        yield route


@contextmanager
def bare_tun(folder, loop):
    with two_namespaces() as names, ExitStack() as stack:
        fds = []
        for name, own, peer in zip(names, (NEAR, FAR), (FAR, NEAR), strict=True):
            home = stack.enter_context(closing(Namespace(name)))
            home.prepare()
            device = stack.enter_context(closing(Device("bare", home)))
            device.open()
            device.bring_up(1500)
            device.ip("address", "add", own, "peer", peer, "dev", "bare")
            fds.append(device.fd)
        process = stack.enter_context(_bare(folder, "tun", *fds, loop, pass_fds=fds))
        yield stack.enter_context(between(*names, process, 28))


@contextmanager
def tbf(bits_a_second):
    with two_namespaces() as (a, b):
        ip("-n", a, "link", "add", "wire", "type", "veth", "peer", "wire", "netns", b)
        for name, address in ((a, NEAR), (b, FAR)):
            ip("-n", name, "address", "add", f"{address}/30", "dev", "wire")
            ip("-n", name, "link", "set", "wire", "addrgenmode", "none")
            ip("-n", name, "link", "set", "wire", "up")
        _shape(a, "wire", bits_a_second, "latency", "100ms")
        with between(a, b, None, 28 + ETHERNET_HEADER) as route:
            yield route


@contextmanager
def tbf_both_ways(up, down, queue_bytes):
    """Two namespaces, with tbf on both sides of a router between them.

    On the sender's own device, tbf would push TCP back at its socket, which no real link can do.
    """
    with two_namespaces() as (a, b), namespace() as router:
        for name, side, own, peer, rate in (
            (a, "to-a", NEAR, FAR, down),
            (b, "to-b", FAR, NEAR, up),
        ):
            ip("-n", router, "link", "add", side, "type", "veth", "peer", "wire", "netns", name)
            for home, device, ends in (
                (name, "wire", (own, ROUTER)),
                (router, side, (ROUTER, own)),
            ):
                ip(
                    "-n",
                    home,
                    "link",
                    "set",
                    device,
                    "addrgenmode",
                    "none",
                    "gso_max_segs",
                    1,
                    "up",
                )
                ip("-n", home, "address", "add", ends[0], "peer", ends[1], "dev", device)
            ip("-n", name, "route", "add", peer, "via", ROUTER)
            _shape(router, side, rate, "limit", queue_bytes)
        run_in(router, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        yield a, b


def _shape(name, device, bits_a_second, *queue):
    burst = max(3000, bits_a_second // 800)  # 10 ms, as its manual advises.
    rule = "tbf", "rate", f"{bits_a_second}bit", "burst", burst, *queue
    run_in(name, "tc", "qdisc", "add", "dev", device, "root", *rule)
