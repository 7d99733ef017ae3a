"""Each run of the soak, with every fault once. Nothing here depends on the machine's speed."""

import pytest

from benchmarks.soak.byte_link import ByteLinkRun
from benchmarks.soak.checks import flatness
from benchmarks.soak.driver import soak
from benchmarks.soak.gateway import GatewayRun
from benchmarks.soak.slot_link import SlotLinkRun
from benchmarks.soak.traffic import Stream, counts_of


def short_soak(kind):
    return soak(kind, packets=0, fault_seconds=0.2)


@pytest.mark.slow
def test_a_slot_link_accounts_for_http_and_mqtt_through_its_faults():
    result = short_soak(SlotLinkRun)
    assert result["faults"] == 7
    assert result["http"]["sent"] > 0 and result["mqtt"]["received"] > 0
    assert result["outcomes replayed"] > 0


@pytest.mark.slow
def test_a_byte_link_accounts_for_udp_tun_tcp_and_an_uplink_through_its_faults():
    result = short_soak(ByteLinkRun)
    assert result["faults"] == 10
    for name in "udp forward", "udp back", "tun forward", "tun back":
        assert 0 < result[name]["arrived"] < result[name]["sent"]
    assert result["tcp"]["whole"] > 0 and result["uplink"]["arrived"] > 0
    assert sum(result["outcomes replayed"].values()) >= result["packets"]


@pytest.mark.slow
def test_a_gateway_loses_nothing_uncounted_through_its_faults():
    result = short_soak(GatewayRun)
    assert result["faults"] == 9 and result["stops"].total() == 4
    assert result["commands"]["arrived"] == result["commands"]["sent"] > 0
    assert result["messages"]["missing"] <= sum(result["counted as dropped"].values())


def test_a_stream_tells_what_was_lost_repeated_damaged_or_overtaken():
    stream = Stream("test", 100)
    a, b, c, _ = (stream.next() for _ in range(4))
    for data in b, a, a, c[:-1], c[:7] + b"\3" + c[8:]:
        stream.take(data)
    counts = counts_of([stream], "arrived", "missing", "repeated", "damaged", "steps_back")
    assert list(counts.values()) == [2, 2, 1, 2, 1]


def test_steady_growth_fails_and_a_peak_does_not():
    def samples(sizes):
        return [{("port", "MiB of memory"): size} for size in sizes]

    assert "80 in the last" in flatness(samples([80] * 11 + [200]))["port, MiB of memory"]
    with pytest.raises(AssertionError, match="port, MiB of memory"):
        flatness(samples(range(80, 104, 2)))
