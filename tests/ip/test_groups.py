"""`group_ms`: a frame of several datagrams is one message, live and in a capture."""

import asyncio
from collections import Counter
from math import inf

import pytest

import switchd
from switchd.core.errors import InputError
from switchd.core.link.timetable import MILLISECOND
from switchd.daemon.engine import control
from switchd.daemon.transports.ip.direction import Route
from switchd.daemon.transports.ip.udp import Udp
from switchd.lab.replay import replay
from switchd.traffic.classes import Service, grouping
from tests.daemon.rig import Rig
from tests.support import wait_for
from tests.traffic import frames

# 30 frames a second of eight datagrams: 1.25 times the link.
FRAMES, PARTS, SIZE, GAP_MS, BANDWIDTH = 300, 8, 1200, 32, "1920kbit"


@pytest.fixture
def classes(tmp_path):
    def write(group_ms=2):
        (path := tmp_path / "classes.toml").write_text(
            "default = { flow = 'video', weight_per_kb = 1, deadline_ms = 150, "
            f"group_ms = {group_ms} }}"
        )
        return path

    return write


class Camera:
    """Gives a port's way out what a relay would, and keeps what comes out."""

    def __init__(self, classes, **settings):
        self.rig = rig = Rig(clock="manual", bandwidth=BANDWIDTH, classes=classes, **settings)
        self.udp, self.arrived = Udp(rig.settings, rig.inlet, rig.controls.back, None), []
        asyncio.run(self.udp.open())

    def send(self, data, stream=0):
        way = self.udp.way_out
        route = Route(way.classifier.default, stream, lambda x, _: self.arrived.append(x), False)
        way.admit(data, route)

    def step(self, slots):
        asyncio.run(self.rig.player.step(slots))

    def whole_frames(self):
        for frame in range(FRAMES):
            for _ in range(PARTS):
                self.send(frame.to_bytes(SIZE))
            self.step(GAP_MS)
        self.step(1000)
        return Counter(Counter(self.arrived).values())


def test_frames_arrive_whole_or_not_at_all_live_and_in_a_capture(classes, tmp_path):
    assert Camera(classes(0), scheduler="fifo").whole_frames()[PARTS] < 60
    camera = Camera(classes(), scheduler="fifo")
    (parts, whole), *others = camera.whole_frames().items()
    assert (parts, others) == (PARTS, []) and whole >= 240
    port, counts = camera.rig.engine.port, camera.udp.forward
    assert (port.received.packets, port.transmitted.packets) == (FRAMES, whole)
    assert (counts.delivered, counts.undelivered["port"]) == (
        PARTS * whole,
        PARTS * (FRAMES - whole),
    )

    packet = frames.ip(frames.udp(bytes(SIZE - 28)))
    times = [n * GAP_MS * MILLISECOND for n in range(FRAMES) for _ in range(PARTS)]
    (path := tmp_path / "video.pcap").write_bytes(frames.pcap([(t, packet) for t in times], 101))
    with pytest.warns(UserWarning, match="one class"):
        trace = switchd.read_trace(path, classes=classes(), bandwidth=BANDWIDTH)
    assert trace.sizes == [PARTS * SIZE] * FRAMES
    assert switchd.simulate(trace, "fifo", bandwidth=BANDWIDTH).transmitted == whole


def test_a_running_relay_groups_both_ways_and_replays(serve, peer, tmp_path):
    (path := tmp_path / "classes.toml").write_text(
        "default = { flow = 'video', weight = 1, deadline_ms = 60000, group_ms = 300 }"
    )
    client, target, record = peer(), peer(), tmp_path / "run.jsonl"
    link = "--bandwidth", "1Mbit", "--back-bandwidth", "same", "--record", record
    daemon = serve("--udp", f"0={target.text}", "--classes", path, *link)
    relay, frame = daemon.status()["udp"]["relays"][0], [b"a", b"", b"c"]
    address = relay["host"], relay["port"]
    for sender, receiver in ((client, target), (target, client)):
        for data in frame:
            sender.put(data, address)
        arrived = [receiver.get() for _ in frame]
        assert [data for data, *_ in arrived] == frame
        address = arrived[0][1]
    wait_for(lambda: daemon.status()["udp"]["back"]["delivered"] == 3)
    assert daemon.stop() == 0
    for file in (record, tmp_path / "run.back.jsonl"):
        result = replay(file, allow_files=False)
        assert result["matches"] and result["received"]["packets"] == 1


def test_streams_are_grouped_apart_and_each_datagram_has_its_overhead(classes):
    camera = Camera(classes(), overhead=40)
    for data, stream, pause in (
        (b"a", 1, 0),
        (b"x", 2, 2),
        (b"b", 1, 2),
        (b"c", 1, 3),
        (b"d", 1, 9),
    ):
        camera.send(data, stream)
        camera.step(pause)
    received = camera.rig.engine.port.received
    assert (received.packets, received.bytes, b"".join(camera.arrived)) == (3, 5 * 41, b"xabcd")


def test_damage_hits_one_datagram_of_a_group(classes):
    camera = Camera(classes(), corrupt="100%")
    for _ in range(PARTS):
        camera.send(bytes(100))
    camera.step(100)
    assert (len(camera.arrived), camera.arrived.count(bytes(100))) == (PARTS, PARTS - 1)


def test_an_open_group_is_counted_at_the_end_and_does_not_outlast_a_reset(classes):
    camera = Camera(classes())
    camera.send(b"old")
    asyncio.run(control.reset(camera.rig.player))
    camera.step(100)
    camera.send(b"last")
    asyncio.run(camera.udp.flush())
    counts = camera.udp.forward
    assert (camera.arrived, counts.waiting, counts.undelivered["shutdown"]) == ([], 0, 1)


def test_a_stream_that_never_pauses_is_still_carried_with_a_warning(classes, caplog):
    camera = Camera(classes())
    for _ in range(400):
        camera.send(bytes(10))
        camera.step(1)
    assert len(camera.arrived) > 300 and caplog.text.count("try a shorter group_ms") == 1


@pytest.mark.parametrize(
    ("size", "streams", "most_open"),
    [(1, 1, 1024), (60_000, 1, 17), (1, 9000, 4096), (60_000, 9000, 559)],
)
def test_what_is_held_is_bounded(size, streams, most_open):
    grouper, service, ended = grouping.Grouper(), Service("video", 1, 100, group_ms=2), []
    for number in range(5000):
        grouper.add(number, size, service, number % streams, 0)
        ended += [item for group in grouper.due(0) for item in group.items]
        assert number + 1 - len(ended) <= most_open
    ended += [item for group in grouper.due(inf) for item in group.items]
    assert sorted(ended) == list(range(5000))


def test_a_table_is_grouped_if_it_has_times_and_else_that_is_said(classes, tmp_path):
    (path := tmp_path / "t.csv").write_text("time,size\n0.010,5\n0.000,100\n0.001,200\n")
    traffic, remarks = frames.read_with_remarks(path, classes=classes(), bandwidth=True)
    assert traffic.sizes == [300, 5] and "3 datagrams count as 2 packets" in remarks
    path.write_text("time,size,weight\n0.000,100,1\n0.001,200,1\n")
    traffic, remarks = frames.read_with_remarks(path, classes=classes(), bandwidth=True)
    assert traffic.sizes == [100, 200] and "group_ms is ignored" in remarks
    with pytest.raises(InputError, match="half of deadline_ms"):
        switchd.read_trace(path, classes=classes(76))
