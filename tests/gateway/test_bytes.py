"""The bytes that a gateway puts on its path: their count, their cap, and what saves them."""

import random
import re
import time
from statistics import mean

import pytest

from switchd.daemon.transports.mqtt.client.aliases import Aliases
from switchd.daemon.transports.mqtt.client.outgoing import Outgoing
from switchd.protocol.sizes import publish_bytes
from tests.gateway.odd_broker import TAKE, OddBroker
from tests.gateway.rig import losses, rule, settled
from tests.support import run_switchd, wait_for

LONG = "plant/" + 78 * "x" + "/{:03}"

PROPERTIES = {
    "PayloadFormatIndicator": 0,
    "MessageExpiryInterval": 600,
    "ContentType": "tëxt",
    "ResponseTopic": "a/b",
    "CorrelationData": bytes(200),
    "UserProperty": [("a", "b"), ("é", "")],
}


def test_the_size_of_a_message_is_what_a_client_writes(mosquitto, relay, client):
    path = relay(mosquitto().port)
    device = client(path.port)
    for size in (0, 117, 118, 119, 120, 121, 20_000):
        for qos, properties in (0, {}), (1, {}), (1, PROPERTIES):
            expected = path.taken + publish_bytes("größe", size, qos, properties)
            device.publish("größe", bytes(size), qos, **properties)
            wait_for(lambda expected=expected: path.taken >= expected)
            assert path.taken == expected


def test_a_message_has_that_size_in_the_port_and_after_a_restart(gateway, tmp_path):
    site = gateway()
    site.relay.cut()
    options = "--bandwidth", "1Mbit", "--uplink-prefix", "site/", "--store", tmp_path / "store"
    site.start(*options, connected=False).publish("plant/a", ["1234"], ContentType="x")
    size = publish_bytes("site/plant/a", 4, 1, {"ContentType": "x"})
    assert site.port.status()["pending"]["bytes"] == size == 27
    site.port.stop()
    assert site.start(*options, connected=False).port.status()["pending"]["bytes"] == size


def backlog(site, topics, payload, count, *arguments, **options):
    """Start the port in an outage, and end that once it holds so many messages."""
    site.relay.cut()
    site.start(*arguments, connected=False, **options)
    for number in range(count):
        site.device.publish(LONG.format(number % topics), payload, qos=int(number == count - 1))
    site.port.wait_received(count)
    site.relay.restore()
    site.wait_connected()
    return site


def bits_a_second(relay, seconds):
    before, start = relay.taken, time.monotonic()
    time.sleep(seconds)
    return 8 * (relay.taken - before) / (time.monotonic() - start)


@pytest.mark.parametrize(
    ("cap", "topics", "size", "count", "qos"),
    [(2400, 1, 4, 400, 1), (24_000, 50, 4, 600, 0), (400_000, 1, 400_000, 1, 1)],
    ids=["aliased", "too many topics", "one photo"],
)
def test_bandwidth_caps_the_bytes_written_and_the_run_replays(
    gateway, tmp_path, cap, topics, size, count, qos
):
    options = "--bandwidth", f"{cap}bit", "--record", tmp_path / "run"
    site = backlog(gateway(), topics, bytes(size), count, *options, rules=[rule(qos=qos)])
    time.sleep(1)
    rates = [bits_a_second(site.relay, 3)]
    while 0 < rates[-1] != pytest.approx(cap, rel=0.05):  # The machine may have held it up.
        rates.append(bits_a_second(site.relay, 3))
    assert rates[-1] and mean(rates) <= 1.05 * cap, rates
    site.port.change(bandwidth="10Mbit")
    assert site.settled()["uplink"]["delivered"] == count
    site.port.stop()
    assert run_switchd("replay", tmp_path / "run").returncode == 0
    assert "--bandwidth for a true" in run_switchd("compare", tmp_path / "run").stderr


def test_a_message_crosses_one_link_and_not_two(gateway):
    site = gateway(rate=20_000).start("--bandwidth", "150kbit")
    start = time.monotonic()
    site.publish("plant/photo", [bytes(20_000)] * 3)
    first, _, last = (photo.timestamp - start for photo in site.cloud.wait(3))
    assert first < 1.7 and 2.9 < last < 4.2  # Each takes 1.07 s on one link.


@pytest.mark.parametrize("clock", ["manual", "realtime"])
def test_a_step_carries_what_the_bandwidth_offers(gateway, clock):
    site = gateway("max_topic_alias 0").start("--bandwidth", "8kbit", "--clock", clock)
    if clock != "manual":
        site.port.change(paused=True)
    site.publish("plant/a", [bytes(86)] * 60)  # 100 bytes each.
    site.port.step(3000)
    sent = site.port.status()["transmitted"]["packets"]
    assert sent == 30 if clock == "manual" else 29 <= sent <= 32
    site.cloud.wait(30)
    assert site.port.status()["offered_bytes"] == site.port.status()["slot"]  # One in each.


def test_the_scheduler_counts_the_topic_as_cost(gateway):
    site = gateway()
    site.relay.cut()
    site.start("--bandwidth", "64kbit", "--scheduler", "greedy", connected=False)
    site.publish(LONG.format(0), ["1"])
    site.publish("plant/a", ["2".ljust(20)])
    site.relay.restore()
    assert site.cloud.numbers(2) == [2, 1]


@pytest.mark.parametrize(
    ("far", "version", "topics", "most"),
    [
        ("", "5", 10, 0.45),
        ("", "5", 20, 0.75),
        ("max_topic_alias 0", "5", 3, 1.01),
        ("", "3.1.1", 3, 1),
    ],
)
def test_aliases_save_bytes_and_change_no_topic(gateway, far, version, topics, most):
    site = gateway(far).start("--mqtt-version", version)
    sent = [(LONG.format(number % topics), b"%038d" % number) for number in range(300)]
    for part in sent[:150], sent[150:]:  # A new connection knows no alias.
        before = site.relay.taken
        for topic, payload in part:
            site.device.publish(topic, payload)
        site.port.wait_received(int(part[-1][1]) + 1)
        site.settled()
        assert site.relay.taken - before <= most * 150 * publish_bytes(LONG.format(0), 38, 1)
        site.cut()
        site.relay.restore()
        site.wait_connected()
    assert sorted((m.topic, m.payload) for m in site.cloud.wait(300)) == sorted(sent)


def test_a_broker_that_hangs_up_on_its_own_aliases_gets_none(serve, mosquitto):
    with OddBroker(lambda p: TAKE if p.topic else ("hang up", 0x94), version_5="accept") as far:
        far.accepts_5 = b"\x20\6\0\0\3\x22\0\5"  # It offers five.
        port = serve("--mqtt", mosquitto().url, "--uplink", far.url)
        for _ in range(3):
            port.send(weight=1, deadline_ms=60_000)
            status = settled(port)
    assert len(far.taken) == 3 and losses(status) == {} and "none are used" in port.stderr


def test_no_message_goes_under_another_topic_whatever_the_broker_ignores():
    chance, aliases, known, unanswered, saved = random.Random(1), Aliases(4), {}, [], 0
    for count in range(20_000):
        busy = count // 1000 + chance.randrange(3)  # The busy topics keep changing.
        number = busy if chance.random() < 0.8 else chance.randrange(100)
        message, is_taken = Outgoing(f"topic/{number}", b"", 1), chance.random() < 0.9
        if (alias := aliases.use(message)) and alias.is_known:
            assert known[alias.number] == message.topic
            saved += 1
        elif alias and is_taken:
            known[alias.number] = message.topic
        unanswered.append((message, is_taken))
        if len(unanswered) > 5:
            aliases.answered(*unanswered.pop(0))
    assert saved > 14_000 and set(known) == {1, 2, 3, 4}


def test_messages_of_qos_0_draw_one_probe_a_second_and_still_fill_a_fast_path(gateway):
    site = gateway("log_type all").start("--rate", 100_000)
    start = time.monotonic()
    for number in range(100):
        site.device.publish("plant/a", str(number), qos=0)
        time.sleep(0.01)
    for number in range(100, 600):
        site.device.publish("plant/a", str(number).ljust(1000), qos=0)
    assert site.cloud.numbers(600) == list(range(600))
    assert {message.qos for message in site.cloud.messages} == {0}
    assert site.settled()["uplink"]["delivered"] == 600
    seconds = time.monotonic() - start
    assert site.far.stderr.count("Received UNSUBSCRIBE") <= 2 + seconds < 17


@pytest.mark.slow
def test_an_idle_line_is_quiet_and_a_dead_one_is_noticed_with_the_next_message(gateway):
    site = gateway().start()
    before = site.uplink()["bytes"]
    time.sleep(6)
    assert site.uplink()["bytes"] == before
    site.relay.swallow()
    site.publish("plant/a", ["1"], qos=0)
    site.wait_connected(False)
    site.relay.restore()
    assert site.cloud.numbers(1) == [1]


def test_a_short_keep_alive_is_met_with_pings(gateway):
    site = gateway("log_type all").start("--mqtt-keepalive", 4)
    wait_for(lambda: re.search("PINGREQ from switchd", site.far.stderr))
    assert site.far.stderr.count("Received UNSUBSCRIBE") == 1 and site.relay.connections == 1


def test_bytes_are_counted_both_ways_over_all_connections(gateway):
    site = gateway().start()
    site.publish("plant/a", [bytes(5000)] * 3)
    site.settled()
    site.cut()
    site.relay.restore()
    site.publish("plant/a", ["1"])
    counts = site.settled()["uplink"]["bytes"]
    # What was written to a connection that had been cut never reached the relay.
    assert 0 <= counts["mqtt_sent"] - site.relay.taken < 500
    assert counts["mqtt_received"] == site.relay.returned
    for way in ("sent", "received"):
        assert counts["layer"] == "ip" and 10 * 40 < counts[way] - counts[f"mqtt_{way}"] < 5000
        assert site.port.metric("uplink_bytes_total", direction=way) >= counts[way]
        assert site.port.metric("uplink_mqtt_bytes_total", direction=way) == counts[f"mqtt_{way}"]
