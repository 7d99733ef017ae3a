"""`urgent`, `newest_first` and `every`: what the port decides without its scheduler."""

import copy
from random import Random

import pytest

from switchd import InputError, Scheduler, Trace, compare, create_scheduler
from switchd.core.link.bandwidth import SteadyBandwidth
from switchd.core.link.kinds import ByteLink
from switchd.core.port.port import Port, kernel_of
from switchd.schedulers.registry import BUILT_IN
from tests.support import port_with

THIN = ByteLink(SteadyBandwidth(15_000))
TINY = ByteLink(SteadyBandwidth(32_000), mtu=4)  # Four bytes in each slot.


def watched(port):
    sent = []
    port.on_transmit = lambda packet, slot: sent.append((packet.id, slot))
    return sent


def drops(port):
    return {reason: tally.packets for reason, tally in port.dropped.items() if tally.packets}


class Keeper(Scheduler):
    """Fails unless what it has been told is just what is in the buffer."""

    def __init__(self):
        self.known = set()

    def admitted(self, packet):
        assert not packet.urgent and packet not in self.known
        self.known.add(packet)

    def dropped(self, packet):
        self.known.remove(packet)

    def decided(self, buffer, packet):
        self.known.remove(packet)

    def choose(self, buffer):
        assert self.known == set(buffer)
        return buffer.lightest()


class Idler(Scheduler):
    def choose(self, buffer):
        return None


@pytest.mark.parametrize("name", ["mix-r", "greedy", "triage", "fifo", "fq-codel"])
def test_small_readings_do_not_starve_a_large_alarm(name):
    port = port_with([], name, link=THIN)
    sent = watched(port)
    for reading in range(240):
        port.run_until(reading * 1000 // 60)
        port.admit(5, 60_000, size=41)
        if reading == 120:
            port.admit(100, 60_000, id="alarm", size=1000, urgent=True)
    assert dict(sent)["alarm"] - 2000 <= (1000 + 41) * 8 / 15 + 1


def test_it_goes_between_pieces_and_past_a_scheduler_that_idles():
    port = port_with([], "fifo", link=TINY)
    sent = watched(port)
    port.admit(1000, 100, id="photo", size=40)
    port.run_until(2)
    alarm = port.admit(1, 100, id="alarm", size=8, urgent=True)
    assert kernel_of(port).backlog.has_urgent() and port.decision() == {alarm: 1}
    assert port.pending.packets == 2 and port.pending.weight == 1001
    port.drain()
    assert sent == [("alarm", 3), ("photo", 11)] and not kernel_of(port).backlog.has_urgent()
    port = Port(Idler())
    port.admit(9, 5)
    alarm = port.admit(1, 5, urgent=True)
    assert port.step() is alarm


def test_among_urgent_ones_the_heaviest_goes_first_and_streams_keep_their_order():
    port = Port(Keeper(), link=TINY)
    sent = watched(port)
    port.admit(1, 99, id="other", size=4)
    port.admit(1, 99, id="before", size=4, stream="s", in_order=True)
    port.admit(2, 50, id="light", size=1, urgent=True)
    port.admit(9, 99, id="heavy", size=12, stream="s", in_order=True, urgent=True)
    port.admit(2, 20, id="later", size=1, urgent=True)
    port.drain()
    assert [id for id, _ in sent] == ["before", "heavy", "light", "later", "other"]


@pytest.mark.parametrize("limit", ["capacity", "buffer_bytes"])
def test_a_full_buffer_gives_up_ordinary_packets_first(limit):
    port, lost = port_with([], "fifo", link=ByteLink(SteadyBandwidth(8000))), []
    setattr(port, limit, 2 if limit == "capacity" else 200)
    port.on_drop = lambda packet, reason, slot: lost.append(packet.id)

    def admit(id, weight, **options):
        port.admit(weight, 9999, id=id, size=100, held=100, **options)

    admit("on the link", 1000)
    port.step()
    admit("waiting", 2000)
    admit("first", 1, urgent=True)
    admit("second", 2, urgent=True)
    admit("precious", 10**9)
    admit("third", 3, urgent=True)
    admit("equal", 2, urgent=True)
    assert lost == ["waiting", "on the link", "precious", "first", "equal"]


def test_newest_first_finishes_what_has_begun():
    port = port_with([], "fifo", link=TINY)
    sent = watched(port)
    for id in "abc":
        port.admit(1, 99, id=id, size=8, stream="s", newest_first=True)
    port.step()
    port.admit(1, 99, id="d", size=8, stream="s", newest_first=True)
    port.drain()
    assert [id for id, _ in sent] == list("cdba")
    with pytest.raises(InputError, match="newest_first and in_order"):
        port.admit(1, 9, size=1, in_order=True, newest_first=True)


@pytest.mark.parametrize("limit", ["capacity", "buffer_bytes"])
def test_a_full_backlog_does_not_keep_out_what_is_fresh(limit):
    port = Port(Keeper())
    setattr(port, limit, 3)
    sent = watched(port)
    for id in range(10):
        port.admit(1, 99, id=id, stream="s", newest_first=True, held=1)
    port.drain()
    assert [id for id, _ in sent] == [9, 8, 7] and drops(port) == {"overflow": 7}


def test_every_lets_the_first_through_and_then_the_latest_of_each_interval():
    port = Port(Keeper())
    sent = watched(port)
    for slot in [*range(25), 100]:
        port.run_until(slot)
        port.admit(1, 99, id=slot, stream="t", in_order=True, every=("t", 10))
    assert port.next_event() == 100
    port.drain()
    assert sent == [(0, 0), (9, 10), (19, 20), (24, 30), (100, 100)]
    assert drops(port) == {"superseded": 21}
    with pytest.raises(InputError, match="every is a key"):
        port.admit(1, 9, every=5)


@pytest.mark.parametrize(("replaces", "kept"), [(False, [0, 9, 19, 24]), (True, [24])])
def test_after_an_outage_every_leaves_one_for_each_interval(replaces, kept):
    port = Port(Keeper())
    sent = watched(port)
    port.set_up(False)
    for slot in range(25):
        port.run_until(slot)
        port.admit(1, 99, id=slot, stream="t", in_order=True, replaces=replaces, every=("t", 10))
    port.set_up(True)
    port.drain()
    assert [id for id, _ in sent] == kept


def test_a_held_packet_is_not_overtaken_when_its_stream_is_no_longer_thinned():
    port = Port(Keeper())
    sent = watched(port)
    for id, every in enumerate([("t", 50), ("t", 50), None]):
        port.admit(3 - id, 99, id=id, stream="t", in_order=True, every=every)
    copy.deepcopy(port).drain()
    assert sent == [(0, 0), (1, 1), (2, 2)]


def cases():
    for name in ["keeper", *BUILT_IN]:
        yield name, None
        if name == "keeper" or create_scheduler(name).on_bytes:
            yield name, TINY


@pytest.mark.parametrize(("name", "link"), list(cases()))
def test_any_mixture_is_strict_ordered_and_accounted_for(name, link):
    random = Random(name)
    port = Port(Keeper() if name == "keeper" else create_scheduler(name), link=link, capacity=12)
    port.buffer_bytes, last, admitted, ready = 60, {}, [], []

    def transmitted(packet, slot):
        assert packet.urgent or not any(map(port.is_pending, ready))
        if packet.stream in range(4):
            assert packet.number > last.get(packet.stream, 0)
            last[packet.stream] = packet.number

    port.on_transmit = transmitted
    for _ in range(3000 if name == "keeper" else 200):
        stream, urgent = random.randrange(6), random.random() < 0.15
        every = (stream, 5) if random.random() < 0.3 else None
        order = {"newest_first": stream == 4, "in_order": stream < 4, "replaces": stream < 2}
        packet = port.admit(
            random.randint(1, 9), random.randint(0, 30), size=4 * random.randint(1, 3),
            stream=stream, held=random.randrange(12), urgent=urgent, every=every, **order,
        )  # fmt: skip
        admitted.append(packet)
        ready[:] = filter(port.is_pending, [*ready, packet] if urgent and not every else ready)
        if random.random() < 0.05 and port.is_pending(victim := random.choice(admitted[-9:])):
            port.withdraw(victim)
        port.set_up(random.random() < 0.8)
        port.run_until(port.slot + random.choice([0, 0, 1, 3]))
    assert port.pending.packets == sum(map(port.is_pending, admitted))
    port.shut_down()
    assert port.transmitted.packets + sum(drops(port).values()) == len(admitted)


def test_a_trace_carries_it_and_has_no_guarantee():
    columns = [0, 0], [9.0, 1.0], [1, 1], ["bulk", "alarm"]
    traces = Trace(*columns), Trace(*columns, urgent=[False, True])
    plain, urgent = (compare(trace, ["greedy"])["results"][0] for trace in traces)
    assert (plain["gain"], urgent["gain"]) == (9, 1)
    assert plain["guarantee"] == 2 and urgent["guarantee"] is None
