"""A path that is thin, or long."""

import time

import pytest

from tests.gateway.rig import OPEN, OUT, losses, rule, settled
from tests.support import wait_for

PHOTO = bytes(20_000)
RULES = [rule("plant/alarm", weight=100), rule()]


@pytest.mark.parametrize(
    "link", [[], ["--bandwidth", "10Mbit"], ["--delay", "200ms"]], ids=["slots", "bytes", "wire"]
)
def test_an_alarm_waits_for_one_photo_at_most(gateway, link):
    site = gateway(rate=10_000).start(*link, "-s", "greedy", rules=RULES)
    site.publish("plant/level", range(20))
    site.settled()
    site.relay.stall()
    site.publish("plant/photo", [PHOTO] * 4)
    wait_for(lambda: site.uplink()["waiting"])
    site.publish("plant/alarm", ["fire"])
    site.relay.rate = None
    site.relay.restore()
    assert site.cloud.topics(25).index("plant/alarm") == 21


def test_photos_that_have_crossed_a_thin_path_do_not_widen_the_window(gateway):
    site = gateway(rate=10_000).start("-s", "greedy", rules=RULES)
    site.publish("plant/photo", [PHOTO[:10_000]] * 4)
    site.cloud.wait(1)
    site.publish("plant/alarm", ["fire"])
    arrived = site.uplink()["delivered"]  # The subscriber may not have heard them all yet.
    wait_for(lambda: "plant/alarm" in site.cloud.topics(0))
    assert site.cloud.topics(0).index("plant/alarm") <= arrived + 1


@pytest.mark.parametrize("when", ["real", "emulated"])
@pytest.mark.slow
def test_the_window_grows_to_fill_a_long_path(gateway, when):
    site = gateway("max_inflight_messages 0")
    site.start(*(["--delay", "100ms"] if when == "emulated" else []))
    site.relay.delay = 0 if when == "emulated" else 0.05  # The path grows longer while in use.
    site.port.change(up=False)
    # It doubles with each probe, once a second, so the backlog must last for several.
    site.publish("plant/a", [b"%10000d" % n for n in range(900)], qos=0)
    site.port.change(up=True)
    wait_for(lambda: site.uplink()["window_bytes"] > 200_000)
    assert site.cloud.numbers(900) == [*range(900)]
    assert losses(site.settled()) == {}


def test_a_given_window_counts_what_is_on_the_wire_and_always_allows_one(gateway):
    site = gateway().start("--uplink-window", 0, "--delay", "50ms")
    site.relay.stall()
    site.publish("plant/a", range(5))
    wait_for(lambda: site.uplink()["waiting"])
    assert site.port.status()["pending"]["packets"] == 4
    site.relay.restore()
    assert site.cloud.numbers(5) == [*range(5)]


@pytest.mark.parametrize("flag", ["--uplink", "--mqtt"])
def test_a_message_that_takes_many_keep_alives_does_not_end_the_connection(
    serve, mosquitto, relay, client, flag
):
    cloud = client((far := mosquitto()).port, OUT)
    port = serve(flag, relay(far.port, rate=50_000).url, "--mqtt-keepalive", 1, "-s", "fifo")
    wait_for(lambda: port.status()[flag[2:]]["connected"])
    alarm = {"weight": 1, "deadline_ms": 60_000}
    port.send([alarm | {"payload": "x" * 200_000}] + [alarm] * 8)
    cloud.wait(9)
    assert port.metric(f"{flag[2:]}_connections_total") == 1


def test_without_an_uplink_output_that_is_past_its_time_is_counted_and_not_sent(
    serve, mosquitto, relay, client
):
    listener = client((broker := mosquitto(settings=OPEN + "max_inflight_messages 0")).port, OUT)
    port = serve("--mqtt", relay(broker.port, rate=32_000).url, "--rate", 10_000).wait_ready()
    port.send([{"weight": 1, "deadline_ms": 1000}] * 5000)
    status = settled(port)
    delivered = status["mqtt"]["delivered"]
    assert losses(status) == {"expired": status["transmitted"]["packets"] - delivered}
    assert 0 < len(listener.wait(delivered)) == delivered < 1000


def test_the_score_carries_a_caveat_once_a_full_window_has_cost_a_packet(gateway):
    site = gateway().start(rules=[rule("plant/alarm", weight=100, deadline_ms=50), rule()])
    site.cut()
    site.publish("plant/alarm", ["lost in a true outage"])
    assert "caveat" not in site.settled()["optimum"]
    site.relay.restore()
    site.wait_connected()
    site.relay.stall()
    site.publish("plant/photo", [PHOTO])
    wait_for(lambda: site.uplink()["waiting"])
    site.publish("plant/alarm", ["lost behind the photo"])
    caveat = wait_for(lambda: site.port.status()["optimum"].get("caveat"))
    assert "--bandwidth" in caveat and caveat in site.port.stderr
    site.relay.restore()
    site.settled()
    assert site.port.stop() == 0 and "Confirmed by the uplink: 1\n" in site.port.stdout
    assert "leave out the path to the uplink" in site.port.stdout


@pytest.mark.slow
def test_a_broker_that_takes_six_seconds_to_answer_is_waited_for(gateway):
    site = gateway()
    site.relay.stall()
    site.start(connected=False)
    time.sleep(4)  # The start has waited for two already.
    site.relay.restore()
    site.wait_connected()
    assert site.relay.connections == 1 and site.uplink()["version"] == "5"


@pytest.mark.slow
def test_a_photo_on_a_path_that_keeps_failing_is_kept_and_lets_alarms_by(gateway):
    site = gateway(rate=10_000).start("-s", "greedy", rules=RULES)
    site.publish("plant/photo", [bytes(200_000), b"next"])
    for count in range(1, 7):
        time.sleep(0.7)
        site.cut()
        site.publish("plant/alarm", [count])
        site.relay.restore()
        site.wait_connected()
    assert site.cloud.topics(5)[:5] == ["plant/alarm"] * 5
    site.relay.rate = None
    assert losses(site.settled()) == {}
    photos = [len(m.payload) for m in site.cloud.wait(8) if m.topic == "plant/photo"]
    assert photos[:2] == [200_000, 4]
    assert "may not stay up" in site.port.stderr and "size limit" not in site.port.stderr
