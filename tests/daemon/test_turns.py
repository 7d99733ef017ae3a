"""Long work on a running clock. Time moves a little at each look, so turns end by themselves."""

import asyncio
import gc
import json
import sys
from collections import Counter
from random import Random

import pytest

from switchd.core.link.timetable import MILLISECOND
from switchd.core.port import overflow
from switchd.core.queue import buffer, tree
from switchd.daemon import garbage
from switchd.daemon.engine import control
from switchd.daemon.engine.envelope import Envelope
from switchd.daemon.observers.buffer_view import buffer_view
from switchd.daemon.observers.decision import decision_json
from switchd.daemon.observers.recorder import Recorder
from switchd.daemon.turns import PATIENCE, STRETCH
from switchd.lab.replay import replay
from switchd.protocol.errors import Refusal
from switchd.protocol.packets import read_in_stretches, read_offers
from switchd.version import is_compiled
from tests.daemon.rig import Rig
from tests.servers import assert_books_balance

COUNT = 5000


def ticking(**settings):
    return Rig(tick=STRETCH * MILLISECOND // 200, **settings)


def batch(last=(), lines=False, **fields):
    packets = [{"weight": 1 + n % 9, "deadline": 10**6 + n, **fields} for n in range(COUNT)]
    packets[-1] |= dict(last)
    return ("\n".join(map(json.dumps, packets)) if lines else json.dumps(packets)).encode()


def beside(work, meanwhile):
    """The result of `work`, with `meanwhile` called in each pause that it makes."""

    async def both():
        task = asyncio.create_task(work)
        while not await asyncio.sleep(0) and not task.done():
            meanwhile()
        return task.result()

    return asyncio.run(both())


@pytest.mark.parametrize("lines", [False, True])
def test_slots_are_played_and_others_admitted_between_the_turns_of_a_batch(lines):
    rig, others = ticking(), []
    receipt = beside(
        rig.inlet.admit_json(batch({"deadline": 0}, lines)),
        lambda: others.extend(rig.admit({"weight": 1, "deadline": 0}).ids),
    )
    arrivals = [rig.engine.run.index.describe(id)["arrival"] for id in receipt.ids]
    assert arrivals == sorted(arrivals) and receipt.slot == arrivals[0] < arrivals[-1]
    assert rig.sent and len(others) > 2 and receipt.dropped == 1
    assert len({*receipt.ids, *others}) == COUNT + len(others) == rig.engine.port.received.packets


@pytest.mark.parametrize(
    ("body", "settings", "words"),
    [
        (batch({"weight": -1}, lines=True), {}, "item 4999: weight"),
        (batch({"deadline": 1.5}), {}, "item 4999: deadline"),
        (batch({"id": "taken"}), {}, "item 4999: id 'taken' is still pending"),
        (batch({"size": None}, size=1), {"bandwidth": "1bit"}, "item 4999: this link counts bytes"),
        (batch(payload=10), {"buffer_bytes": 2 * COUNT - 1}, "no room for 10,000 bytes"),
    ],
    ids=["weight", "deadline", "id", "size", "room"],
)
def test_a_fault_in_the_last_packet_admits_none(body, settings, words):
    rig = ticking(**settings)
    rig.change(up=False)
    rig.admit({"weight": 1, "deadline": 10**6, "id": "taken", "size": 1})
    with pytest.raises(Refusal, match=words):
        asyncio.run(rig.inlet.admit_json(body))
    index = rig.engine.run.index
    assert (rig.engine.port.received.packets, index.reserved, index.reserved_bytes) == (1, set(), 0)


def test_nothing_can_take_the_ids_or_the_room_of_a_batch_under_way():
    rig, refused = ticking(buffer_bytes=2 * COUNT), []
    rig.change(up=False)

    def compete():
        for packet in ({"id": "last"}, {"payload": 1}) if rig.engine.port.received.packets else ():
            with pytest.raises(Refusal) as error:
                rig.admit({"weight": 1, "deadline": 9} | packet)
            refused.append(error.value.field)

    beside(rig.inlet.admit_json(batch({"id": "last"}, payload=10)), compete)
    assert set(refused) == {"id", "payload"} and rig.engine.port.pending.packets == COUNT


@pytest.mark.skipif(is_compiled(), reason="a call within compiled code cannot be watched")
def test_the_first_overflow_of_a_batch_finds_little_left_to_search(monkeypatch):
    monkeypatch.setattr(tree, "LEAF_SIZE", 4)
    searched, of_leaf, counts = [], buffer.LIGHTEST.of_leaf, []
    monkeypatch.setattr(buffer.LIGHTEST, "of_leaf", lambda x: searched.append(x) or of_leaf(x))
    monkeypatch.setattr(buffer.LIGHTEST, "join", lambda *two: of_leaf(two))  # Those are no leaves.
    lightest = overflow._lightest_below

    def counting(*arguments):
        searched.clear()
        packet = lightest(*arguments)
        counts.append(len(searched))
        return packet

    monkeypatch.setattr(overflow, "_lightest_below", counting)
    deadlines = Random(1).sample(range(10**6, 10**7), COUNT)
    body = json.dumps([{"weight": 1, "deadline": deadline} for deadline in deadlines])
    rig = ticking(capacity=4000)
    receipt = asyncio.run(rig.inlet.admit_json(body.encode()))
    assert len(counts) == receipt.dropped > 500
    assert max(counts) < 100  # Of about 1,500 leaves.


def test_on_a_manual_clock_a_batch_arrives_in_one_slot():
    rig = ticking(clock="manual")
    receipt = beside(rig.inlet.admit_json(batch()), pytest.fail)
    assert {rig.engine.run.index.describe(id)["arrival"] for id in receipt.ids} == {0}


@pytest.mark.parametrize("link", [{}, {"bandwidth": "800kbit", "size": 150, "mtu": 100}])
def test_a_full_buffer_changes_scheduler_and_is_reset_in_turns_and_that_replays(tmp_path, link):
    rig = ticking(shadow=["fifo"], scheduler="wrr", **link)
    recorder = Recorder(rig.engine)
    recorder.write_to((tmp_path / "run").open("wb", buffering=0))
    asyncio.run(rig.inlet.admit_json(batch()))
    for work in (
        control.change(rig.player, scheduler="plan-edf"),
        control.reset(rig.player),
    ):
        before = len(rig.sent)
        beside(work, lambda: rig.engine.port.slot % 3 or rig.admit({"weight": 5, "deadline": 3}))
        assert len(rig.sent) > before + 5
        rig.sleep(50 * MILLISECOND)
        assert type(rig.engine.port.scheduler).__name__ == "PlanEdf"
        assert_books_balance(status := rig.monitor.status())
        assert status["scheduler_error"] is None
    rig.engine.run.shut_down()
    recorder.close()
    assert (tmp_path / "run").read_text().count('"handover"') > 10
    assert replay(tmp_path / "run", allow_files=False)["mismatch"] is None


def test_cycles_are_collected_once_they_add_up_but_a_full_buffer_is_not_walked(monkeypatch):
    monkeypatch.setattr(garbage, "YOUNG_SECONDS", 0)
    monkeypatch.setattr(sys, "getallocatedblocks", lambda: blocks)
    for name in ("freeze", "set_threshold"):
        monkeypatch.setattr(gc, name, lambda *_: None)
    monkeypatch.setattr(gc, "collect", lambda generation=2: collected.append(generation))
    rig, blocks, collected = Rig(clock="manual"), 10_000, []

    async def full_collections(added):
        nonlocal blocks
        blocks += added
        for _ in range(3 * garbage.CHECKS_APART):
            await asyncio.sleep(0)
        return collected.count(2)

    async def run():
        task = asyncio.create_task(garbage.collect_garbage(rig.player))
        counts = [await full_collections(0)]
        await rig.inlet.admit_json(batch())
        counts += [await full_collections(10 * COUNT), await full_collections(100 * COUNT)]
        task.cancel()
        return counts

    assert asyncio.run(run()) == [0, 0, 1] and 1 in collected


@pytest.mark.parametrize(
    "fault",
    ['{"weight": -1, "deadline": 1}', '{"wieght": 1}', "7", '{"weight": NaN}', '{"deadline": 1}'],
)
def test_a_fault_is_told_in_the_same_words_whether_read_at_once_or_in_stretches(fault):
    body, errors = b'[{"weight": 1, "deadline": 1}, %b]' % fault.encode(), []
    for read in (read_offers, lambda body: list(read_in_stretches(body, 1))):
        with pytest.raises(Refusal, match="item 1") as error:
            read(body)
        errors.append(error.value.as_dict())
    assert errors[0] == errors[1]


def test_a_heavy_slot_is_played_in_turns_and_what_comes_meanwhile_replays(tmp_path):
    rig, seen = ticking(shadow=["fifo"], back_bandwidth="same"), []
    recorder = Recorder(rig.engine)
    recorder.write_to((tmp_path / "run").open("wb", buffering=0))
    for slot in (100, 200):
        rig.change(paused=True)
        rig.admit([{"weight": 1, "deadline": slot - rig.player.slot}] * COUNT)
        rig.change(paused=False)
        rig.now += 100 * MILLISECOND
        while not rig.player.is_mid_slot:
            rig.player.turns.play_overdue()
        assert_books_balance(rig.monitor.status())
        if slot == 100:  # One sender can wait, and one cannot.
            admission = rig.inlet.admit_json(b'{"weight": 1, "deadline": 1}')
            receipt = beside(admission, lambda: seen.append(rig.engine.port.pending_packets))
        else:
            receipt = rig.admit({"weight": 1, "deadline": 1})
        assert receipt.slot >= slot and not rig.player.is_mid_slot
        assert [port.pending_packets for port in rig.engine.run.ports] == [1, 1]
    assert len(set(seen)) > 3
    rig.player.shut_down()
    recorder.close()
    assert replay(tmp_path / "run", allow_files=False)["mismatch"] is None


def test_a_port_that_cannot_keep_up_still_answers_and_shuts_down():
    rig = ticking(bandwidth="1000Gbit", scheduler="wrr", mtu=10**6)
    rig.admit({"weight": 1, "deadline": 10**6, "size": 10**12})
    rig.now += 5000 * MILLISECOND
    asyncio.run(rig.player.turns.caught_up(PATIENCE))
    rig.player.set_paused(True)
    assert rig.player.clock.slot() == rig.player.slot
    rig.player.set_paused(False)
    rig.now += 5000 * MILLISECOND
    rig.player.closing = True
    asyncio.run(rig.player.turns.caught_up())
    asyncio.run(rig.player.shut_down_in_turns())
    assert 0 < rig.player.slot < 200 and rig.engine.port.dropped["shutdown"].packets == 1


def test_a_full_buffer_is_shut_down_in_turns_and_nothing_is_sent_meanwhile():
    rig = ticking()
    asyncio.run(rig.inlet.admit_json(batch()))
    port, seen = rig.engine.port, []
    pending = port.pending_packets
    beside(rig.player.shut_down_in_turns(), lambda: seen.append(rig.sleep(MILLISECOND)))
    assert port.dropped["shutdown"].packets == pending and len(seen) > 10


def test_a_long_decision_is_written_in_turns_and_is_that_of_one_moment():
    rig = ticking()
    rig.admit([{"weight": 10**6 + n, "deadline": 10**6 + n} for n in range(2000)])
    odds, port = rig.engine.port.decision(), rig.engine.port
    answer = json.loads(beside(decision_json(port, rig.player.turns), lambda: None))
    assert {x["id"]: x["probability"] for x in answer["choices"]} == {
        packet.id: probability for packet, probability in odds.items()
    }
    assert len(odds) == 2000 > port.pending_packets and answer["slot"] < port.slot


@pytest.mark.parametrize("is_followed", [False, True])
def test_a_newcomer_evicts_thousands_in_turns_and_that_replays(tmp_path, is_followed):
    rig = Rig(tick=MILLISECOND, rate=0.001, buffer_bytes=3000, shadow=["wrr"])
    recorder = Recorder(rig.engine)
    recorder.write_to((tmp_path / "run").open("wb", buffering=0))

    def offer(weight, size):
        packet = {"weight": weight, "deadline": 9, "payload": "x" * (size - 2)}
        return rig.inlet.admit(read_offers(json.dumps(packet).encode()), evicts=True)

    rig.admit([{"weight": 1 + n % 3, "deadline": 9, "payload": 1} for n in range(3000)])
    assert offer(3, 2001).dropped == 1 and not rig.player.is_mid_slot
    assert offer(3, 1500).dropped == 0 and not rig.player.turns.play_overdue()
    assert 1501 < rig.engine.port.pending_packets < 3001
    if is_followed:
        assert offer(1, 2).dropped == 1
    asyncio.run(rig.player.turns.caught_up())
    for port in rig.engine.run.ports:
        assert Counter(packet.weight for packet in port.buffer) == {2: 500, 3: 1001}
    rig.player.shut_down()
    recorder.close()
    assert replay(tmp_path / "run", allow_files=False)["mismatch"] is None


@pytest.mark.parametrize("scheduler", ["greedy", "mix-r"])
def test_a_decision_passes_over_the_packet_on_the_link_of_an_ordered_stream(scheduler):
    rig = Rig(bandwidth="8kbit", scheduler=scheduler)
    first, second, _ = (
        rig.inlet.offer(Envelope(0, in_order=True), weight, "f", 10, deadline=99, stream="s")
        for weight in (1, 2, 30)
    )
    rig.sleep(MILLISECOND)
    assert rig.engine.port.sending is first
    answer = json.loads(asyncio.run(decision_json(rig.engine.port, rig.player.turns)))
    for choices in answer["choices"], buffer_view(rig.engine.run)["choices"]:
        assert {x["id"]: x["probability"] for x in choices} == {second.id: pytest.approx(1)}
