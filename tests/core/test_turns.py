"""A slot that is played in turns, or in fewer steps, ends as one that is played plainly."""

from random import Random

import pytest

from switchd import Port, create_scheduler
from switchd.core.link.bandwidth import MahimahiBandwidth, SteadyBandwidth
from switchd.core.link.kinds import ByteLink, SlotLink
from switchd.core.optimum.reference import reference_for
from switchd.core.pace import STEPS
from switchd.core.port.port import kernel_of
from switchd.core.queue import byte_plan
from switchd.version import is_compiled

STEADY = ByteLink(SteadyBandwidth(4_000_000), mtu=120)
TRACE = ByteLink(MahimahiBandwidth(sorted(Random(1).choices(range(1, 400), k=60))), mtu=120)


def watched(scheduler, link=None):
    port, events = Port(create_scheduler(scheduler), link=link, seed=3), []
    port.on_transmit = lambda packet, slot: events.append((packet.number, slot))
    port.on_drop = lambda packet, reason, slot: events.append((packet.number, slot, reason))
    return port, events


def heavy_run(scheduler, link, in_turns):
    """Returns what happened, and the number of packets that left in each turn."""
    (port, events), draw, turns = watched(scheduler, link), Random(2).randint, []
    kernel = kernel_of(port)
    kernel.pace.is_turn_over = (lambda: True) if in_turns else None

    def play(until):
        while port.slot < until or kernel.pace.is_mid_slot:
            before = len(events)
            kernel.run_until(min(until, port.slot + 1))
            turns.append(len(events) - before)
            assert port.received.packets == len(events) + port.pending_packets

    for number in range(1200):
        deadline = 130 if number % 2 else draw(1, 150)
        port.admit(draw(1, 9), deadline, size=draw(1, 200), urgent=number % 20 == 1)
    play(3)
    port.set_up(False)
    play(60)
    port.admit(5, 9, size=9)
    port.set_up(True)
    play(150)
    return events, turns


@pytest.mark.parametrize(
    ("scheduler", "link"),
    [
        ("mix-r", STEADY),
        ("fq-codel:limit=100", None),
        ("plan-m", None),
        ("plan-edf", STEADY),
        ("plan-edf", TRACE),
    ],
)
def test_turns_are_short_and_change_nothing(scheduler, link):
    events, turns = heavy_run(scheduler, link, in_turns=True)
    plain_events, plain_turns = heavy_run(scheduler, link, in_turns=False)
    assert events == plain_events and len(events) == 1201
    assert max(turns) <= 2 * STEPS < max(plain_turns)  # A turn may end one slot and begin the next.


@pytest.mark.parametrize("link", [None, STEADY])
def test_a_large_plan_catches_up_with_an_outage_in_turns(link):
    port, events = watched("plan-edf", link)
    for number in range(2000):
        port.admit(1 + number % 7, 2000, size=500)
    port.step()
    port.set_up(False)
    port.run_until(1500)
    port.admit(1, 9, size=9)
    port.set_up(True)
    kernel, turns = kernel_of(port), 0
    kernel.pace.is_turn_over = lambda: True
    while port.slot == 1500:
        kernel.run_until(1501)
        turns += 1
    assert turns > 50 and len(events) >= 2


@pytest.mark.skipif(is_compiled(), reason="a call within compiled code cannot be watched")
def test_a_backlog_that_can_no_longer_finish_is_not_planned_again_for_each_drop(monkeypatch):
    port, events = watched("plan-edf", STEADY)
    for _ in range(300):
        port.admit(1, 500, size=500)
    port.step()
    plans, whole = [], byte_plan.densest_that_fit
    monkeypatch.setattr(
        byte_plan, "densest_that_fit", lambda *given: plans.append(1) or whole(*given)
    )
    port.set_bandwidth(SteadyBandwidth(8000 * 0.9))
    port.run_until(5)
    assert len(events) == 300 and len(plans) == 1


@pytest.mark.parametrize("scheduler", ["mix-r", "fifo", "edf", "greedy", "codel", "plan-edf"])
@pytest.mark.parametrize("link", [STEADY, TRACE])
def test_the_pieces_of_a_lone_packet_are_skipped_and_the_run_stays_the_same(scheduler, link):
    def run(skips):
        (port, events), draw, picks = (
            watched(scheduler, ByteLink(link.bandwidth, mtu=7)),
            Random(4),
            [],
        )
        asked = port.scheduler.draw
        port.scheduler.draw = lambda *given: picks.append(1) or asked(*given)
        if not skips:
            kernel_of(port).watchers.on_pick = lambda: None
        for slot in range(0, 300, 30):
            port.run_until(slot)
            for _ in range(draw.choice([1, 1, 3])):
                port.admit(draw.randint(1, 9), draw.randint(1, 40), size=draw.randint(1, 3000))
        port.drain()
        return (events, port.wasted_bytes, kernel_of(port).picker.random.random()), len(picks)

    (result, picks), (plain_result, plain_picks) = run(skips=True), run(skips=False)
    assert result == plain_result and picks < 0.8 * plain_picks


@pytest.mark.parametrize("link", [SlotLink(), STEADY, ByteLink(SteadyBandwidth(4e8))])
def test_the_optimum_is_the_same_in_turns(link):
    def run(is_turn_over):
        optimum, draw, weights, turns = reference_for(link), Random(5).randint, [], 0
        optimum.pace.is_turn_over = is_turn_over
        for until in (2, 30, 45, 400):
            for number in range(500):
                expires = optimum.slot + (20 if number % 2 else draw(1, 90))
                optimum.add(expires, draw(1, 999), draw(1, 900))
            optimum.set_up(until != 45)
            while optimum.slot < until or optimum.pace.is_mid_slot:
                optimum.run_until(until)
                turns += 1
            weights.append(optimum.weight)
        return weights, turns

    (weights, turns), (plain_weights, plain_turns) = run(lambda: True), run(None)
    assert weights == plain_weights and turns > 5 * plain_turns
