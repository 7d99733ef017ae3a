import pytest

from tests.gateway import crashes


def test_nothing_acknowledged_is_lost_or_reordered_among_kills_cuts_and_restarts(tmp_path):
    result = crashes.run(tmp_path, kills=6, seed=1)
    assert len(result.faults) == 4 and result.acknowledged > 100
    assert result.lost == [] and result.out_of_order == []


@pytest.mark.slow
def test_nor_in_chunks_and_batches_when_the_receiver_is_killed_too(tmp_path):
    result = crashes.run(tmp_path, kills=4, seed=1, packed=True)
    assert len(result.faults) == 5 and result.acknowledged > 100
    assert result.lost == [] and result.out_of_order == []
