"""What the literal model of the byte link does not reach."""

from collections import Counter, deque
from random import Random

import pytest

from switchd import InputError, Port, Scheduler, SchedulerError, create_scheduler
from switchd.core.link.bandwidth import SteadyBandwidth
from switchd.core.link.kinds import ByteLink
from switchd.core.optimum.reference import Bound
from switchd.core.port.failure import BYTE_SCHEDULERS
from switchd.core.scheduler import Drop
from switchd.schedulers.registry import BUILT_IN
from tests.core.test_literal_link import assert_balanced
from tests.support import left_in_cycles, port_with


def link(rate=8000, **options):
    """One byte a slot, unless told otherwise."""
    return ByteLink(SteadyBandwidth(rate), **options)


def sent_by(port):
    sent = []
    port.on_transmit = lambda packet, slot: sent.append((slot, packet.number))
    return sent


@pytest.mark.parametrize(
    ("mtu", "name", "gain"),
    [
        *((1500, name, 20) for name in ("fifo", "edf", "greedy")),
        *((100, "fifo", 20), (100, "edf", 11), (100, "greedy", 30)),
    ],
)
def test_the_worked_example(mtu, name, gain):
    port, bound = port_with([], name, link=link(mtu=mtu)), Bound(link(mtu=mtu))
    for arrival, *numbers, size in (0, 20, 2500, 2000), (100, 10, 500, 100), (150, 1, 1000, 500):
        port.run_until(arrival)
        bound.run_until(arrival)
        bound.admit(port.admit(*numbers, size=size))
    port.drain()
    bound.run_until(3000)
    assert (port.transmitted.weight, bound.weight) == (gain, pytest.approx(30.8))


@pytest.mark.parametrize("size", [None, 0, -1, 1.5, "9", True, 10**13, float("nan")])
def test_a_packet_without_a_good_size_is_not_received(size):
    port = port_with([], link=link())
    with pytest.raises(InputError, match="size"):
        port.admit(1, 9, size=size)
    assert port.received.as_dict() == {"packets": 0, "weight": 0, "bytes": 0}


@pytest.mark.parametrize("options", [{"mtu": 0}, {"overhead": -1}, {"slot": 0}, {"slot": 0.001}])
def test_a_bad_link_is_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        link(**options)


def test_a_size_on_a_slot_link_is_carried_and_changes_nothing():
    port = port_with([])
    packet = port.admit(4, 1, size=900, stream="s")
    assert (packet.size, packet.stream, packet.remaining, packet.density) == (900, "s", 1, 4)
    assert port.step() is packet
    assert port.transmitted.as_dict() == {"packets": 1, "weight": 4}


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_schedulers_that_are_named_as_working_are_those_that_do(name):
    port = port_with([], link=link())
    if name in BYTE_SCHEDULERS:
        port.set_scheduler(create_scheduler(name))
    else:
        with pytest.raises(InputError, match=r"one slot.*fifo, edf"):
            port.set_scheduler(create_scheduler(name))
    packet = port.admit(1, 9, size=1)
    assert port.step() is packet


@pytest.mark.parametrize("name", ["edf", "greedy", "mix-r", "plan-edf"])
@pytest.mark.parametrize("per_kb", [0.1, 1, 3, 8, 1e-7])
def test_packets_weighed_by_the_kilobyte_keep_their_order(name, per_kb):
    port = port_with([], name, link=link(10**7, mtu=1540, overhead=40))
    sent = sent_by(port)
    for size in Random(1).sample(range(1, 1501), 300):
        port.admit(per_kb * (size + 40) / 1000, 10**4, size=size)
    port.drain()
    assert [number for _, number in sent] == list(range(1, 301))


@pytest.mark.parametrize("name", sorted(BUILT_IN.keys() & BYTE_SCHEDULERS))
def test_a_run_is_the_same_slot_by_slot_and_looked_at_as_in_leaps(name):
    def run(watched):
        random = Random(3)
        port = port_with([], "fifo", link=link(200_000, mtu=60), capacity=150)
        sent = sent_by(port)
        for turn in range(60):
            if turn == 5:
                port.set_scheduler(create_scheduler(name))
            port.set_up(random.random() < 0.9)
            for _ in range(random.randrange(25)):
                numbers = random.randint(1, 50), random.randint(1, 400), random.choice("abc")
                packet = port.admit(*numbers, size=random.randint(1, 200), in_order=turn % 9 == 0)
            if turn % 4 == 0 and port.is_pending(packet := port.sending or packet):
                port.withdraw(packet)
            until = port.slot + random.randint(1, 20)
            while watched and port.slot < until:
                if port.slot % 3 == 0:
                    port.decision()
                port.step()
            port.run_until(until)
            assert_balanced(port)
        port.drain()
        return sent, port.dropped, port.wasted_bytes

    assert run(watched=True) == run(watched=False)


@pytest.mark.parametrize("how", ["0 bit/s", "down", "slot link down"])
def test_a_dead_link_drains_at_once_and_deadlines_run(how):
    port = port_with([], link=None if "slot" in how else link(0 if "bit" in how else 8000))
    port.set_up("down" not in how)
    port.admit(1, 10**15, size=5)
    assert (port.step(), port.next_event()) == (None, 10**15 - 1)
    port.drain()
    assert (port.slot, port.dropped["expired"].packets, port.offered_bytes) == (10**15, 1, 0)


def test_the_work_does_not_grow_with_the_bytes():
    port = port_with([], link=link(mtu=10**12))
    sent = sent_by(port)
    port.admit(1, 10**15, size=10**12)
    port.drain()
    assert sent == [(10**12 - 1, 1)]


def test_shutting_down_wastes_what_was_sent_and_can_go_in_turns():
    port = port_with([], "fifo", link=link(mtu=10))
    first, *_ = [port.admit(1, 999, size=100) for _ in range(4)]
    port.run_until(25)
    assert (port.sending, port.pending_packets, len(port.buffer)) == (first, 4, 3)
    port.shut_down(most=2)
    assert (port.wasted_bytes, port.pending.bytes, port.is_pending(first)) == (25, 200, False)
    port.shut_down()
    assert port.dropped["shutdown"].bytes == 400


def test_a_packet_of_another_port_cannot_be_withdrawn():
    ports = [port_with([], link=link(mtu=10)) for _ in range(2)]
    _, stranger = [port.admit(1, 999, size=100) for port in ports]
    ports[0].run_until(15)
    with pytest.raises(InputError, match="not pending"):
        ports[0].withdraw(stranger)


def test_a_watcher_changes_the_link_from_the_next_slot():
    def run(change):
        port = port_with([], "fifo", link=link(16_000))
        for _ in range(8):
            port.admit(1, 50, size=1)
        port.on_transmit = lambda packet, slot: packet.number == 3 and change(port)
        port.run_until(5)
        return port.transmitted.packets, port.offered_bytes

    assert run(lambda port: port.set_up(False)) == (4, 4)
    assert run(lambda port: port.set_bandwidth(SteadyBandwidth(8000))) == (7, 7)


def test_a_packet_that_a_watcher_admits_expires_in_time():
    port, dropped = port_with([], "fifo", link=link()), []
    port.admit(1, 99, size=5), port.admit(1, 99, size=50)
    port.on_transmit = lambda packet, slot: packet.number == 1 and port.admit(1, 3, size=1)
    port.on_drop = lambda packet, reason, slot: dropped.append(slot)
    port.run_until(90)
    assert dropped == [6]


def test_a_plug_in_that_knows_nothing_of_bytes_works_on_them():
    class Halves(Scheduler):
        def __init__(self):
            self.known = set()

        def choose(self, buffer):
            assert self.known == set(buffer)
            return buffer.earliest_at_least(buffer.heaviest().weight / 2)

        def admitted(self, packet):
            self.known.add(packet)

        def decided(self, buffer, packet):
            self.known.remove(packet)

        def dropped(self, packet):
            self.known.remove(packet)

    port, random = Port(Halves(), link=link(80_000, mtu=7)), Random(1)
    for _ in range(300):
        port.admit(random.randint(1, 99), random.randint(1, 400), size=random.randint(1, 60))
    heavy = [packet for packet in port.buffer if packet.weight >= 97]
    assert port.buffer.earliest_at_least(97) is heavy[0]
    assert port.buffer.earliest_at_least(100) is None
    assert port.buffer.earliest_as_dense(9) is next(p for p in port.buffer if p.density >= 9)
    port.drain()
    assert port.transmitted.packets > 50
    assert not port.scheduler.known


def test_none_idles_to_the_next_slot_but_not_for_ever(monkeypatch):
    class Patient(Scheduler):
        def choose(self, buffer):
            return buffer.earliest() if buffer.slot in (3, 4) else None

    monkeypatch.setattr("switchd.core.port.picker.MAX_IDLE_SLOTS", 50)
    port = Port(Patient(), link=link(80_000))
    sent = sent_by(port)
    for _ in range(3):
        port.admit(1, 10**9, size=15)
    with pytest.raises(SchedulerError, match="slot 56: it has sent nothing"):
        port.drain()
    assert sent == [(4, 1), (5, 2)]


@pytest.mark.parametrize("kind", [None, link()], ids=["slots", "bytes"])
def test_a_scheduler_can_drop_and_then_picks_again(kind):
    class Picky(Scheduler):
        drops, heard = True, deque()

        def choose(self, buffer):
            packet = buffer.oldest()
            return packet if packet.weight > 2 else Drop(packet)

        def dropped(self, packet):
            self.heard.append(packet.weight)

    port = Port(Picky(), link=kind)
    assert port.dropped["aqm"].packets == 0
    *_, last = [port.admit(weight, 9, size=1) for weight in (1, 2, 3)]
    assert port.decision() == {None: 1}
    assert (port.step(), port.dropped["aqm"].weight, list(Picky.heard)) == (last, 3, [1, 2])


def test_extra_drop_reasons_are_listed_only_once_they_can_occur():
    port = port_with([(1, 5)])
    assert {"aqm", "superseded"}.isdisjoint(port.dropped)
    port.withdraw(port.admit(2, 5, "other flow"), "superseded")
    assert [page.dropped["superseded"].weight for page in port.flows.values()] == [0, 2]
    with pytest.raises(InputError, match="drop reason"):
        port.list_drop_reason("lost")


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_stream_keeps_its_order_on_a_slot_link(name):
    port, random, sent = port_with([], name), Random(1), []
    port.on_transmit = lambda packet, slot: sent.append(packet)
    for _ in range(60):
        for stream in random.choices("abc", k=2):
            numbers = random.randint(1, 50), random.randint(1, 9), stream
            port.admit(*numbers, stream=stream, in_order=True)
        port.step()
    port.drain()
    for stream in "abc":
        numbers = [packet.number for packet in sent if packet.stream == stream]
        assert len(numbers) > 5
        assert numbers == sorted(numbers)


@pytest.mark.parametrize("mtu", [64, 1500])
def test_round_robin_shares_bytes_by_weight_per_byte_whatever_the_sizes(mtu):
    port, random = port_with([], "wrr", link=link(800_000, mtu=mtu)), Random(1)
    for flow, per_byte, sizes in ("a", 1, (40, 90)), ("b", 1, (900, 1500)), ("c", 2, (40, 1500)):
        while port.flows[flow].received.bytes < 150_000:
            size = random.randint(*sizes)
            port.admit(per_byte * size, random.randint(500, 20_000), flow, size=size)
    port.run_until(2000)
    sent = Counter({flow: page.transmitted.bytes for flow, page in port.flows.items()})
    assert sent == pytest.approx({"a": 50_000, "b": 50_000, "c": 100_000}, rel=0.05)


def test_an_earlier_bandwidth_is_freed_without_the_garbage_collector():
    port = Port(create_scheduler("plan-edf"), link=link())

    def change_often():
        for rate in range(8000, 8010):
            port.admit(1, 1000, size=100)
            port.run_until(port.slot + 10)
            port.set_bandwidth(SteadyBandwidth(rate))

    assert "_SteadySupply" not in left_in_cycles(change_often)
