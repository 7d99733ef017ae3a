"""Chunks and batches, from a device through a gateway and a receiver to a subscriber."""

import random
import re
import time

import pytest

from tests.gateway.rig import losses, rule, settled, with_rules
from tests.support import free_port, run_switchd, wait_for

PHOTOS = rule("cam/#", chunk_bytes=1000)
ALARMS = rule("alarm", weight=100)
PREFIX = ("--uplink-prefix", "sites/7/")


def photo(size, seed=0):
    return random.Random(seed).randbytes(size)


def heard(site, count=0):
    """The messages that subscribers at the far broker have, without the chunks."""

    def originals():
        return [m for m in site.cloud.messages if not m.topic.endswith("switchd-packed")]

    while True:
        seen = len(site.cloud.messages)
        if len(found := originals()) >= count:
            return found
        site.cloud.wait(seen + 1)


def wait_taken(site, size):
    wait_for(lambda: site.relay.taken > size)


@pytest.fixture
def site(gateway, receive):
    def make(*arguments, **path):
        made = gateway(*arguments, **path)
        made.receiver = receive(made.far.url)
        return made

    return make


def test_subscribers_see_the_originals_in_order(site):
    rules = [rule("a/#", batch_ms=1200), rule("b/#", chunk_bytes=200, batch_ms=100), PHOTOS]
    site = site().start(*PREFIX, rules=rules)
    properties = {
        "PayloadFormatIndicator": 0,
        "ContentType": "image/jpeg",
        "ResponseTopic": "reply/7",
        "CorrelationData": b"\0\xff",
        "UserProperty": [("k", "1"), ("k", "ü")],
    }
    site.device.publish("a/expiring", "x", MessageExpiryInterval=100)
    site.device.publish("a/lasting", "x", MessageExpiryInterval=5000)
    sent = {}
    for number in range(90):
        topic, qos = f"{('a', 'b', 'cam')[number % 3]}/{number % 2}", number // 30
        payload = photo((0, 10, 150, 5000, 70_000)[number % 5], number)
        site.device.publish(topic, payload, qos, number % 7 == 0, **properties)
        sent.setdefault(f"sites/7/{topic}", []).append((payload, qos, number % 7 == 0))
    got, expiries = {}, {}
    for m in heard(site, 92):
        if hasattr(m.properties, "MessageExpiryInterval"):
            expiries[m.topic] = m.properties.MessageExpiryInterval
        else:
            assert {name: getattr(m.properties, name) for name in properties} == properties
            got.setdefault(m.topic, []).append((m.payload, m.qos, bool(m.retain)))
    assert got == sent
    assert 80 < expiries["sites/7/a/expiring"] < 100
    assert 4980 < expiries["sites/7/a/lasting"] < 5000
    status = site.settled()
    assert (status["uplink"]["delivered"], status["uplink"]["unacknowledged_bytes"]) == (92, 0)
    assert "switchd receive" in site.port.stdout
    assert "'sites/7/', messages published: 92" in site.receiver.summary()


def test_a_backlog_crosses_in_few_bytes(site):
    site = site().start(rules=[rule(batch_ms=500)])
    site.cut()
    readings = [f'{{"sensor": {n % 10}, "celsius": {20 + n % 13}}}' for n in range(500)]
    site.publish("plant/hall/line/3/temperature", readings)
    site.relay.restore()
    assert [m.payload.decode() for m in heard(site, 500)] == readings
    assert site.relay.taken < 0.2 * sum(map(len, readings))


def test_others_go_between_chunks_and_the_backlog_stays_in_the_port(site):
    site = site(rate=40_000).start(rules=[ALARMS, PHOTOS, rule("log", weight=0.01)])
    site.publish("cam/1", [photo(80_000)])
    wait_taken(site, 5000)
    site.publish("cam/1", [photo(2000, 1), photo(2000, 2)])
    time.sleep(0.1)
    assert site.port.status()["pending"]["packets"] == 2
    for topic in ("alarm", "cam/2", "log", "cam/1"):
        site.publish(topic, ["small"])
    got = [(m.topic, len(m.payload)) for m in heard(site, 7)]
    assert sorted(got[:3]) == [("alarm", 5), ("cam/2", 5), ("log", 5)]
    assert [size for _, size in got[3:]] == [80_000, 2000, 2000, 5]
    assert site.settled()["uplink"]["delivered"] == 7


def test_urgent_chunks_go_before_others_and_urgent_messages_between_them(site):
    urgent = [rule("alarm", urgent=True), rule("evidence", urgent=True, chunk_bytes=1000)]
    site = site(rate=40_000).start(rules=[*urgent, rule("cam/#", weight=100, chunk_bytes=1000)])
    site.publish("cam/1", [photo(60_000)])
    site.publish("evidence", [photo(80_000)])
    site.publish("alarm", ["now"])
    assert [m.topic for m in heard(site, 3)] == ["alarm", "evidence", "cam/1"]
    assert site.settled()["uplink"]["unacknowledged_bytes"] == 0


def test_a_message_resumes_after_a_cut_and_after_a_kill(site, tmp_path):
    site, payload = site(rate=50_000), photo(250_000)
    arguments = ("--store", tmp_path / "store", *PREFIX)
    site.start(*arguments, rules=[PHOTOS]).publish("cam/1", [payload], MessageExpiryInterval=900)
    wait_taken(site, 80_000)
    site.cut()
    site.relay.restore()
    wait_taken(site, 200_000)
    site.port.kill()
    site.start(*arguments, rules=[PHOTOS])
    (got,) = heard(site, 1)
    assert got.payload == payload and got.properties.MessageExpiryInterval < 897
    assert site.relay.taken < 1.5 * len(payload)
    status = site.settled()
    assert (status["uplink"]["delivered"], status["store"]["messages"]) == (1, 0)


def test_a_message_starts_again_if_the_far_broker_has_lost_its_sessions(
    site, mosquitto, client, receive
):
    site, payload = site(rate=50_000).start(rules=[PHOTOS]), photo(60_000)
    site.receiver.summary()  # Its chunks are queued at the broker, and lost with it.
    site.publish("cam/1", [payload], retain=True)
    wait_taken(site, 20_000)
    site.cut()
    site.far.kill()
    far = mosquitto(site.far.port)
    cloud = client(far.port, "cam/#")
    receive(far.url)
    site.relay.restore()
    assert cloud.wait(1)[0].payload == payload


def test_without_a_receiver_messages_wait_and_that_is_said(gateway, receive, client):
    site = gateway()
    site.cloud.close()  # To the broker, a subscriber to # would pass for one.
    cloud = client(site.far.port, "plant/#", "alarm")
    site.start(rules=[ALARMS, rule(batch_ms=10)])
    site.device.publish("plant/short", "0", MessageExpiryInterval=1)
    site.publish("plant/1", ["1", "2"])
    wait_for(lambda: "run `switchd receive`" in site.port.stderr)
    site.publish("alarm", ["3"])
    assert cloud.numbers(1) == [3]
    wait_for(lambda: site.uplink()["undelivered"]["expired"] == 1)
    assert (site.uplink()["receiver"], site.uplink()["waiting"]) == (False, 2)
    receive(site.far.url)
    assert cloud.numbers(3) == [3, 1, 2]
    assert site.settled()["uplink"]["receiver"] and site.port.metric("uplink_receiver") == 1


def test_chunks_are_tried_again_while_their_backlog_waits_in_the_port(gateway, receive, client):
    site = gateway(delay=0.05)
    site.cloud.close()
    cloud, payloads = client(site.far.port, "cam/#"), [photo(8000, n) for n in range(3)]
    site.start(rules=[PHOTOS]).publish("cam/1", payloads)
    wait_for(lambda: site.uplink()["receiver"] is False)
    receive(site.far.url)
    assert [m.payload for m in cloud.wait(3)] == payloads


def test_deadlines_and_latest_apply_in_a_batch_and_between_chunks(site):
    rules = [
        rule("state/#", batch_ms=1000, latest=True),
        rule("soon", batch_ms=600_000, deadline_ms=1500),
        rule("slow", chunk_bytes=1000, deadline_ms=500),
        rule("cam/#", chunk_bytes=1000, latest=True),
    ]
    site = site(rate=50_000).start(rules=rules)
    for number in range(5):
        site.publish("state/1", [str(number)])
        time.sleep(0.02)
    site.publish("soon", ["in time"])
    site.publish("slow", [photo(500_000)])
    site.publish("cam/1", [photo(500_000)])
    wait_taken(site, 20_000)
    site.publish("cam/1", [newer := photo(3000)])
    got = {m.topic: m.payload for m in heard(site, 3)}
    assert got == {"state/1": b"4", "soon": b"in time", "cam/1": newer}
    status = site.settled()
    in_port = status["dropped"]["superseded"]["packets"]
    assert losses(status) == {"superseded": 5 - in_port, "expired": 1}
    wait_for(lambda: sum(m.payload[9:13] == bytes(4) for m in site.cloud.messages) == 2)
    summary = site.receiver.summary()
    assert "cancelled by their gateway: 2" in summary and "Unfinished" not in summary
    assert "never came" not in summary


def test_under_overload_some_messages_still_arrive(site):
    site = site(rate=40_000).start(rules=[rule("cam/#", chunk_bytes=1000, deadline_ms=2500)])
    for number in range(14):
        site.publish("cam/1", [photo(50_000, number)])
        time.sleep(0.4)
    assert site.settled()["uplink"]["delivered"] >= 4


def test_the_packer_holds_no_more_than_the_buffer_does(site):
    rules = [rule("cam/#", chunk_bytes=1000, latest=True), rule(batch_ms=600_000)]
    site = site().start("--capacity", 4, rules=rules)
    site.publish("plant/1", ["1", "2"])
    assert len(heard(site, 2)) == 2  # A batch goes early before anything overflows.
    site.settled()
    site.relay.rate = 10_000  # The first photo is still on its way when the last comes.
    for number in range(6):
        site.publish(f"cam/{number}", [photo(300_000 if number == 0 else 2000)])
        wait_for(lambda: not site.port.status()["pending"]["packets"])
    site.relay.rate = None
    assert losses(site.settled()) == {"queue_full": 2}
    assert [m.topic for m in heard(site, 6)[2:]] == [f"cam/{n}" for n in range(4)]


def test_an_open_batch_survives_a_kill_and_goes_at_a_stop(site, tmp_path):
    site, rules = site(), [rule(batch_ms=300_000)]
    site.start("--store", tmp_path / "store", rules=rules).publish("plant/1", ["1", "2"])
    wait_for(lambda: site.uplink()["waiting"] == 2)
    site.port.kill()
    site.start("--store", tmp_path / "store", rules=rules)
    wait_for(lambda: site.uplink()["waiting"] >= 2)
    assert heard(site) == [] and site.port.stop() == 0
    assert [m.payload for m in heard(site, 2)][:2] == [b"1", b"2"]


def test_chunks_fit_the_far_brokers_limit_and_a_refusal_is_counted_once(gateway, tmp_path):
    (tmp_path / "acl").write_text("topic readwrite sites/7/#\n")
    site = gateway(f"max_packet_size 600\nacl_file {tmp_path / 'acl'}")
    site.start(*PREFIX, rules=[PHOTOS]).publish("cam/1", [photo(5000)])
    assert site.settled()["uplink"]["delivered"] == 1
    site.port.stop()
    site.start("--uplink-prefix", "sites/8/", rules=[PHOTOS]).publish("cam/1", [photo(5000)])
    assert losses(site.settled()) == {"refused": 1}
    assert site.device.wait_json(1)[0]["topic"] == "sites/8/cam/1"


def test_settings_that_cannot_work_are_named(serve):
    arguments = [
        "serve",
        "--uplink",
        f"mqtt://127.0.0.1:{free_port()}",
        "--uplink-prefix",
        "sites/7",
    ]
    result = run_switchd(*arguments, env=with_rules(PHOTOS))
    assert result.returncode == 2 and "must end with /" in result.stderr
    port = serve("--mqtt", "embedded", "--mqtt-port", 0, env=with_rules(PHOTOS))
    assert "do nothing without --uplink" in port.stderr
    settled(port)


@pytest.mark.parametrize("size", [100, 50_000], ids=["others under way", "others waiting"])
def test_an_urgent_message_is_not_the_one_to_go_when_too_much_waits(site, size):
    alarms = rule("alarm", weight=0.001, urgent=True, chunk_bytes=500)
    site = site(rate=20_000)
    site.start("--capacity", 4, rules=[alarms, rule(latest=True, chunk_bytes=500)])
    if size == 100:
        site.relay.stall()
    for number in range(4):
        site.publish(f"plant/{number}", [photo(size)])
    site.port.wait_until(lambda: site.port.status()["mqtt"]["waiting"] == 4)
    site.publish("alarm", ["fire"])
    site.port.wait_until(lambda: not site.port.status()["pending"]["packets"])
    site.relay.restore()
    assert "'alarm' is lost" not in site.port.stderr
    wait_for(lambda: "alarm" in [m.topic for m in heard(site)])


def test_a_photo_that_the_budget_stopped_resumes_after_a_kill(site, tmp_path):
    site, store = site(), ("--store", tmp_path / "store")
    site.start(*store, "--uplink-budget", "60kB/month", rules=[PHOTOS])
    site.publish("cam/1", [photo(100_000)])
    site.port.wait_until(lambda: site.uplink()["budget"]["spent"])
    time.sleep(2)  # For its progress to be saved.
    site.port.kill()
    site.start(*store, rules=[PHOTOS])
    assert heard(site, 1)[0].payload == photo(100_000)
    assert site.relay.taken < 120_000


def test_the_summary_shows_readings_replaced_in_a_batch_as_superseded(gateway):
    site = gateway().start(rules=[rule("state/#", flow="state", batch_ms=600_000, latest=True)])
    for number in range(4):
        site.publish("state/1", [str(number)])
        wait_for(lambda: not site.port.status()["pending"]["packets"])
    assert site.port.stop() == 0
    summary = site.port.stdout
    assert re.search(r"state +4 +25\.0% +25\.0%", summary), summary
    assert "superseded by a newer message: 3\n" in summary and "by the uplink: 1\n" in summary
    assert "not confirmed" not in summary
