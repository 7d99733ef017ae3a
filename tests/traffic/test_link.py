import asyncio

import pytest

from switchd import InputError, read_trace
from switchd.core.link.timetable import MILLISECOND
from switchd.protocol.errors import Refusal
from switchd.traffic.mahimahi import read_link
from tests.daemon.rig import Rig


@pytest.fixture
def link(tmp_path):
    (tmp_path / "link.down").write_text("1\n1\n1\n4\n10\n")
    return tmp_path / "link.down"


def test_each_line_is_a_slot_and_the_trace_loops(link):
    rig = Rig(link=link)
    assert [rig.sleep(MILLISECOND) for _ in range(14)] == [3] * 3 + [4] * 6 + [5] + [8] * 3 + [9]
    with pytest.raises(Refusal, match="link trace"):
        rig.change(rate=5)


@pytest.mark.filterwarnings("ignore")
def test_deadline_ms_is_what_the_link_offers_both_live_and_offline(link, tmp_path):
    packets = [(0, 2), (2, 2), (4, 5), (5, 6), (10, 100)]
    expected = [(0, 3), (3, 1), (4, 0), (4, 4), (5, 50)]
    (table := tmp_path / "t.csv").write_text(
        "time_ms,deadline_ms,weight\n" + "".join(f"{time},{span},1\n" for time, span in packets)
    )
    assert [(row[0], row[2]) for row in read_trace(table, link=link)] == expected
    rig, live = Rig(link=link), []
    rig.engine.on.admit.append(lambda p: live.append((p.arrival, p.expires - p.arrival)))
    for time, span in packets:
        rig.now = time * MILLISECOND
        rig.admit({"weight": 1, "deadline_ms": span})
    assert live == expected


def test_a_manual_clock_steps_along_the_link(link):
    rig = Rig(link=link, clock="manual")
    asyncio.run(rig.player.step(2))
    rig.admit({"weight": 1, "deadline_ms": 3, "id": "a"})
    assert rig.engine.run.index.describe("a")["deadline"] == 2


def test_a_trace_in_slots_needs_their_length(link, tmp_path):
    (table := tmp_path / "t.csv").write_text("arrival,weight,deadline\n3,1,2\n")
    assert read_trace(table, link=link, slot="2ms").arrivals == [4]
    with pytest.warns(match="give --slot"):
        assert read_trace(table, link=link).arrivals == [3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2.5\n", "line 2: '2.5' is not a whole"),
        ("5\n4\n", "line 2: time goes back"),
        ("0\n", "1 ms"),
    ],
)
def test_a_bad_link_trace(link, text, message):
    link.write_text(text)
    with pytest.raises(InputError, match=message):
        read_link(link)
