from benchmarks.soak import soak


def test_a_short_soak_meets_each_fault_once_and_its_counts_match():
    result = soak(10)
    assert result["faults"] == 5
    assert result["http sent and received"] > 0 and result["mqtt sent and received"] > 0
    assert result["undelivered"]["disconnected"] > 0
