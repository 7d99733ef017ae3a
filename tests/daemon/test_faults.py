"""After each fault the books balance, the clock is right, and what was lost is counted."""

import os
import resource
import signal
import socket
import sys
import time
from pathlib import Path

import pytest

from switchd.daemon.observers import recorder
from switchd.lab.replay import replay
from tests.daemon.rig import Rig
from tests.servers import (
    assert_books_balance,
    assert_output_is_counted,
    clock_reading,
    slots_between,
)
from tests.support import faked_wall_clock, wait_for

BUSY = ["--demo", "--shadow", "fifo"]


def check(daemon, first):
    def on_time():
        """A port that is behind answers before it has caught up. One that lost time never does."""
        low, high = slots_between(first, last := clock_reading(daemon))
        played = last.status["slot"] - first.status["slot"]
        assert played <= high
        return played >= low and last

    last = wait_for(on_time)
    assert_books_balance(last.status)
    assert "Traceback" not in daemon.stderr
    return last.status


@pytest.mark.parametrize("fault", ["killed", "stalled"])
def test_a_broker_fails_under_load(serve, mosquitto, fault):
    broker = mosquitto()
    daemon = serve(*BUSY, "--mqtt", broker.url, "--mqtt-keepalive", 1).wait_ready()
    first = clock_reading(daemon)
    broker.kill() if fault == "killed" else broker.signal(signal.SIGSTOP)
    wait_for(lambda: daemon.status()["mqtt"]["undelivered"]["disconnected"] > 100)
    mosquitto(broker.port) if fault == "killed" else broker.signal(signal.SIGCONT)
    delivered = daemon.status()["mqtt"]["delivered"]
    wait_for(lambda: daemon.status()["mqtt"]["delivered"] > delivered + 100)
    assert_output_is_counted(status := check(daemon, first))
    assert fault == "killed" or status["mqtt"]["undelivered"]["unconfirmed"] > 0


def test_output_to_a_stalled_broker_is_bounded_and_a_signal_still_ends_the_port(serve, mosquitto):
    broker = mosquitto()
    daemon = serve("--clock", "manual", "--mqtt", broker.url, "--mqtt-keepalive", 600).wait_ready()
    broker.signal(signal.SIGSTOP)
    for _ in range(15):
        daemon.send([{"weight": 1, "deadline": 9, "payload": "x" * 2**20}] * 5)
        daemon.step(5)
    assert_output_is_counted(status := daemon.status())
    assert (status["mqtt"]["waiting"], status["mqtt"]["undelivered"]["queue_full"]) == (64, 11)
    assert daemon.stop() == 0 and "not confirmed by the broker: 75" in daemon.stdout


def test_readers_that_stop_reading_hold_nothing_up(serve, mosquitto, mqtt_client):
    broker = mosquitto()
    daemon = serve("--mqtt", broker.url).wait_ready()
    first = clock_reading(daemon)
    subscriber = mqtt_client(broker.port, "switchd/port0/out")
    subscriber.stop_reading()
    with socket.create_connection(("127.0.0.1", daemon.port)) as reader:
        reader.sendall(b"GET /v1/events HTTP/1.1\r\nhost: localhost\r\n\r\n")
        for _ in range(40):
            daemon.send([{"weight": 1, "deadline": 10**6, "payload": "x" * 50_000}] * 20)
        wait_for(lambda: daemon.status()["mqtt"]["delivered"] == 800)
        assert daemon.metric("events_missed_total") > 0
        assert_output_is_counted(check(daemon, first))
        assert daemon.stop() == 0 and daemon.stderr == ""


def test_the_process_is_frozen_for_seconds(serve, tmp_path):
    daemon = serve(*BUSY, "--record", tmp_path / "run")
    daemon.change(paused=True)  # So that the backlog lasts, however long it takes to send.
    for _ in range(2):
        daemon.send([{"weight": 99, "deadline": 10**6}] * 10_000)
    daemon.change(paused=False)
    first = clock_reading(daemon)
    daemon.signal(signal.SIGSTOP)
    time.sleep(2)
    daemon.signal(signal.SIGCONT)
    last = check(daemon, first)
    sent = last["transmitted"]["packets"] - first.status["transmitted"]["packets"]
    assert sent == last["slot"] - first.status["slot"] > 2000
    assert daemon.stop() == 0 and replay(tmp_path / "run", allow_files=False)["matches"]


def test_the_wall_clock_is_stepped(serve, tmp_path):
    (offset := tmp_path / "offset").write_text("+0")
    daemon = serve(
        *BUSY, "--mqtt", "embedded", "--mqtt-port", 0, env=faked_wall_clock(offset)
    ).wait_ready()
    first = clock_reading(daemon)
    for step in ("+20y", "-20y"):
        year = daemon.http.get("/healthz").headers["date"].split()[3]
        offset.write_text(step)
        wait_for(lambda year=year: year not in daemon.http.get("/healthz").headers["date"])
        check(daemon, first)
    assert daemon.metric("mqtt_connections_total") == 1


def test_the_recordings_disk_fills_up(serve, tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    env = {"PYTHONDONTWRITEBYTECODE": "1"}
    daemon = serve(*BUSY, "--record", tmp_path / "run", preexec_fn=small_disk, env=env)
    first = clock_reading(daemon)
    wait_for(lambda: daemon.status()["recording"]["lost"] > 500)
    status = check(daemon, first)
    assert status["recording"]["written"] == (tmp_path / "run").read_bytes().count(b"\n")
    assert (daemon.metric("recording_active"), daemon.stderr.count("recording has stopped")) == (
        0,
        1,
    )
    assert daemon.stop() == 0 and replay(tmp_path / "run", allow_files=False)["matches"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_disk_that_is_full_from_the_start(serve):
    daemon = serve("--record", "/dev/full")
    assert wait_for(lambda: daemon.status()["recording"]["error"]) == "No space left on device"
    assert daemon.send({"weight": 1, "deadline": 1})["accepted"] == 1


def test_a_disk_that_hangs_never_blocks_the_port(monkeypatch):
    monkeypatch.setattr(recorder, "RECORDING_QUEUE_EVENTS", 5000)
    reading, writing = os.pipe()
    rig = Rig()
    writer = recorder.Recorder(rig.engine)
    writer.write_to(os.fdopen(writing, "wb", buffering=0))
    rig.admit([{"weight": 1, "deadline": 0}] * 20_000)
    status = writer.status()["recording"]
    assert (status["error"], status["lost"] > 30_000) == ("the disk is too slow", True)
    os.close(reading)
    writer.close()


FAULTY = {
    "raises": "def choose(self, buffer): raise KeyError('\\x1b\\ud800')",
    "nonsense": "def choose(self, buffer): return 'the first'",
    "exits": "def choose(self, buffer): raise SystemExit(3)",
    "cancels": "def choose(self, buffer): raise __import__('asyncio').CancelledError",
    "on arrival": "def admitted(self, packet): 1 / 0",
    "on sending": "def decided(self, buffer, packet): 1 / 0",
    "on a drop": "def dropped(self, packet): 1 / 0",
}


@pytest.mark.parametrize("fault", FAULTY)
def test_a_faulty_plug_in_is_reported_and_replaced(serve, tmp_path, fault):
    (path := tmp_path / "bad.py").write_text(
        f"class Bad:\n    def choose(self, buffer): return buffer.earliest()\n    {FAULTY[fault]}"
    )
    spec = f"{path}:Bad"
    daemon = serve("--clock", "manual", "-s", spec, "--shadow", spec, "--record", tmp_path / "run")
    daemon.send([{"weight": 1 + n, "deadline": 1 + n // 3} for n in range(30)])
    assert len(daemon.step(10)) == 10
    status = daemon.status()
    for books in (status, shadow := status["shadows"][spec]):
        assert_books_balance(books)
    assert (status["scheduler"], shadow["transmitted"]) == ("mix-r", status["transmitted"])
    assert (
        "Bad failed" in status["scheduler_error"] and shadow["error"] == status["scheduler_error"]
    )
    assert daemon.metric("scheduler_failures_total") == daemon.metric("shadows_failed") == 1
    assert (
        daemon.stop() == 0
        and daemon.stderr.count("Bad failed") == 2
        and "\x1b" not in daemon.stderr
    )
    assert replay(tmp_path / "run", allow_files=True)["matches"]


def test_if_the_clock_task_dies_so_does_the_process(serve, mosquitto):
    # No input can kill the task, so a fault is planted. The stalled broker holds up the exit.
    planted = (
        "from switchd.daemon.engine.alarm import Alarm; Alarm.ring_within = None\n"
        "from switchd.daemon.transports.mqtt.local import broker; broker.OFFLINE_SECONDS = 60\n"
        "from switchd.cli.main import main; main()"
    )
    broker = mosquitto()
    command = [sys.executable, "-c", planted, "serve", "--port", 0]
    daemon = serve("--mqtt", broker.url, "--rate", 1, command=command)
    daemon.wait_ready()
    broker.signal(signal.SIGSTOP)
    daemon.send([{"weight": 1, "deadline": 100}] * 100)
    wait_for(lambda: daemon.http.get("/healthz").status_code == 503)
    broker.signal(signal.SIGCONT)
    assert daemon.process.wait(30) == 1 and "the clock task has stopped" in daemon.stderr
