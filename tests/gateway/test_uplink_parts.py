"""The uplink's waits, pace, diagnosis and retained state, in virtual time."""

import random
from types import SimpleNamespace

import pytest

from switchd.daemon.transports.mqtt.client import sender as sending
from switchd.daemon.transports.mqtt.client.backoff import Backoff
from switchd.daemon.transports.mqtt.client.connection import Ending, Limits
from switchd.daemon.transports.mqtt.client.outgoing import Outgoing
from switchd.daemon.transports.mqtt.client.window import UPLINK
from switchd.daemon.transports.mqtt.uplink import retained
from switchd.daemon.transports.mqtt.uplink.diagnosis import Diagnosis
from switchd.daemon.transports.mqtt.uplink.pace import Pace

CLOSED = Ending("closed", is_ours=False)


def tries(backoff, failure, seconds):
    times = [0]
    while (now := times[-1] + backoff.wait(failure, times[-1])) < seconds:
        times.append(now)
    return times


def test_a_far_broker_that_refuses_is_tried_rarely_and_an_absent_one_often():
    assert len(tries(Backoff(True, 0), "refused", 107)) <= 6
    *_, before, last = tries(Backoff(True, 0), "refused", 3600)
    assert 200 < last - before <= 300
    assert len(tries(Backoff(True, 0), "unreachable", 3600)) > 720
    assert len(tries(Backoff(False, 0), "refused", 3600)) > 720


def test_the_time_to_connect_follows_the_path():
    backoff, timeouts = Backoff(True, 0), []
    assert backoff.timeout() > 30
    backoff.connected(0.5)
    for _ in range(9):
        timeouts.append(backoff.timeout())
        backoff.timed_out(was_reached=True)
    assert timeouts == [6, 6, 45, 6, 6, 180, 6, 6, 45]
    backoff.connected(60)
    assert backoff.timeout() > 120


@pytest.mark.parametrize(("rate", "round_trip"), [(300, 0.6), (100, 30), (10**6, 30)])
def test_a_message_has_time_to_cross_and_then_silence_is_noticed(monkeypatch, rate, round_trip):
    now, aborted, tcp_limits, numbers = 0, [], [], iter(range(1000))
    monkeypatch.setattr(sending, "monotonic", lambda: now)
    client = SimpleNamespace(
        limits=Limits(),
        version="5",
        round_trip=round_trip,
        keepalive=300,
        last_heard=0,
        held_at=0,
        keep_path_open=lambda *_: None,
        publish=lambda *_: next(numbers),
        probe=lambda: next(numbers),
        limit_tcp_retries=tcp_limits.append,
        abort=lambda reason: aborted.append(now),
    )
    sender = sending.Sender(client, UPLINK, 5, None, None, is_far=True)
    sender.can_probe = True
    sender.send(Outgoing("a", bytes(9000), 1))
    while not aborted:
        now += 0.5
        sender.check()
    assert 9000 / rate + round_trip < aborted[0] < 300
    assert min(tcp_limits) > 2 * round_trip + 1500 / rate
    assert next(numbers) <= 3  # Probes do not fill the path meanwhile.


@pytest.mark.parametrize("most", [1, 7, 100])
def test_no_second_holds_more_than_the_limit(most):
    pace, now, times, chance = Pace(most), 0, [], random.Random(1)
    while now < 60:
        now += pace.wait(now) + chance.choice([0, 0, 0.001, 0.015])
        pace.sent(now)
        times.append(now)
    assert all(b - a > 0.999 for a, b in zip(times, times[most:], strict=False))
    assert len(times) > 0.95 * 60 * most


def test_the_pace_settles_near_a_quota_and_recovers_when_it_is_lifted():
    pace, now, tokens, taken, refused = Pace(None), 0, 100, 0, 0
    while now < 600:
        step = pace.wait(now) + 0.0001
        now, tokens = now + step, min(100, tokens + 100 * step)
        pace.sent(now)
        if tokens >= 1:
            tokens, taken = tokens - 1, taken + 1
            pace.accepted(now)
        else:
            refused += 1
            pace.slow_down(now, now)
    assert taken > 0.85 * 100 * 600 and refused < 100
    while now < 670:
        pace.sent(now := now + pace.wait(now))
    assert pace.rate > 1000


def test_scattered_failures_do_not_slow_the_pace_and_a_run_of_them_does():
    pace = Pace(None)
    for number in range(1000):
        if number % 50:
            pace.accepted(number / 200)
        else:
            assert not pace.is_one_of_many(number / 200)
    assert any(pace.is_one_of_many(5 + number / 200) for number in range(10))


def hang_up(diagnosis, message, quiet, took, ending=CLOSED):
    message.is_suspect, message.sent_at = True, quiet
    return diagnosis.why_at_fault(message, ending, 0, quiet + took)


def test_only_prompt_ends_of_sound_connections_count_against_a_message():
    diagnosis, photo = Diagnosis(), Outgoing("a", bytes(200_000), 1)
    assert not any(hang_up(diagnosis, photo, quiet, 15 - quiet) for quiet in [0, 1, 8, 14] * 50)
    assert not any(hang_up(diagnosis, photo, 100, 1, Ending("silent")) for _ in range(10))
    verdicts = [hang_up(diagnosis, photo, 10, 0.6) for _ in range(3)]
    assert verdicts[:2] == [None, None] and "size limit" in verdicts[2]


def test_a_small_message_is_at_fault_only_if_the_broker_takes_others():
    diagnosis, alarm = Diagnosis(), Outgoing("a", b"fire", 1)
    assert not any(hang_up(diagnosis, alarm, 10, 0.1) for _ in range(50))
    diagnosis.accepted(Outgoing("b", b"", 1))
    assert "rules" in hang_up(diagnosis, alarm, 10, 0.1)


@pytest.mark.parametrize("code", [0x89, 0x8B, 0x8D, 0x8E, 0x93, 0x96, 0x97, 0x98, 0xA0])
def test_a_broker_that_names_its_own_trouble_casts_no_suspicion(code):
    assert Diagnosis().suspects([Outgoing("a", b"", 1)], Ending("", False, code)) == []


def test_a_rest_ends_and_doubles_until_the_topic_is_allowed():
    diagnosis, forbidden = Diagnosis(), Ending("no", False, 0x87)
    for now, seconds in [(0, 60), (100, 120)]:
        assert hang_up(diagnosis, Outgoing("a", b"", 1), now, 0, forbidden)
        assert diagnosis.why_suspended("a", now + seconds - 1)
        assert not diagnosis.why_suspended("a", now + seconds)
    diagnosis.accepted(message := Outgoing("a", b"", 1))
    assert not diagnosis.goes_alone(message, 300)


def resent(state):
    return list(iter(lambda: state.take(lambda topic: False), None))


def test_retained_state_is_bounded_and_the_oldest_goes(monkeypatch, caplog):
    monkeypatch.setattr(retained, "MOST_BYTES", 5000)
    state = retained.RetainedState(values := {})
    for topic in "abcad":
        state.remember(Outgoing(topic, bytes(1000), 1, True))
    assert [key[-1] for key in values] == [*"cad"] and "'b' will not be sent" in caplog.text


def test_resending_goes_on_after_a_restart_and_leaves_out_what_has_expired(monkeypatch):
    state = retained.RetainedState(values := {})
    for topic, seconds in [("brief", 10), ("long", 100)]:
        properties = {"MessageExpiryInterval": seconds, "CorrelationData": b"\xff"}
        state.remember(Outgoing(topic, b"x", 0, True, properties))
    values[retained.KEY + "damaged"] = "AAAA"
    assert resent(retained.RetainedState(values)) == []
    state.resend_all()
    later = retained.time.time() + 30
    monkeypatch.setattr(retained, "time", SimpleNamespace(time=lambda: later))
    (message,) = resent(retained.RetainedState(values))
    assert message.properties == {"MessageExpiryInterval": 70, "CorrelationData": b"\xff"}
    message.on_settle(None)
    assert list(values) == [retained.KEY + "long"]
