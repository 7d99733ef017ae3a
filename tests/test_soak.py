from benchmarks.soak import byte_link, slot_link


def test_a_short_soak_meets_each_fault_once_and_its_counts_match():
    result = slot_link.soak(10)
    assert result["faults"] == 5
    assert result["http sent and received"] > 0 and result["mqtt sent and received"] > 0
    assert result["undelivered"]["disconnected"] > 0


def test_so_does_one_with_udp_tun_and_an_uplink_on_a_byte_link():
    result = byte_link.soak(10)
    assert result["faults"] == 6 and result["outcomes replayed"] >= result["received"]["packets"]
    assert all(0 < result[way]["arrived"] < result[way]["sent"] for way in ("udp", "tun", "mqtt"))
