"""A relay on loopback, between real sockets."""

import asyncio
import re
import signal
import struct
import subprocess
import sys
from contextlib import closing

import pytest

from switchd import testing
from switchd.daemon.transports.ip import sockets
from switchd.daemon.transports.ip.udp import Udp
from switchd.protocol.waiting import until
from tests.daemon.rig import Rig
from tests.ip.network import counted, ip, within
from tests.servers import assert_books_balance
from tests.support import run_switchd, wait_for

EF, ECT0, CE = 46 << 2, 2, 3
MANUAL = "--clock", "manual"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs recvmsg")


def address_of(daemon, number=0):
    relay = daemon.status()["udp"]["relays"][number]
    return relay["host"], relay["port"]


def udp(daemon):
    assert_books_balance(status := daemon.status())
    return counted(status, "udp")


@pytest.fixture
def relay(serve, peer):
    """A daemon, a client, the address to send to, and the target."""

    def start(*arguments, bandwidth="100Mbit", **options):
        target = peer()
        link = ("--bandwidth", bandwidth) if bandwidth else ()
        daemon = serve("--udp", f"0={target.text}", "--grace", 0, *link, *arguments, **options)
        return daemon, peer(), address_of(daemon), target

    return start


@pytest.mark.parametrize(("near", "far"), [("127.0.0.1", "::1"), ("::1", "127.0.0.1")])
def test_data_and_marks_cross_in_both_directions(serve, peer, near, far):
    client, target = peer(near), peer(far)
    listen = client.text.rpartition(":")[0]
    daemon = serve("--udp", f"{listen}:0={target.text}", "--bandwidth", "1Gbit", *MANUAL)
    address = address_of(daemon)
    assert f"UDP   {listen}:{address[1]} -> {target.text}" in daemon.stdout
    cases = [(b"voice", EF | ECT0), (b"", 0), (bytes(range(256)) * 255 + bytes(227), CE)]
    for count, (data, mark) in enumerate(cases, 1):
        client.put(data, address, mark)
        daemon.wait_received(count)
        daemon.step()
        got, sender, got_mark = target.get()
        assert (got, got_mark) == (data, mark)
        target.put(data[::-1], sender, mark ^ 0x21)
        assert client.get() == (data[::-1], address, mark ^ 0x21)
    flows = daemon.status()["flows"]
    assert flows["voice"]["transmitted"] == {"packets": 1, "bytes": 5, "weight": 0.04}
    assert flows["best-effort"]["transmitted"]["bytes"] == 1 + 65_507
    assert udp(daemon)["forward"]["delivered"] == udp(daemon)["back"]["delivered"] == 3


def test_a_datagram_too_large_for_ipv4_is_counted(serve, peer, patient):
    client, target = peer("::1"), peer()
    daemon = serve("--udp", f"[::1]:0={target.text}", "--bandwidth", "1Gbit", *patient)
    for data in (bytes(65_527), b"next"):
        client.put(data, address_of(daemon))
    assert target.get()[0] == b"next"
    assert udp(daemon)["forward"]["undelivered"]["too_large"] == 1


def test_each_sender_gets_its_own_replies_and_only_from_the_target(relay, peer, patient):
    daemon, first, address, target = relay(*patient)
    clients, seen = [first, peer(), peer()], {}
    for client in clients:
        client.put(client.text.encode(), address)
        data, seen[data], _ = target.get()
    for data, sender in reversed(seen.items()):
        peer().put(b"from a stranger", sender)
        target.put(data, sender)
    assert [client.get()[0].decode() for client in clients] == [client.text for client in clients]
    assert udp(daemon)["back"]["received"] == udp(daemon)["senders"]["active"] == 3


def test_relays_share_one_link_and_marked_traffic_goes_first(peer):
    client, bulk, voice = peer(), peer(), peer()
    relays = [f"0={bulk.text}", f"0={voice.text}"]
    with testing.serve(udp=relays, bandwidth="800kbit", clock="manual", scheduler="greedy") as port:
        for _ in range(5):
            client.put(bytes(1000), address_of(port, 0))
        client.put(bytes(1000), address_of(port, 1), EF)
        wait_for(lambda: port.status()["received"]["packets"] == 6)
        unmarked = port.status()["udp"]["relays"][0]["flow"]
        assert [each["flow"] for each in port.step(ms=20)] == ["voice", unmarked]
        assert len(voice.get()[0]) == len(bulk.get()[0]) == 1000
        assert udp(port)["forward"]["waiting"] == 4


def test_a_stream_stays_in_order_though_its_small_packets_are_denser(relay, tmp_path):
    (file := tmp_path / "c.toml").write_text('default = {flow="x", weight=1, deadline_ms=9000}')
    daemon, client, address, target = relay("--classes", file, *MANUAL, "-s", "greedy")
    sent = [bytes([n]) * (1000 - 19 * n) for n in range(50)]
    for data in sent:
        client.put(data, address)
    daemon.wait_received(50)
    daemon.step(ms=100)
    assert [target.get()[0] for _ in sent] == sent


def test_auto_finds_rtp_which_does_not_wait_for_its_first_packet(relay):
    daemon, client, address, _ = relay("--classes", "auto", *MANUAL, "-s", "greedy")
    for number in range(3):
        client.put(struct.pack("!BBHII", 0x80, 0, number, 160 * number, 7) + bytes(160), address)
    daemon.wait_received(3)
    assert [each["flow"] for each in daemon.step()] == ["voice", "voice", "best-effort"]


def test_a_class_can_name_the_port_of_the_sender_the_relay_or_the_target(serve, peer, tmp_path):
    named, other, targets = peer(), peer(), [peer(), peer()]
    with peer() as holder:
        own = holder.port
    ports = {"sender": named.port, "relay": own, "target": targets[0].port, "idle": 1}
    (file := tmp_path / "c.toml").write_text(
        "".join(
            f'[[classes]]\nflow="{flow}"\nport={port}\nweight=1\ndeadline_ms=99\n'
            for flow, port in ports.items()
        )
    )
    relays = f"{own}={targets[0].text},0={targets[0].text},0={targets[1].text}"
    daemon = serve("--udp", relays, "--classes", file, *MANUAL)
    cases = [(named, 0, "sender"), (other, 0, "relay"), (other, 1, "target")]
    cases.append((other, 2, f"udp:{address_of(daemon, 2)[1]}"))
    for count, (client, number, flow) in enumerate(cases, 1):
        client.put(b"x", address_of(daemon, number))
        daemon.wait_received(count)
        assert daemon.step()[0]["flow"] == flow
    daemon.stop()
    assert "no packet matched the class 'idle'" in daemon.stderr
    assert daemon.stderr.count("sizes are ignored") == 1 and "--bandwidth" in daemon.stderr


def test_the_way_back_has_the_delay_on_the_ports_clock_and_keeps_order(relay):
    daemon, client, address, target = relay(*MANUAL, "--delay", "100ms")
    client.put(b"ask", address)
    daemon.wait_received(1)
    daemon.step(ms=101)
    sender = target.get()[1]

    def reply(data, waiting):
        target.put(data, sender)
        wait_for(lambda: udp(daemon)["back"]["waiting"] == waiting)

    reply(b"first", 1)
    daemon.change(delay_ms=0, loss=1, up=False)
    reply(b"second", 2)
    daemon.step(ms=99)
    assert udp(daemon)["back"]["waiting"] == 2
    daemon.step(ms=1)
    assert udp(daemon)["back"]["waiting"] == 0
    assert [client.get()[0], client.get()[0]] == [b"first", b"second"]

    daemon.change(delay_ms=5000)
    reply(b"dropped by the reset", 1)
    client.put(b"so is this", address)
    daemon.wait_received(2)
    daemon.reset()
    assert udp(daemon)["back"]["received"] == udp(daemon)["forward"]["waiting"] == 0
    daemon.change(delay_ms=10)
    reply(b"third", 1)
    daemon.step(ms=10)
    assert client.get()[0] == b"third"


def test_a_delayed_reply_waits_out_a_pause(relay, patient):
    daemon, client, address, target = relay("--delay", "5ms", *patient)
    client.put(b"ask", address)
    sender = target.get()[1]
    daemon.change(paused=True)
    target.put(b"answer", sender)
    wait_for(lambda: udp(daemon)["back"]["waiting"] == 1)
    daemon.change(paused=False)
    assert client.get()[0] == b"answer"


def test_every_way_to_lose_a_datagram_is_counted(relay):
    options = "--capacity", 8, "--buffer-bytes", 2000, "--loss", "50%"
    daemon, client, address, _ = relay(*MANUAL, *options)
    for size in [100] * 10 + [1500]:
        client.put(bytes(size), address)
    wait_for(lambda: udp(daemon)["forward"]["received"] == 11)
    daemon.step(ms=5)
    forward = udp(daemon)["forward"]
    lost = forward["undelivered"]
    assert (lost["port"], lost["no_room"], lost["wire"] + forward["delivered"]) == (2, 1, 8)
    assert lost["wire"] and "--buffer-bytes" in daemon.stderr
    assert daemon.metric("udp_undelivered_total", direction="forward") == 3 + lost["wire"]
    assert daemon.metric("udp_received_total", direction="forward") == 11
    daemon.stop()
    assert f"UDP forward: {forward['delivered']} of 11 delivered" in daemon.stdout


@on_linux
def test_what_the_kernel_dropped_is_counted(relay):
    daemon, client, address, target = relay(*MANUAL)
    client.put(b"ask", address)
    daemon.wait_received(1)
    daemon.step()
    sender = target.get()[1]
    daemon.signal(signal.SIGSTOP)
    for _ in range(500):
        client.put(bytes(30_000), address)
        target.put(bytes(30_000), sender)
    daemon.signal(signal.SIGCONT)

    def total(direction):
        return (way := udp(daemon)[direction])["received"] + way["missed"]

    wait_for(lambda: (total("forward"), total("back")) == (501, 500))
    assert all(daemon.metric("udp_missed_total", direction=way) for way in ("forward", "back"))
    wait_for(lambda: "before switchd could read them" in daemon.stderr)
    assert daemon.reset()["udp"]["forward"]["missed"] == 0


def test_a_closed_target_is_named_and_loses_nothing_once_it_is_back(relay, peer):
    daemon, client, address, target = relay(*MANUAL)
    target.close()
    for _ in range(4):
        client.put(b"lost", address)
    daemon.wait_received(4)
    daemon.step()
    wait_for(lambda: udp(daemon)["relays"][0]["unreachable"] == 4)
    assert f"{target.text} is unreachable" in daemon.stderr
    target = peer(port=target.port)
    client.put(b"found", address)
    daemon.wait_received(5)
    daemon.step()
    data, sender, _ = target.get()
    target.put(b"reply", sender)
    assert (data, client.get()[0]) == (b"found", b"reply")


def test_a_full_table_forgets_the_sender_that_was_silent_longest(relay, peer, patient):
    daemon, a, address, target = relay("--udp-senders", 2, *patient)
    b, c, seen = peer(), peer(), []
    for client in (a, b, a, c, a):
        client.put(b"x", address)
        seen.append(target.get()[1])
    assert seen[0] == seen[2] == seen[4]
    assert udp(daemon)["senders"] == {"active": 2, "limit": 2, "expired": 0, "evicted": 1}
    assert "--udp-senders" in daemon.stderr


def test_a_silent_sender_expires_and_can_come_back(relay, patient):
    daemon, client, address, target = relay("--udp-idle", 0.05, *patient)
    for count in (1, 2):
        client.put(b"x", address)
        target.get()
        wait_for(lambda count=count: udp(daemon)["senders"]["expired"] == count)
    assert daemon.metric("udp_senders") == 0


@pytest.mark.parametrize(("hard", "room"), [(100, 25), (2000, 1024)])
def test_senders_never_use_up_the_open_files(relay, peer, patient, hard, room):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (100, hard))

    daemon, _, address, target = relay(*patient, preexec_fn=limit)
    for _ in range(120):
        peer().put(b"x", address)
        target.get()
    assert udp(daemon)["senders"]["limit"] == room
    assert ("open files" in daemon.stderr) == (room < 1024)


@pytest.mark.parametrize(
    ("listen", "own", "asked"),
    [
        ("0.0.0.0", "127.0.0.1", "127.0.0.7"),
        ("[::]", "127.0.0.1", "127.0.0.7"),
        ("[::]", "::1", "fd00::7"),
    ],
)
def test_on_a_wildcard_replies_come_from_the_address_that_was_asked(
    home, serve, peer, patient, listen, own, asked
):
    client, target = peer(own, inside=home), peer(inside=home)
    if ":" in asked:
        ip("-n", home, "address", "add", asked, "dev", "lo", "nodad")
    daemon = within(home, serve, "--udp", f"{listen}:5000={target.text}", *patient)
    assert "anyone who can reach" in daemon.stderr
    for host in (asked, own):
        client.put(b"ask", (host, 5000), ECT0)
        _, sender, mark = target.get()
        target.put(b"answer", sender, EF)
        assert (mark, *client.get()) == (ECT0, b"answer", (host, 5000), EF)


def test_a_recording_replays(relay, tmp_path):
    file = tmp_path / "run.jsonl"
    daemon, client, address, _ = relay(*MANUAL, "--record", file, bandwidth="64kbit")
    for number in range(20):
        client.put(bytes(40 * number), address, EF * (number % 2))
    daemon.wait_received(20)
    assert 0 < len(daemon.step(ms=600)) < 20
    daemon.stop()
    assert run_switchd("replay", file).returncode == 0


def test_the_banner_has_a_command_and_warns_of_a_link_too_slow_for_the_deadline(relay):
    daemon, _, _, target = relay(*MANUAL, "--deadline", "500ms", bandwidth="9600bit")
    assert "over 600 bytes cannot meet the 500 ms deadline" in daemon.stderr
    subprocess.run(re.search("bash -c .*", daemon.stdout)[0], shell=True, check=True)
    daemon.wait_received(1)
    daemon.step(ms=10)
    assert target.get()[0] == b"hello\n"
    assert (
        "udp"
        in daemon.http.get("/openapi.json").json()["components"]["schemas"]["PortStatus"][
            "properties"
        ]
    )


def test_without_recvmsg_datagrams_cross_unmarked(monkeypatch, peer):
    monkeypatch.setattr(sockets, "HAS_MARKS", False)
    client, target = peer(), peer()
    rig = Rig(udp=f"0={target.text}", clock="manual")

    async def cross():
        with closing(
            Udp(rig.settings, rig.inlet, rig.controls.back, rig.service.capture)
        ) as transport:
            await transport.open()
            transport.start_reading()
            client.put(b"x", ("127.0.0.1", transport.status()["udp"]["relays"][0]["port"]), EF)
            await until(lambda: rig.engine.port.received.packets, 30)
            await rig.player.step(1)
            return transport.banner().warnings

    assert "does not show DSCP" in asyncio.run(cross())[-1]
    assert target.get()[::2] == (b"x", 0)
