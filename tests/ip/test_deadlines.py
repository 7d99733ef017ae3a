"""The deadlines of real traffic: the built-in ones on a slow link, and --deadline."""

import json
from datetime import timedelta

import pytest

import switchd
from switchd import InputError
from switchd.daemon.settings import Settings
from switchd.daemon.settings.ip import IpSettings
from switchd.daemon.transports.ip.counts import Counts
from switchd.daemon.transports.ip.direction import ROOM_FOR_PACKETS, Direction, Route
from switchd.traffic.classes import Headers
from tests.daemon.rig import Rig
from tests.support import run_switchd

SECOND = 10**9
FRAMES = "time,size,dscp\n0,1500,0\n0.1,100,46\n"


def deadlines_on(rig):
    """Gives the deadline, in ms, of a datagram that comes now."""
    way, seen = Direction(rig.settings.only(IpSettings), rig.inlet, Counts("", "port")), []
    rig.engine.on.admit.append(lambda packet: seen.append(packet.expires - packet.arrival))

    def deadline(dscp=0, size=100):
        way.admit(bytes(size), Route(way.classifier.classify(Headers(dscp)), None, print, False))
        return seen[-1]

    return deadline


def test_built_in_deadlines_follow_the_bandwidth():
    deadline = deadlines_on(rig := Rig(bandwidth="10Mbit"))
    assert (deadline(), deadline(46)) == (500, 60)
    rig.change(bandwidth="12kbit")  # A full packet takes a second.
    assert deadline() == deadline(46) == ROOM_FOR_PACKETS * 1000
    assert deadline(size=3000) == ROOM_FOR_PACKETS * 2000
    rig.change(bandwidth=0)
    assert deadline() == ROOM_FOR_PACKETS * 1000
    rig.change(bandwidth="10Mbit")
    assert deadline() == 500


def test_on_a_log_they_follow_the_rate_in_force(tmp_path):
    (log := tmp_path / "log.csv").write_text("time_s,rate_kbps\n0,10000\n10,12\n20,10000\n")
    deadline, seen = deadlines_on(rig := Rig(bandwidth=str(log))), []
    for _ in range(3):
        rig.now += 9 * SECOND
        seen.append(deadline())
    assert seen == [500, ROOM_FOR_PACKETS * 1000, 500]


def test_a_deadline_that_the_user_gave_stays_as_it_is(tmp_path):
    (file := tmp_path / "c.toml").write_text('classes=[{flow="a",dscp=9,weight=1,deadline_ms=70}]')
    deadline = deadlines_on(Rig(bandwidth="12kbit", deadline="2s", classes=file))
    assert (deadline(), deadline(9), deadline(46)) == (2000, 70, ROOM_FOR_PACKETS * 1000)
    assert deadlines_on(Rig(deadline="2s"))() == 2000


def test_a_full_datagram_crosses_9600_bits_a_second(serve, peer):
    target = peer()
    daemon = serve("--udp", f"0={target.text}", "--bandwidth", "9600bit", "--clock", "manual")
    relay = daemon.status()["udp"]["relays"][0]
    peer().put(bytes(1500), (relay["host"], relay["port"]))
    daemon.wait_received(1)
    daemon.step(ms=1300)
    assert len(target.get()[0]) == 1500 and "built-in deadlines are" in daemon.stderr


def test_a_change_of_bandwidth_that_a_given_deadline_cannot_meet_draws_a_warning(serve, peer):
    daemon = serve("--udp", f"0={peer().text}", "--bandwidth", "1Mbit", "--deadline", "1s")
    assert "cannot meet" not in daemon.stderr
    daemon.http.patch("/v1/port", json={"bandwidth": "8kbit"})
    daemon.wait_until(lambda: "over 1,000 bytes cannot meet the 1000 ms" in daemon.stderr)


@pytest.mark.parametrize(
    ("text", "words"), [("5", "has a unit"), ("0", "above 0"), ("-1s", "unit")]
)
def test_a_bad_deadline_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        Settings(deadline=text)
    with pytest.raises(InputError, match=words):
        switchd.read_trace("unread.csv", deadline=text)


@pytest.mark.filterwarnings("ignore")
def test_a_file_takes_the_deadline_by_every_way_in(tmp_path):
    (file := tmp_path / "frames.csv").write_text(FRAMES)
    for given in ("3s", timedelta(seconds=3)):
        assert switchd.read_trace(file, bandwidth="9600bit", deadline=given).deadlines == [3000, 60]
    options = "--bandwidth", "9600bit", "--deadline", "3s", "-s", "fifo", "--format", "json"
    result = json.loads(run_switchd("compare", file, *options).stdout)["results"][0]
    assert result["flows"]["best-effort"]["delivered"] == 1
    (tmp_path / "grid.toml").write_text(
        'schedulers = ["fifo"]\nbandwidth = "9600bit"\n'
        'traces = [{path = "frames.csv", deadline = "3s"}]'
    )
    assert run_switchd("sweep", "grid.toml", "--jobs", 1, cwd=tmp_path).returncode == 0
    assert ",1.5," in (tmp_path / "grid-results.csv").read_text()


@pytest.mark.parametrize(
    "table",
    [
        "time,size,weight,deadline_ms\n0,9,1,5\n",
        "time,size,dscp,deadline_ms\n0,9,0,5\n",
        "time,size,dscp\n0,9,46\n",
    ],
)
def test_a_deadline_that_no_packet_takes_draws_a_warning(table, tmp_path, recwarn):
    (file := tmp_path / "frames.csv").write_text(table)
    switchd.read_trace(file, bandwidth="1Mbit", deadline="3s")
    assert sum("--deadline changes nothing" in str(each.message) for each in recwarn) == 1


def test_a_deadline_beside_a_default_class_is_refused(tmp_path, patient):
    (file := tmp_path / "frames.csv").write_text(FRAMES)
    for command in (["compare", file], ["serve", "--port", 0, "--udp", "0=127.0.0.1:9"]):
        run = run_switchd(*command, "--bandwidth", "1Mbit", "--deadline", "3s", *patient)
        assert run.returncode == 2 and "--deadline or a default in --classes" in run.stderr
