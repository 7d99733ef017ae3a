from collections import Counter
from itertools import groupby
from random import Random

import pytest

from switchd.core.link import effects
from switchd.core.link.effects import flip_bit
from switchd.core.link.wire import Wire
from switchd.core.link.wire_driver import WireDriver

EVERY_EFFECT = {"loss_burst": 3, "duplicate": 0.1, "reorder": 0.1, "corrupt": 0.1}


def crossings(count=5000, gap=3, **wire):
    wire = Wire(**wire)
    return [wire.cross(n * gap) for n in range(count)]


def test_the_wire_delays_within_its_jitter_loses_its_share_and_keeps_order():
    def arrivals(seed, gap):
        wire = Wire(100, 40, 0.1, seed)
        return [(wire.cross(n * gap).arrival, n * gap) for n in range(5000)]

    delays = [arrival - sent for arrival, sent in arrivals(1, 1000) if arrival is not None]
    assert (min(delays), max(delays), len(delays)) == (60, 140, pytest.approx(4500, abs=80))
    close = [arrival for arrival, _ in arrivals(1, 3) if arrival is not None]
    assert close == sorted(close)
    assert arrivals(1, 3) == arrivals(1, 3) != arrivals(2, 3)


def test_the_wire_is_bounded_and_settles_every_packet_once():
    random, settled = Random(0), []
    wire = Wire(50, 20, 0.2, max_packets=20, max_bytes=1000, effects=EVERY_EFFECT)
    driver = WireDriver(wire, lambda slot: slot, lambda n, cause, _: settled.append((n, cause)))
    for now in range(2000):
        driver.hand_over(now)
        driver.send(now, random.choice((1, 10, 200)), now)
        assert len(wire) <= 20 and wire.bytes <= 1000 and (not wire or wire.next_due > now)
    driver.shut_down()
    assert sorted(n for n, _ in settled) == list(range(2000))
    assert {cause for _, cause in settled} == {None, "loss", "wire_full", "corrupt", "shutdown"}
    assert (wire.bytes, wire.next_due) == (0, None)


@pytest.mark.parametrize(("loss", "burst", "run"), [(0.05, 4, 4), (0.3, 1, 1), (0.8, 2, 4)])
def test_bursts_have_their_mean_length_and_the_loss_keeps_its_share(loss, burst, run):
    lost = [c.lost_pieces for c in crossings(40_000, loss=loss, effects={"loss_burst": burst})]
    runs = sum(is_lost for is_lost, _ in groupby(lost))
    assert sum(lost) / len(lost) == pytest.approx(loss, rel=0.1)
    assert sum(lost) / runs == pytest.approx(run, rel=0.1)


def test_each_effect_has_its_share_and_leaves_the_draws_of_loss_and_jitter_alone():
    shares = {"duplicate": 0.1, "reorder": 0.2, "corrupt": 0.05}
    plain = crossings(delay=100, jitter=40, loss=0.1, gap=1000)
    altered = crossings(delay=100, jitter=40, loss=0.1, gap=1000, effects=shares)
    assert [c.arrival for c in altered] == [c.arrival for c in plain]  # None is there to overtake.
    arrived = [c for c in altered if c.arrival is not None]
    drawn = Counter()
    for c in arrived:
        drawn.update(duplicate=c.copies, reorder=c.early, corrupt=c.damage is not None)
    assert {name: n / len(arrived) for name, n in drawn.items()} == pytest.approx(shares, rel=0.2)


def test_a_packet_counts_as_reordered_just_if_it_overtakes():
    wire, random, now, latest, overtakers = Wire(100, effects={"reorder": 0.3}), Random(0), 0, 0, 0
    for _ in range(2000):
        arrival = wire.cross(now := now + random.randrange(200)).arrival
        overtakers, latest = overtakers + (arrival < latest), max(latest, arrival)
    assert 0 < wire.reordered == overtakers < 500


def test_a_sequenced_packet_is_neither_reordered_nor_duplicated():
    wire = Wire(100, effects={"duplicate": 1, "reorder": 1})
    sent = [wire.cross(n, sequenced=True) for n in range(10)]
    assert [(c.arrival, c.copies) for c in sent] == [(n + 100, 0) for n in range(10)]


def test_each_piece_is_lost_on_its_own():
    wire = Wire(loss=0.05)
    sent = [wire.cross(0, pieces=34) for _ in range(2000)]
    assert sum(c.is_intact for c in sent) / 2000 == pytest.approx(0.95**34, abs=0.03)
    assert sum(c.lost_pieces for c in sent) == Wire(loss=0.05).cross(0, 34 * 2000).lost_pieces


@pytest.mark.parametrize("setting", [{"loss": 1e-9}, {"effects": {"corrupt": 1e-9}}])
def test_a_huge_packet_takes_few_draws_and_has_the_same_chance(setting, monkeypatch):
    monkeypatch.setattr(effects, "MOST_DRAWS", 5)
    wire = Wire(**setting)
    intact = sum(wire.cross(0, pieces=10**9).is_intact for _ in range(2000))
    assert intact / 2000 == pytest.approx(0.368, abs=0.03)


def test_damage_is_one_bit_and_never_the_ip_version():
    flipped = {int.from_bytes(flip_bit(bytes(3), n / 100)) for n in range(100)}
    assert flipped == {1 << bit for bit in range(20)}
    assert flip_bit(b"", 0.5) == b""
