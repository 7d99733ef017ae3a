"""Connections across `--tcp`, between plain sockets."""

import asyncio
import select
import signal
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from tests.daemon.rig import Rig
from tests.ip.web import content, relay_ports, relays_to
from tests.servers import assert_books_balance
from tests.support import free_port, left_in_cycles, run_switchd, wait_for

MANUAL = "--clock", "manual"


class Link:
    """A port with one relay, and the listening socket behind it."""

    def __init__(self, serve, cleanup, *arguments):
        self._keep = cleanup.enter_context
        self.server = self._keep(socket.create_server(("127.0.0.1", 0), backlog=512))
        self.server.settimeout(30)
        self.port = serve(*relays_to(self.server.getsockname()[1]), "--grace", 0, *arguments)
        self.address = "127.0.0.1", relay_ports(self.port)[0]

    def status(self, key):
        return self.port.status()["tcp"][key]

    def dial(self):
        opened = self.status("connections")["opened"]
        client = self._keep(socket.create_connection(self.address, timeout=30))
        wait_for(lambda: self.status("connections")["opened"] > opened)
        return client

    def accept(self):
        server = self._keep(self.server.accept()[0])
        server.settimeout(30)
        return server

    def connect(self):
        client = self.dial()
        if self.port.status()["clock"] == "manual":
            self.port.step(ms=5000)
        return client, self.accept()

    def send(self, sock, data, way="forward"):
        """Send, and wait until the port has begun to read it."""
        before = self.status(way)["received"]
        sock.sendall(data)
        wait_for(lambda: self.status(way)["received"] > before)


@pytest.fixture
def link(serve, cleanup):
    return lambda *arguments: Link(serve, cleanup, *arguments)


def is_readable(sock):
    return bool(select.select([sock], [], [], 0)[0])


def waiting_in(sock):
    return sock.recv(2**20) if is_readable(sock) else b""


def read_to_end(sock, into=None):
    into = bytearray() if into is None else into
    while data := sock.recv(2**16):
        into += data
    return bytes(into)


def send_all(sock, data):
    """Unlike in `sendall`, the time limit is for each step, and so is no claim about speed."""
    left = memoryview(data)
    while left:
        left = left[sock.send(left) :]


def send_and_end(sock, data):
    send_all(sock, data)
    sock.shutdown(socket.SHUT_WR)


def reset(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    sock.close()


def fill(sock):
    """Send until nothing more is taken for a while. Returns how much was."""
    sent = 0
    while select.select([], [sock], [], 0.3)[1]:
        sent += sock.send(bytes(2**14))
        assert sent < 30e6
    return sent


def exchange(pairs, size, meanwhile=lambda: time.sleep(0.01), sent_before=b"", again=()):
    """Send other bytes each way on each connection, repeated while `again`, and check them."""

    def send(sender, data):
        times = 1
        while again:
            send_all(sender, data)
            times += 1
        send_and_end(sender, data)
        return data * times

    ends = [(a, b) for pair in pairs for a, b in (pair, pair[::-1])]
    with ThreadPoolExecutor(2 * len(ends)) as pool:
        sends = [pool.submit(send, end, content(size + n)) for n, (end, _) in enumerate(ends)]
        reads = [pool.submit(read_to_end, receiver) for _, receiver in ends]
        while not all(read.done() for read in reads):
            meanwhile()
    for read, sent in zip(reads, sends, strict=True):
        assert read.result() == sent_before + sent.result()


def test_a_new_connection_costs_a_round_trip(link):
    link = link(*MANUAL, "--bandwidth", "1Mbit", "--delay", "100ms")
    client = link.dial()
    client.sendall(b"request")
    link.port.step(ms=100)
    assert not is_readable(link.server)
    link.port.step(ms=1)
    server = link.accept()
    server.sendall(b"greeting")
    link.port.step(ms=201)
    assert waiting_in(server) == b""
    link.port.step(ms=1)
    assert waiting_in(server) == b"request"
    link.port.step(ms=99)
    assert waiting_in(client) == b""
    link.port.step(ms=1)
    assert waiting_in(client) == b"greeting"


def test_a_step_carries_what_each_direction_can_and_the_queue_stays_short(link):
    rates = "--bandwidth", "9600bit", "--back-bandwidth", "48kbit"
    link = link(*MANUAL, *rates, "--delay", "2s", "--mtu", 600, "--overhead", 40)
    client, server = link.connect()
    link.port.step(ms=2000)
    link.send(client, bytes(20_000))
    link.send(server, bytes(20_000), "back")
    link.port.step(ms=4250)
    assert len(waiting_in(server)) == 4 * 560  # Each takes half a second.
    assert len(waiting_in(client)) == 22 * 560
    assert link.port.status()["pending"]["packets"] == 1


def test_a_trace_is_filled_in_its_bursts(link, tmp_path):
    (trace := tmp_path / "trace").write_text("100\n" * 8)
    link = link(*MANUAL, "--bandwidth", trace, "--mtu", 1504)
    client, server = link.connect()
    link.port.step(ms=50)
    link.send(client, bytes(30_000))
    link.port.step(ms=200)
    assert len(waiting_in(server)) == 16 * 1504


def test_a_lost_chunk_costs_a_round_trip_or_a_timeout(link):
    link = link(*MANUAL, "--bandwidth", "1200kbit", "--delay", "50ms")  # 10 ms for a chunk.
    client, server = link.connect()

    def arrival_after_losing_the_first(data):
        link.port.change(loss=1)
        link.send(client, data)
        link.port.step(ms=10)
        link.port.change(loss=0)
        ms = 10
        while not is_readable(server):
            link.port.step(ms=10)
            ms += 10
        assert waiting_in(server) == data
        return ms

    # The second arrives at 70, its acknowledgement is back at 120, and the first takes 60 more.
    assert arrival_after_losing_the_first(content(3000)) == 180
    assert 360 <= arrival_after_losing_the_first(content(1500)) <= 370
    assert link.status("forward")["resent_chunks"] == 2


@pytest.mark.parametrize(
    "options",
    [
        "--loss 10% --loss-burst 2 --corrupt 5% --duplicate 10% --reorder 10% --jitter 3ms",
        "-s codel:target_ms=0.5,interval_ms=5",
        "-s fq-codel:target_ms=0.5,interval_ms=5,limit=4",
        "--capacity 2",
        "--buffer-bytes 1000",
    ],
)
def test_streams_are_whole_whatever_happens_to_their_chunks_and_replay(link, tmp_path, options):
    record = tmp_path / "run.jsonl"
    link = link("--bandwidth", "8Mbit", "--delay", "4ms", "--record", record, *options.split())
    clients = [link.dial() for _ in range(3)]
    for number, client in enumerate(clients):
        client.sendall(bytes([number]))
    servers = sorted((link.accept() for _ in clients), key=lambda server: server.recv(1))
    pairs = list(zip(clients, servers, strict=True))
    # CoDel drops only while all three have a chunk waiting, so they must start together.
    link.port.change(paused=True)
    for client, server in pairs:
        link.send(client, content(20_000))
        link.send(server, content(20_000), "back")
    link.port.change(paused=False)
    exchange(pairs, 40_000, sent_before=content(20_000))
    wait_for(lambda: link.status("connections")["closed"] == 3)
    assert link.status("forward")["resent_chunks"] and link.status("back")["resent_chunks"]
    assert link.status("forward")["waiting"] == link.status("back")["undelivered"] == 0
    assert_books_balance(link.port.status())
    assert link.port.stop() == 0
    for file in (record, tmp_path / "run.back.jsonl"):
        assert (run := run_switchd("replay", file)).returncode == 0, run.stdout + run.stderr


def test_a_stream_outlasts_all_that_can_be_done_to_the_port(link, tmp_path):
    record = tmp_path / "run.jsonl"
    link = link("--bandwidth", "4Mbit", "--delay", "5ms", "--capacity", 20, "--record", record)
    port = link.port

    def withdraw_the_latest():
        port.change(up=False)
        wait_for(lambda: port.status()["pending"]["packets"])
        port.withdraw(f"port0-{port.status()['received']['packets']}")
        port.change(up=True)

    def evict_all():
        port.change(paused=True)
        port.send([{}] * 25, weight=100, deadline_ms=100, size=100)
        port.step(ms=20)
        port.change(paused=False)

    changes = [
        port.reset,
        withdraw_the_latest,
        evict_all,
        *(lambda name=name: port.change(scheduler=name) for name in ("outlook", "plan-edf", "edf")),
        lambda: port.change(bandwidth="0bit"),
        lambda: port.change(bandwidth="20Mbit", loss=1),
        lambda: port.change(loss=0),
    ]

    def change_next():
        time.sleep(0.05)
        if changes:
            changes.pop(0)()

    exchange([link.connect()], 1_000_000, change_next, again=changes)
    dropped = port.status()["dropped"]
    assert not changes and dropped["withdrawn"]["packets"] and dropped["overflow"]["packets"]
    assert link.status("forward")["waiting"] == 0
    assert port.stop() == 0
    assert (run := run_switchd("replay", record)).returncode == 0, run.stdout + run.stderr


def test_an_outage_stalls_a_connection_and_a_reset_of_the_port_keeps_it(link):
    link = link(*MANUAL, "--bandwidth", "1Mbit", "--delay", "10ms")
    client, server = link.connect()
    link.port.change(up=False)
    link.send(client, b"out")
    link.send(server, b"back", "back")
    link.port.step(ms=3 * 86_400_000)
    link.port.reset()
    link.port.step(ms=1000)
    assert waiting_in(server) == waiting_in(client) == b""
    link.port.change(up=True)
    link.port.step(ms=12)
    assert (waiting_in(server), waiting_in(client)) == (b"out", b"back")
    assert link.status("back") == {
        "received": 4,
        "delivered": 4,
        "waiting": 0,
        "undelivered": 0,
        "resent_chunks": 1,
        "missed_slots": 0,
    }


def test_a_half_close_a_close_and_a_reset_each_cross_in_order(link):
    link = link("--bandwidth", "4Mbit", "--delay", "10ms", "--loss", "5%")
    data = content(20_000)

    client, server = link.connect()
    send_and_end(client, data)
    assert read_to_end(server) == data
    server.sendall(data[::-1])
    server.close()
    assert read_to_end(client) == data[::-1]

    for order in (1, -1):
        sender, receiver = link.connect()[::order]
        sender.sendall(data[:9000])
        reset(sender)
        with pytest.raises(ConnectionResetError):
            read_to_end(receiver, got := bytearray())
        assert got == data[:9000]

    client, server = link.connect()
    client.close()
    assert server.recv(1) == b""
    with pytest.raises(ConnectionError):
        while True:
            server.sendall(data)
    wait_for(lambda: not link.status("connections")["active"])
    assert (link.status("connections")["closed"], link.status("connections")["reset"]) == (1, 3)


def test_a_target_that_speaks_and_resets_before_the_port_has_seen_it_answer_is_heard(link):
    link = link("--bandwidth", "1Mbit", *MANUAL)
    link.server.listen(0)
    with socket.create_connection(link.server.getsockname()):  # It fills the target's queue.
        client = link.dial()
        link.port.step(ms=100)
        link.port.signal(signal.SIGSTOP)
        link.accept()
    server = link.accept()  # The kernel calls again, while the port stands still.
    server.sendall(b"421 busy")
    reset(server)
    link.port.signal(signal.SIGCONT)
    while link.status("connections")["active"]:
        link.port.step(ms=100)
    with pytest.raises(ConnectionResetError):
        read_to_end(client, got := bytearray())
    assert got == b"421 busy" and link.status("connections")["reset"] == 1


def test_a_sender_is_pushed_back_by_the_link_and_by_its_receiver(link):
    link = link("--bandwidth", "9600bit")
    client, server = link.connect()
    sent = fill(client)
    assert sent < 200_000
    assert link.status("forward")["waiting"] <= 3000

    link.port.change(bandwidth="100Mbit")
    sent += fill(client)
    assert link.status("forward")["waiting"] < 200_000
    client.close()
    assert len(read_to_end(server)) == sent

    # A reset gets through to a program that reads nothing.
    client, server = link.connect()
    fill(client)
    reset(client)
    wait_for(lambda: server.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))
    assert link.status("forward")["undelivered"] > link.status("forward")["waiting"] == 0


def test_a_target_that_refuses_resets_the_client(serve):
    port = serve(*relays_to(target := free_port()), "--bandwidth", "1Mbit", "--delay", "20ms")
    address = "127.0.0.1", relay_ports(port)[0]
    with pytest.raises(ConnectionResetError), socket.create_connection(address, 30) as client:
        client.recv(1)
    assert f"cannot connect to the TCP target 127.0.0.1:{target}" in port.stderr
    assert port.metric("tcp_connections_ended_total", reason="unreachable") == 1
    assert port.stop() == 0
    assert "did not take 1 of its connections" in port.stderr


def test_the_limit_a_request_and_the_end_reset_connections(link):
    link = link("--bandwidth", "1Mbit", "--tcp-connections", 2)
    ends = list(link.connect())
    link.port.change(up=False)
    ends.append(link.dial())
    with pytest.raises(ConnectionResetError), socket.create_connection(link.address, 30) as third:
        third.recv(1)
    wait_for(lambda: "--tcp-connections allows 2 at a time" in link.port.stderr)

    link.send(ends[0], b"never")
    assert link.port.http.delete("/v1/connections").json() == {"reset": 2}
    link.port.change(up=True)
    ends += link.connect()
    assert link.status("connections") == {
        "active": 1,
        "limit": 2,
        "opened": 3,
        "closed": 0,
        "reset": 2,
        "unreachable": 0,
        "refused": 1,
    }
    assert link.port.metric("tcp_undelivered_bytes_total", direction="forward") == 5
    assert link.port.stop() == 0
    for end in ends:
        with pytest.raises(ConnectionResetError):
            end.recv(1)
    assert "TCP forward: 0 of 5 bytes delivered" in link.port.stdout
    assert "still open, and were reset: 1" in link.port.stderr


def test_connections_are_classed_and_share_the_link_with_udp(serve, cleanup, tmp_path):
    servers = [cleanup.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
    targets = [server.getsockname()[1] for server in servers]
    (classes := tmp_path / "classes.toml").write_text(
        "".join(
            f'[[classes]]\nflow = "{flow}"\nweight_per_kb = 9\ndeadline_ms = 1\n{match}\n'
            for flow, match in (
                ("unused", f'protocol = "udp"\nport = {targets[1]}'),
                ("precious", f'protocol = "tcp"\nport = {targets[0]}'),
            )
        )
    )
    link = "--bandwidth", "1200kbit", "-s", "greedy", "--classes", classes
    port = serve(*MANUAL, *relays_to(*targets), f"--udp=0=127.0.0.1:{free_port()}", *link)
    relays = relay_ports(port)
    for relay in relays:
        cleanup.enter_context(socket.create_connection(("127.0.0.1", relay))).sendall(bytes(15_000))
    port.wait_received(3)
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.sendto(bytes(1500), ("127.0.0.1", port.status()["udp"]["relays"][0]["port"]))
    port.wait_received(4)

    def sent():
        flows = port.status()["flows"]
        names = "precious", *(f"tcp:{relay}" for relay in relays[1:])
        return [flows[name]["transmitted"]["bytes"] // 1500 for name in names]

    port.step(ms=115)
    assert sent() == [10, 0, 0]
    port.step(ms=100)
    assert sent() == [10, 5, 5]
    assert port.status()["udp"]["forward"]["delivered"] == 1


@pytest.mark.parametrize(("weight", "share"), [(1, 0.5), (2, 0)])
def test_a_flood_takes_the_whole_link_only_if_it_is_heavier(link, tmp_path, weight, share):
    record = tmp_path / "run.jsonl"
    link = link(*MANUAL, "--bandwidth", "1200kbit", "-s", "greedy", "--record", record)
    port, (client, server) = link.port, link.connect()
    flood = [{"weight": weight, "size": 1000, "deadline_ms": 1000 + n * 5} for n in range(400)]
    link.send(client, data := content(45_000))
    port.send(flood)
    port.step(ms=500)
    assert waiting_in(server) == b""
    port.step(ms=500)
    got = bytearray(waiting_in(server))
    assert len(got) == pytest.approx(share * 75_000, abs=4500)

    client.close()
    port.step(ms=5000)
    assert read_to_end(server, got) == data
    assert port.status()["dropped"]["withdrawn"]["packets"] == (1 if share else 0)
    assert link.status("forward")["resent_chunks"] == 0
    assert port.stop() == 0
    assert (run := run_switchd("replay", record)).returncode == 0, run.stdout + run.stderr


def test_memory_is_bounded_on_a_path_that_holds_more(link):
    link = link(*MANUAL, "--bandwidth", "1Gbit", "--mtu", 65_536)
    (bulk, _), (other, _) = link.connect(), link.connect()
    link.port.change(delay="1000s")
    bulk.setblocking(False)
    waiting = 0
    for _ in range(5000):
        with suppress(BlockingIOError):
            while True:
                bulk.send(bytes(2**20))
        link.port.step(ms=10)
        before, waiting = waiting, link.status("forward")["waiting"]
        if before == waiting > 30e6:
            break
    assert 30e6 < waiting < 35e6
    link.send(other, b"another connection still gets its turn")


def test_hundreds_of_connections_at_once(link, cleanup):
    link = link("--bandwidth", "20Mbit")
    clients = [
        cleanup.enter_context(socket.create_connection(link.address, 30)) for _ in range(300)
    ]
    for number, client in enumerate(clients):
        send_and_end(client, content(2000 + number))
    for _ in clients:
        with link.accept() as server:
            server.sendall(read_to_end(server))
    assert all(read_to_end(client) == content(2000 + n) for n, client in enumerate(clients))
    wait_for(lambda: link.status("connections")["closed"] == 300)


def test_a_link_too_fast_for_the_machine_draws_a_warning(link):
    link = link("--bandwidth", "8Mbit", "--mtu", 5)
    client, server = link.connect()
    with ThreadPoolExecutor() as pool:
        pool.submit(send_and_end, client, data := content(100_000))
        assert read_to_end(server) == data
    assert link.port.metric("tcp_missed_slots_total", direction="forward") > 0
    assert link.port.stop() == 0
    assert "this machine did not keep up with TCP" in link.port.stderr


def test_a_slot_link_carries_a_chunk_in_each_slot(link):
    link = link(*MANUAL)
    assert "chunks of up to 1,500 bytes, one to a slot" in link.port.stderr
    client, server = link.connect()
    link.send(client, bytes(20_000))
    link.port.step(10)
    assert len(waiting_in(server)) == 15_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--tcp 5000", "a relay is [HOST:]PORT=HOST:PORT"),
        ("--tcp 0=0.0.0.0:80", "the target must be one host"),
        ("--tcp {free}=127.0.0.1:{free}", "connections would go round for ever"),
        (
            "--tcp {free}=127.0.0.1:{other} --tcp {free}=127.0.0.1:{other}",
            "cannot listen on 127.0.0.1",
        ),
        ("--tcp 0=127.0.0.1:{free} --buffer-bytes 0", "--tcp needs a buffer"),
    ],
)
def test_a_relay_that_cannot_work_is_refused(arguments, message):
    flags = arguments.format(free=free_port(), other=free_port()).split()
    run = run_switchd("serve", "--port", 0, "--mqtt", "off", *flags)
    assert run.returncode == 2 and message in run.stderr


def test_a_finished_connection_is_freed_without_the_garbage_collector(cleanup):
    server = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    rig = Rig(clock="manual", bandwidth="1Mbit", tcp=[f"0=127.0.0.1:{server.getsockname()[1]}"])
    tcp = rig.service.transports[-1]

    async def connect_and_reset():
        await tcp.open()
        accepting = asyncio.create_task(tcp.run())
        address = "127.0.0.1", tcp.status()["tcp"]["relays"][0]["port"]
        cleanup.enter_context(socket.create_connection(address))
        while not is_readable(server):
            await asyncio.sleep(0.001)
            await rig.player.step(100)
        assert tcp.reset_connections() == 1
        await rig.player.step(5000)
        accepting.cancel()
        tcp.close()

    left = left_in_cycles(lambda: asyncio.run(connect_and_reset()))
    assert not left & {"Connection", "End", "Dialler"}
