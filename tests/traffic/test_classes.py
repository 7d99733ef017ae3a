import struct
from collections import Counter
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from switchd import InputError
from switchd.traffic.classes import Classifier, Headers, classifier, ip_headers, udp_headers
from tests.traffic.damage import damage
from tests.traffic.frames import ethernet, ip, pcap, read_with_remarks, rtp, spaced, tcp, udp

V6 = {"source": "2001:db8::1", "destination": "2001:db8:1::2"}


@pytest.fixture
def classes(tmp_path):
    def save(*bodies, top=""):
        text = top + "".join(
            f'\n[[classes]]\nflow = "c{number}"\ndeadline_ms = 50\n{body}\n'
            + "weight = 2\n" * ("weight" not in body)
            for number, body in enumerate(bodies)
        )
        (tmp_path / "classes.toml").write_text(text, "utf-8")
        return tmp_path / "classes.toml"

    return save


@pytest.fixture
def read(tmp_path):
    def read(packets, **options):
        (tmp_path / "capture").write_bytes(pcap(spaced(*map(ethernet, packets))))
        return read_with_remarks(tmp_path / "capture", **({"bandwidth": True} | options))

    return read


def flows(sorting, *packets):
    return [sorting.classify(ip_headers(packet)).flow for packet in packets]


@pytest.mark.parametrize(
    ("keys", "matching", "other"),
    [
        ("port = 5004", ip(udp(b"", 5004, 9)), ip(udp(b"", 5005, 5003))),
        ('port = ["16384-32767"]', ip(tcp(9, 32767), 6), ip(tcp(16383, 32768), 6)),
        ('protocol = "TCP"', ip(tcp(), 6), ip(udp())),
        ("protocol = [50]", ip(bytes(8), 50), ip(bytes(8), 1)),
        ('protocol = "dns"', ip(udp(b"", 53, 999)), ip(udp())),
        ('address = "198.51.100.0/24"', ip(udp()), ip(udp(), destination="198.51.101.2")),
        ('address = ["2001:db8:1::/48"]', ip(udp(), **V6), ip(udp())),
        ('address = "0.0.0.0/0"', ip(udp()), ip(udp(), **V6)),
        ('protocol = "udp"\nport = 443', ip(udp(b"", 9, 443)), ip(tcp(), 6)),
        ("port = 5004\ndscp = 4", ip(udp(), dscp=4), ip(udp(b"", 1, 2), dscp=4)),
        ("port = 5004\ndscp = 4", ip(udp(), dscp=4), ip(udp())),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_key_that_is_given_must_match(classes, keys, matching, other):
    assert flows(Classifier(classes(keys), False), matching, other) == ["c0", "best-effort"]


def test_the_first_rule_wins_and_rules_come_before_marks(classes):
    sorting = Classifier(classes("dscp = 46", "port = 5004", 'protocol = "udp"'), False)
    packets = ip(udp(), dscp=46), ip(udp(b"", 1, 2), dscp=46), ip(tcp(), 6, 46), ip(tcp(), 6, 34)
    assert flows(sorting, *packets) == ["c1", "c2", "c0", "video"]


def test_a_datagram_is_classed_as_its_packet_is(classes):
    sorting = Classifier(classes('port = 5004\naddress = "192.0.2.1"'), True)
    headers = udp_headers(("::ffff:192.0.2.1", 40000, 0, 0), ("198.51.100.2", 5004), b"abc", 0)
    assert headers == ip_headers(ip(udp(b"abc")))
    assert sorting.classify(headers).flow == "c0"
    assert headers.stream != ip_headers(ip(udp(source=40001))).stream


def test_only_the_built_in_weights_change_with_the_link(classes):
    path = classes("dscp = 1", "dscp = 2\nweight_per_kb = 4")
    for per_kb, built_in in [(False, [8, 1]), (True, [4, 0.5])]:
        services = [Classifier(path, per_kb).classify(Headers(dscp)) for dscp in (1, 2, 46, 0)]
        assert [service.weight_of(500) for service in services] == [2, 2, *built_in]


def test_ports_are_found_behind_extension_headers_and_for_later_fragments(classes):
    def fragment_6(offset, identity, payload):
        return ip(struct.pack("!BxHI", 17, offset, identity) + payload, 44, **V6)

    extended = bytes([60, 0, *bytes(6), 51, 1, *bytes(14), 17, 1, *bytes(10)]) + udp()
    like_ports = udp(b"", 5004, 5004)
    assert flows(
        Classifier(classes("port = 5004"), False),
        ip(like_ports, fragment=100),
        ip(extended, 0, **V6),
        ip(udp(), fragment=0x2000),
        ip(bytes(30), fragment=100),
        fragment_6(1, 5, udp()),
        fragment_6(800, 5, bytes(30)),
        fragment_6(800, 6, like_ports),
    ) == ["best-effort", *["c0"] * 5, "best-effort"]


def test_a_malformed_packet_is_best_effort():
    voice = ip(udp(), dscp=46)
    broken = b"", voice[:19], voice[:-1], b"\x44" + voice[1:], ip(udp(), dscp=46, **V6)[:-1]
    assert set(flows(Classifier("auto", True, inner=True), *broken)) == {"best-effort"}


@settings(max_examples=300)
@given(
    st.sampled_from(
        [ip(udp(rtp(96, 1, 1), 2152, 2152)), ip(bytes(40), 47), ip(bytes(40), 0, **V6)]
    ),
    st.data(),
)
def test_no_packet_makes_it_raise(packet, data):
    service = Classifier("auto", True, inner=True).classify(ip_headers(damage(packet, data)))
    assert service.weight_of(0) > 0


def stream(kind, steps, size=160, port=31000):
    times = [sum(steps[:n]) for n in range(len(steps))]
    return [ip(udp(rtp(kind, 65530 + n, t, size), port, port + 2)) for n, t in enumerate(times)]


@pytest.mark.parametrize(
    ("packets", "flow"),
    [
        (stream(0, [160] * 20), "voice"),
        (stream(111, [960] * 20, 80), "voice"),
        (stream(111, [960, 19200] * 10, 3), "voice"),
        (stream(97, [4096] * 20, 1300), "voice"),
        (stream(8, [160] * 20, port=53), "voice"),
        (stream(101, [0] * 20, 4), "voice"),
        (stream(26, [3600] * 20), "video"),
        (stream(96, [0, 0, 2880] * 7, 1200), "video"),
        (stream(96, [3003] * 20, 90), "video"),
        (stream(102, [9000, -3000, -3000] * 7), "video"),
        ([ip(udp(b"\x40\1\0\xac" + rtp(0, n, 160 * n), 9, 3478)) for n in range(9)], "voice"),
        ([ip(udp(b"\x81\xc9\0\7" + bytes(28)))], "signalling"),
        ([ip(udp(b"INVITE sip:a@example.org SIP/2.0\r\n"))], "signalling"),
        ([ip(udp(bytes.fromhex("000100002112a442") + bytes(12)))], "signalling"),
        ([ip(udp(b"\x80\1\1\0\0\1" + bytes(20), 5000, 53))] * 9, "signalling"),
        ([ip(udp(b"\x47" + bytes(187)))], "streaming"),
        ([ip(bytes(24), 89)], "control"),
        ([ip(tcp(50000, 22), 6)], "data"),
        ([ip(tcp(), 6), ip(udp(b"", 50000, 443))], "best-effort"),
        ([ip(udp(rtp(0, n, 160 * n)), dscp=10) for n in range(9)], "bulk"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_auto_sorts_unmarked_traffic_in_a_file_and_live(read, packets, flow):
    assert set(read(packets, classes="auto")[0].flows) == {flow}
    assert flows(Classifier("auto", True), *packets)[-1] == flow


def test_random_bytes_are_not_rtp_and_memory_stays_bounded(monkeypatch):
    monkeypatch.setattr(classifier, "MAX_REMEMBERED", 64)
    random, sorting = Random(1), Classifier("auto", True)
    found, call = Counter(), []
    for number in range(4000):
        noise = ip(udp(random.randbytes(99), 9000, 9001), fragment=0x2000)
        found.update(flows(sorting, noise[:4] + number.to_bytes(2) + noise[6:]))
        call += flows(sorting, ip(udp(rtp(0, number, 160 * number))))
    assert found["best-effort"] >= 3998 and not found["voice"] + found["video"]
    assert call == ["best-effort"] + ["voice"] * 3999
    assert max(len(sorting._rtp_streams), len(sorting._first_fragments)) <= 64


def test_what_was_found_is_said(read, classes):
    packets = [*stream(0, [160] * 10), *[ip(tcp(), 6)] * 9, ip(tcp(), 6, dscp=48)]
    assert "19 of the 20 packets fall in one class, 'best-effort'" in (said := read(packets)[1])
    assert "--classes auto" in said
    said = read(packets, classes="auto")[1]
    assert "recognised RTP audio: 10, TLS: 10" in said and "warning" not in said
    traffic, said = read(packets, classes=classes('protocol = "RTP"', "port = 7"), inner=True)
    assert traffic.facts["classes"] == {"c0": 10, "best-effort": 9, "control": 1}
    assert "the class 'c1' matched no packet" in said and "--inner changes nothing" in said
    traffic, _ = read(packets, classes=classes("port = 443", top="auto = true"))
    assert traffic.facts["classes"] == {"voice": 10, "c0": 10}
    assert "the file has no classes" in read(packets, classes=classes())[1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", "needs dscp or vlan_priority, or protocol"),
        ("port = 70000", r"port\[0\]: a port is from 0 to 65535"),
        ('port = "9-1"', "rising range"),
        ("port = true", "a port is"),
        ("protocol = 256", "a protocol is like"),
        ('address = "example.org"', "an address is like"),
        ("address = 5", "an address is like"),
        ("ports = 5", "did you mean 'port'"),
        ("port = 5\nweight = 1\nweight_per_kb = 1", "either weight or weight_per_kb"),
    ],
)
def test_a_bad_class_is_named(classes, keys, message):
    with pytest.raises(InputError, match=rf"classes.toml: classes\[0\].*{message}"):
        Classifier(classes(keys), False)


def test_the_number_of_rules_is_limited(classes):
    with pytest.raises(InputError, match="at most 1,000 classes"):
        Classifier(classes(*["port = 1"] * 1001), False)
