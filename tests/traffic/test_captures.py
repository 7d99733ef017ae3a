"""Captures built here byte by byte, and read by both switchd and tshark."""

import gzip
import json
import struct
from collections import Counter
from contextlib import suppress
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from switchd import InputError, read_trace
from switchd.traffic.files import Reading
from tests.command_line import call_switchd
from tests.traffic.damage import damage
from tests.traffic.frames import (
    MACS,
    START,
    ethernet,
    fields,
    ip,
    ipv4,
    ipv6,
    pcap,
    pcapng,
    pcapng_block,
    read_with_remarks,
    spaced,
    tshark,
    udp,
)

pytestmark = pytest.mark.filterwarnings("ignore:the packets' sizes", "ignore:.*one class")

PLAIN = spaced(ethernet(ipv4(46)), ethernet(ipv6(34), 0x86DD), ethernet(bytes(28), 0x0806))
MPLS = struct.pack("!II", 100 << 12 | 64, 200 << 12 | 0x100 | 64)
COOKED = struct.pack("!HHH8sH", 0, 1, 6, MACS, 0x0800)
MIXED = [(0, 0, ethernet(ipv4(46))), (1, 1001, COOKED + ipv4(10)), (2, 7 * 10**6, ipv6(48))]
SNAP = bytes.fromhex("aaaa030000000800")


def wifi(priority, body, flags=0x01, extra=b""):
    """A data frame, with QoS unless `priority` is None."""
    head = bytes([0x08 if priority is None else 0x88, flags, 0, 0]) + MACS + bytes([2] * 6 + [0, 0])
    head += bytes([2] * 6) * (flags & 3 == 3)
    return head + (b"" if priority is None else bytes([priority, 0])) + extra + body


BEACON = b"\x80\0\0\0" + MACS + bytes(20)
AGGREGATE = MACS + (len(SNAP) + 28).to_bytes(2) + SNAP + ipv4(26)
WIFI = [
    wifi(None, SNAP + ipv4(10)),
    wifi(6, SNAP + ipv4(46)),
    wifi(5, SNAP + ipv4(34), flags=0x03),
    wifi(0, SNAP + ipv4(18), flags=0x81, extra=bytes(4)),
    wifi(0x80, AGGREGATE),
    wifi(6, bytes(range(60)), flags=0x41),
    BEACON,
    b"\xd4\0\0\0" + MACS[:6],
]
RADIOTAP, PADDING_RADIOTAP = (struct.pack("<HHIB", 0, 9, 2, flags) for flags in (0, 0x20))
CAPTURES = {
    "wi-fi": pcap(spaced(*WIFI), 105),
    "radiotap": pcap(
        spaced(
            *(RADIOTAP + frame for frame in WIFI),
            PADDING_RADIOTAP + wifi(1, SNAP + ipv4(8), extra=bytes(2)),
        ),
        127,
    ),
    "ppi": pcap(spaced(struct.pack("<HHI", 0, 8, 105) + WIFI[1]), 192),
    "netfilter log": pcap(spaced(struct.pack("<BBHHH", 2, 0, 0, 32, 9) + ipv4(46)), 239),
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
def test_counts_times_sizes_and_dscp_are_tsharks(save, name):
    path = save(CAPTURES[name])
    names = "frame.time_epoch", "frame.len", "ip.dsfield.dscp", "ipv6.tclass.dscp"
    lines = tshark(path, *fields(*names)).splitlines()
    times = [int(Decimal(line.split()[0]) * 10**9) for line in lines]
    traffic = Reading().traffic(path, print)
    assert traffic.arrivals == [time - min(times) for time in times]
    assert traffic.facts["dscp"] == Counter([*line.split(), "not IP"][2] for line in lines)
    assert traffic.sizes == [int(line.split()[1]) for line in lines]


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
    result = call_switchd("compare", path, "-s", "fifo", "-s", "greedy", "--format", "json")
    fifo, greedy = json.loads(result.stdout)["results"]
    assert "chose slot length 1.8ms" in result.stderr
    assert fifo["share"] < 0.9 < greedy["share"]
    with pytest.warns(match="the clock jumps"):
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


@pytest.mark.parametrize("length", [50_000, 2**25])
def test_a_record_with_a_nonsense_length_is_not_taken_for_the_end_of_a_capture(save, length):
    # As in Nokia's variant, whose longer headers put the time where the length is looked for.
    path = save(CAPTURES["plain"] + struct.pack("<4I", 0, 1_700_000_000, length, 60))
    if length > 2**24:
        with pytest.raises(InputError, match=r"damaged: a record claims.*editcap"):
            read_trace(path)
    else:
        with pytest.warns(match=r"damaged after packet 3, and the rest is not used.*editcap"):
            assert len(read_trace(path)) == 3


def test_an_encrypted_frame_goes_by_its_wifi_priority(save):
    frames = [wifi(priority, bytes(range(60)), flags=0x41) for priority in range(8)]
    traffic, said = read_with_remarks(save(pcap(spaced(*frames, BEACON), 105)))
    rest, low = "best-effort", "background"
    assert traffic.flows == [rest, low, low, rest, "video", "video", "voice", "voice", rest]
    assert "8 encrypted" in said and "1 Wi-Fi frames carry no packet" in said


def gre(kind, payload, flags=0):
    return ip(
        struct.pack("!HH", flags, kind) + bytes(4 * (flags & 0xB000).bit_count()) + payload, 47
    )


def over_udp(port, payload):
    return ip(udp(payload, 50000, port))


INNER = ip(udp(), dscp=46)
INNER_6 = ip(udp(), dscp=34, source="2001:db8::1", destination="2001:db8::2")
VXLAN = bytes([8, 0, 0, 0, 0, 0, 1, 0])
MIRRORED = [
    gre(0x88BE, ethernet(INNER)),
    gre(0x88BE, b"\x10" + bytes(7) + ethernet(INNER_6, 0x86DD), 0x1000),
    gre(0x22EB, b"\x20" + bytes(11) + ethernet(INNER), 0x1000),
    gre(0x22EB, b"\x20" + bytes(10) + b"\1" + bytes(8) + ethernet(INNER), 0x1000),
]
TUNNELLED = [
    gre(0x0800, INNER),
    gre(0x86DD, INNER_6, 0xB000),
    gre(0x6558, ethernet(INNER), 0x2000),
    ip(INNER, 4),
    ip(INNER_6, 41),
    over_udp(4789, VXLAN + ethernet(INNER, 0x0800, (0x8100, 0))),
    over_udp(4790, bytes([12, 0, 0, 1, 0, 0, 1, 0]) + INNER),
    over_udp(6081, bytes.fromhex("0200655800000100 0102800100000000") + ethernet(INNER)),
    over_udp(2152, struct.pack("!BBHI", 0x30, 255, len(INNER), 1) + INNER),
    over_udp(
        2152,
        struct.pack("!BBHI", 0x34, 255, len(INNER) + 8, 1) + b"\0\0\0\x85\1\x10\1\0" + INNER,
    ),
    over_udp(4789, VXLAN + ethernet(gre(0x0800, INNER))),
]


def test_the_marks_inside_tunnels_are_tsharks(save):
    path = save(pcap(spaced(*map(ethernet, MIRRORED + TUNNELLED))))
    lines = tshark(path, *fields("ip.dsfield.dscp", "ipv6.tclass.dscp")).splitlines()
    inside = [{"46": "voice", "34": "video"}[line.split()[-1].split(",")[-1]] for line in lines]
    traffic, said = read_with_remarks(path, inner=True, bandwidth=True)
    assert (traffic.flows, "warning" in said) == (inside, False)
    traffic, said = read_with_remarks(path)
    assert traffic.flows == inside[: len(MIRRORED)] + ["best-effort"] * len(TUNNELLED)
    assert "11 packets are in tunnels" in said and "--inner" in said


def test_a_size_is_the_length_on_the_wire_and_sets_the_weight(save):
    data = bytearray(CAPTURES["plain"])
    data[36:40] = struct.pack("<I", 1490)  # The first frame was cut short.
    trace = read_trace(save(data), bandwidth="1Mbit", overhead=10)
    assert (trace.sizes, trace.weights) == ([1490, 54, 42], [12, 0.32, 0.052])
    assert (trace.arrivals, trace.deadlines, trace.slot) == ([0, 1, 2], [60, 150, 500], 10**6)


def test_simple_blocks_and_comments_in_any_code_page(save):
    frame = ethernet(ipv4(46))
    option = struct.pack("<HH", 1, 4) + b"K\xfcch" + bytes(4)
    data = pcapng([], []) + pcapng_block(1, struct.pack("<HHI", 1, 0, 0) + option)
    data += pcapng_block(3, struct.pack("<I", len(frame)) + frame)
    for time in (START // 1000, START // 1000 + 5):
        head = struct.pack("<5I", 0, *divmod(time, 2**32), len(frame), len(frame))
        data += pcapng_block(6, head + frame + bytes(2) + option)
    traffic, said = read_with_remarks(save(data))
    assert (traffic.arrivals, traffic.flows) == ([0, 0, 5000], ["voice"] * 3)
    assert "1 frames have no time" in said


@pytest.mark.parametrize(
    ("seconds", "remark"),
    [
        ([0, 0.01, 0.02, 10**8, 10**8 + 0.01], "jumps by 3.2 years after packet 3"),
        ([0, 0.02, 0.04, 300, 300.02], "jumps by 300.0 s"),
        ([5, 5.01, 2, 2.01], "jumps back by 3.0 s"),
        ([0, 600, 1200, 1800], None),
        ([0, 0.02, 0.04, 5], None),
    ],
)
def test_a_jump_of_the_clock_is_named(save, seconds, remark):
    _, said = read_with_remarks(save(pcap([(round(s * 1e9), PLAIN[0][1]) for s in seconds])))
    assert remark in said if remark else "jumps" not in said


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=600)
@given(st.sampled_from(list(CAPTURES.values())), st.data())
def test_a_damaged_capture_is_read_or_refused_and_never_crashes(save, capture, data):
    with suppress(InputError):
        assert all(
            arrival >= 0 and deadline >= 0
            for arrival, _, deadline, *_ in read_trace(save(damage(capture, data)))
        )
