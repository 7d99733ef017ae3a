"""Captures built here byte by byte, and read by both switchd and tshark."""

import gzip
import json
import struct
import subprocess
from collections import Counter
from contextlib import suppress
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from switchd import InputError, read_trace
from switchd.traffic.files import Reading
from tests.support import program, run_switchd
from tests.traffic.damage import damage

START = 1_700_000_000 * 10**9
MACS = bytes([2] * 12)


def ipv4(dscp):
    return struct.pack("!BBHIBBH", 0x45, dscp << 2 | 1, 28, 0, 64, 253, 0) + bytes(range(1, 17))


def ipv6(dscp):
    return struct.pack("!IHBB", 6 << 28 | dscp << 22 | 5, 0, 59, 64) + bytes(32)


def ethernet(payload, kind=0x0800, *tags):
    return (
        MACS
        + b"".join(struct.pack("!HH", t, p << 13 | 7) for t, p in tags)
        + kind.to_bytes(2)
        + payload
    )


def pcap(frames, link=1, order="<", nano=False):
    data = struct.pack(
        order + "IHHiIII", 0xA1B23C4D if nano else 0xA1B2C3D4, 2, 4, 0, 0, 65535, link
    )
    for time, frame in frames:
        seconds, rest = divmod(START + time, 10**9)
        data += struct.pack(
            order + "IIII", seconds, rest // (1 if nano else 1000), len(frame), len(frame)
        )
        data += frame
    return data


def pcapng(interfaces, frames, order="<"):
    """Interfaces are (link type, digits of time), and frames (interface, time, data)."""

    def block(kind, body):
        body += bytes(-len(body) % 4)
        length = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + length + body + length

    data = block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))
    for link, digits in interfaces:
        data += block(1, struct.pack(order + "HHIHHB3xI", link, 0, 65535, 9, 1, digits, 0))
    for interface, time, frame in frames:
        ticks = divmod((START + time) // 10 ** (9 - interfaces[interface][1]), 2**32)
        data += block(
            6, struct.pack(order + "5I", interface, *ticks, len(frame), len(frame)) + frame
        )
    return data


def spaced(*frames):
    return [(n * 1_234_567, frame) for n, frame in enumerate(frames)]


PLAIN = spaced(ethernet(ipv4(46)), ethernet(ipv6(34), 0x86DD), ethernet(bytes(28), 0x0806))
MPLS = struct.pack("!II", 100 << 12 | 64, 200 << 12 | 0x100 | 64)
COOKED = struct.pack("!HHH8sH", 0, 1, 6, MACS, 0x0800)
MIXED = [(0, 0, ethernet(ipv4(46))), (1, 1001, COOKED + ipv4(10)), (2, 7 * 10**6, ipv6(48))]
CAPTURES = {
    "plain": pcap(PLAIN),
    "nanoseconds, big-endian": pcap(PLAIN, order=">", nano=True),
    "gzip": gzip.compress(pcap(PLAIN)),
    "cooked": pcap(spaced(COOKED + ipv4(46), COOKED + ipv4(0)), 113),
    "cooked 2": pcap(spaced(struct.pack("!HHIHBB8s", 0x86DD, 0, 2, 1, 0, 6, MACS) + ipv6(26)), 276),
    "loopback": pcap(spaced(struct.pack("<I", 2) + ipv4(18)), 0),
    "tags": pcap(
        spaced(
            ethernet(ipv4(46), 0x0800, (0x8100, 1)),
            ethernet(ipv6(8), 0x86DD, (0x88A8, 4), (0x8100, 2)),
        )
    ),
    "mpls": pcap(spaced(ethernet(MPLS + ipv4(46), 0x8847), ethernet(MPLS + ipv6(10), 0x8847))),
    "pppoe": pcap(spaced(ethernet(struct.pack("!BBHHH", 0x11, 0, 1, 30, 0x21) + ipv4(46), 0x8864))),
    "interfaces": pcapng([(1, 6), (113, 9), (101, 3)], MIXED),
    "two sections": pcapng([(1, 6)], MIXED[:1]) + pcapng([(101, 9)], [(0, 5, ipv4(8))], ">"),
    "back and years on": pcap([(t, PLAIN[0][1]) for t in (9000, 2000, 4000, 10**17)]),
}


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("captures") / "any.pcap"  # Whatever is in it.
    return lambda data: (path.write_bytes(data), path)[1]


@pytest.mark.parametrize("name", CAPTURES)
def test_counts_times_and_dscp_are_tsharks(save, name):
    path = save(CAPTURES[name])
    fields = ["-e", "frame.time_epoch", "-e", "ip.dsfield.dscp", "-e", "ipv6.tclass.dscp"]
    command = [program("tshark"), "-n", "-r", path, "-T", "fields", *fields]
    lines = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).splitlines()
    times = [int(Decimal(line.split()[0]) * 10**9) for line in lines]
    traffic = Reading().traffic(path, print)
    assert traffic.arrivals == [time - min(times) for time in times]
    assert traffic.facts["dscp"] == Counter([*line.split(), "not IP"][1] for line in lines)


def test_dscp_comes_before_vlan_priority_and_a_file_before_both(save, tmp_path):
    frames = [
        ethernet(ipv4(dscp), 0x0800, (0x8100, p)) for dscp, p in [(46, 1), (0, 4), (0, 0), (10, 0)]
    ]
    path = save(pcap(spaced(*frames)))

    def services(**options):
        return [row[1:4] for row in read_trace(path, slot="20ms", **options)]

    voice, video = (8, 3, "voice"), (5, 7, "video")
    assert services() == [voice, video, (1, 25, "best-effort"), (2, 50, "bulk")]
    (tmp_path / "classes.toml").write_text(
        'default = {flow = "rest", weight = 0.1, deadline_ms = 20}\n'
        '[[classes]]\nflow = "backup"\ndscp = 10\nweight = 30\ndeadline_ms = 100\n'
    )
    assert services(classes=tmp_path / "classes.toml") == [
        voice,
        video,
        (0.1, 1, "rest"),
        (30, 5, "backup"),
    ]


def test_the_chosen_slot_overloads_the_link_despite_a_jump_of_years(save):
    frames = [(n * 10**6 + (n > 2000) * 10**17, ethernet(ipv4(46 * (n % 2)))) for n in range(4000)]
    path = save(pcap(frames))
    result = run_switchd("compare", path, "-s", "fifo", "-s", "greedy", "--format", "json")
    fifo, greedy = json.loads(result.stdout)["results"]
    assert "chose slot length 1.8ms" in result.stderr
    assert fifo["share"] < 0.9 < greedy["share"]
    assert read_trace(path, slot="1ms", speed=4).arrivals[1000] == 250


def test_an_unknown_link_type_is_named(save):
    with pytest.raises(InputError, match=r"link type 10 \(FDDI\).*tshark -r"):
        read_trace(save(pcap(PLAIN, 10)))
    with pytest.warns(match="link type 220.* 1 frames count as best effort"):
        assert len(read_trace(save(pcapng([(1, 6), (220, 6)], MIXED[:2])))) == 2


@pytest.mark.parametrize("name", ["plain", "interfaces"])
def test_a_cut_off_capture_gives_its_whole_packets(save, name):
    with pytest.warns(match="cut off; its 2 whole packets"):
        assert len(read_trace(save(CAPTURES[name][:-5]))) == 2


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=600)
@given(st.sampled_from(list(CAPTURES.values())), st.data())
def test_a_damaged_capture_is_read_or_refused_and_never_crashes(save, capture, data):
    with suppress(InputError):
        assert all(
            arrival >= 0 and deadline >= 0
            for arrival, _, deadline, *_ in read_trace(save(damage(capture, data)))
        )
