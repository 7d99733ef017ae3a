"""Far brokers with quotas, busy spells and access rules. Small servers stand in for the clouds'."""

import socket
import time
from collections import Counter

import pytest

from switchd.daemon.transports.mqtt.uplink.diagnosis import MOST_HANG_UPS
from tests.gateway.odd_broker import HANG_UP, IGNORE, TAKE, OddBroker
from tests.gateway.rig import losses, rule, settled, with_rules
from tests.support import wait_for


@pytest.fixture
def site(serve, mosquitto, client, cleanup):
    """A gateway to an OddBroker. Returns the port, the broker, and a way to publish."""

    def start(reacts, *flags, version_5="accept", rules=()):
        far, edge = cleanup.enter_context(OddBroker(reacts, version_5)), mosquitto()
        brokers = ["--mqtt", edge.url, "--uplink", far.url, "-s", "greedy"]
        port = serve(*brokers, *flags, env=with_rules(*rules)).wait_ready()
        wait_for(lambda: port.status()["uplink"]["connected"])
        device = client(edge.port)

        def publish(*messages, **options):
            """Each is a topic and a payload. They leave the port in one burst."""
            before = port.status()["received"]["packets"]
            port.change(up=False)
            for topic, payload in messages:
                device.publish(topic, payload, **options)
            port.wait_received(before + len(messages))
            port.change(up=True)

        return port, far, publish

    return start


def quota(most, reaction):
    seconds = Counter()

    def reacts(publish):
        seconds[int(publish.when)] += 1
        return TAKE if seconds[int(publish.when)] <= most else reaction

    return reacts


def spell(seconds, reaction):
    """It begins with the first publish."""
    began = []

    def reacts(publish):
        began.append(publish.when)
        return reaction if publish.when - began[0] < seconds else TAKE

    return reacts


def numbered(count, topic="plant/a"):
    return [(topic, number) for number in range(count)]


def first_copies(far, topic=None):
    return list(dict.fromkeys(map(int, far.payloads(topic))))


@pytest.mark.parametrize(
    "reaction", [("answer", 0x97), IGNORE, ("hang up", 0x96)], ids=["0x97", "silent", "0x96"]
)
def test_a_quota_slows_messages_and_loses_none(site, reaction):
    port, far, publish = site(quota(100, reaction), "--mqtt-keepalive", 1)
    publish(*numbered(320))
    status = settled(port)
    assert losses(status) == {} and sorted(first_copies(far)) == [*range(320)]
    assert len(far.seen) < 2 * 320 and "--uplink-max-messages" in port.stderr


def test_max_messages_keeps_within_a_quota_and_the_backlog_in_the_port(site):
    rules = [rule("plant/alarm", weight=100), rule()]
    port, far, publish = site(quota(60, IGNORE), "--uplink-max-messages", 50, rules=rules)
    publish(*numbered(100))
    publish(("plant/alarm", -1))
    uplink = settled(port)["uplink"]
    assert (uplink["delivered"], uplink["resent"], uplink["max_messages"]) == (101, 0, 50)
    assert far.taken[-1].when - far.taken[0].when > 1.9
    assert first_copies(far).index(-1) < 90


@pytest.mark.parametrize(
    ("reaction", "version_5"),
    [(("hang up", 0x89), "accept"), (("answer", 0x80), "accept"), (HANG_UP, "refuse")],
    ids=["busy", "error", "unexplained"],
)
def test_no_message_is_blamed_for_a_busy_spell(site, reaction, version_5):
    port, far, publish = site(spell(3, reaction), version_5=version_5)
    publish(*numbered(20))
    assert losses(settled(port)) == {} and sorted(first_copies(far)) == [*range(20)]
    assert port.metric("uplink_connections_total") < 10


@pytest.mark.parametrize(
    ("code", "version_5", "connections"),
    [(0x87, "accept", 3), (0x90, "accept", 3), (None, "refuse", 9)],
)
def test_a_forbidden_topic_is_rested_and_alarms_go_on(site, code, version_5, connections):
    port, far, publish = site(
        lambda p: ("hang up", code) if p.topic == "plant/secret" else TAKE, version_5=version_5
    )
    for number in range(15):
        publish(("plant/secret", number), ("plant/alarm", number))
        time.sleep(0.1)
    assert losses(settled(port)) == {"refused": 15} and first_copies(far) == [*range(15)]
    # A hang-up that a busy machine delays is rightly no evidence, and the count begins again.
    late = port.stderr.count("the connection keeps ending") if code is None else 0
    assert port.metric("uplink_connections_total") <= connections + MOST_HANG_UPS * late
    assert "not tried again for 60 s" in port.stderr


def test_a_token_that_runs_out_costs_no_message(site):
    reactions = iter([TAKE, ("hang up", 0x87)])
    port, far, publish = site(lambda _: next(reactions, TAKE))
    for number in range(3):
        publish(("plant/a", number))
        assert losses(settled(port)) == {}
    assert first_copies(far) == [0, 1, 2]


@pytest.mark.slow
def test_one_message_that_the_broker_hangs_up_on_does_not_take_its_topic_with_it(site):
    port, far, publish = site(lambda p: HANG_UP if p.payload == b"0" else TAKE, version_5="refuse")
    publish(*numbered(10))
    assert losses(settled(port)) == {"refused": 1} and first_copies(far) == [*range(1, 10)]


def test_a_rule_that_keeps_order_waits_for_its_retry_and_other_rules_do_not(site):
    rules = [rule("plant/node/#", keep_order=True), rule()]
    is_open = []
    port, far, publish = site(
        lambda p: TAKE if is_open or p.payload != b"0" else ("answer", 0x80), rules=rules
    )
    publish(("plant/node/birth", 0))
    wait_for(lambda: len(far.seen) >= 3)
    publish(("plant/node/data", 1), ("plant/alarm", 2))
    wait_for(lambda: far.taken and far.seen[-1].payload != b"2")  # One more try fails.
    is_open.append(True)
    assert losses(settled(port)) == {} and first_copies(far) == [2, 0, 1]


def test_a_late_retry_does_not_replace_newer_retained_state(site):
    reactions = iter([IGNORE])
    port, far, publish = site(lambda _: next(reactions, TAKE), "--mqtt-keepalive", 1)
    publish(*numbered(2), retain=True)
    assert losses(settled(port)) == {}
    assert [(p.payload, p.retain) for p in far.taken] == [(b"1", True), (b"0", False)]


def test_a_retry_does_not_follow_a_newer_latest_value(site):
    reactions = iter([("answer", 0x97)])

    def reacts(publish):
        if publish.payload == b"0":
            time.sleep(0.5)  # Until the next is on its way.
        return next(reactions, TAKE)

    port, far, publish = site(reacts, rules=[rule(latest=True)])
    publish(("plant/a", 0))
    wait_for(lambda: far.seen)
    publish(("plant/a", 1))
    settled(port)
    assert far.payloads()[-1] == b"1"


def test_qos_2_in_3_1_1_keeps_to_what_mosquitto_takes(gateway):
    site = gateway(delay=0.025).start("--mqtt-version", "3.1.1", rules=[rule(qos=2)])
    site.port.change(up=False)
    site.publish("plant/a", range(150))
    site.port.change(up=True)
    assert site.cloud.numbers(150) == [*range(150)]


def test_a_broker_that_hangs_up_on_qos_2_gets_qos_1(gateway):
    site = gateway("max_qos 1").start("--mqtt-version", "3.1.1", rules=[rule(qos=2)])
    site.publish("plant/a", range(30))
    assert site.cloud.numbers(30) == [*range(30)] and losses(site.settled()) == {}
    assert "does not take QoS 2" in site.port.stderr


def test_so_does_one_that_ignores_it(site):
    port, far, publish = site(
        lambda p: IGNORE if p.qos == 2 else TAKE,
        "--mqtt-keepalive=1",
        version_5="refuse",
        rules=[rule(qos=2)],
    )
    publish(*numbered(30))
    assert losses(settled(port)) == {} and first_copies(far) == [*range(30)]


@pytest.mark.parametrize("version", ["3.1.1", "5"])
def test_an_exchange_of_qos_2_that_was_cut_is_not_left_in_the_session(gateway, version):
    site = gateway("log_type all", delay=0.2).start("--mqtt-version", version, rules=[rule(qos=2)])
    site.publish("plant/a", [1])
    wait_for(lambda: "Sending PUBREC" in site.far.stderr)
    site.cut()
    site.relay.delay = 0
    site.relay.restore()
    assert site.cloud.numbers(1) == [1]
    assert (
        sum("as switchd" in line and " c1," in line for line in site.far.stderr.splitlines()) == 1
    )


def test_a_given_client_id_and_keep_alive_are_used(serve, mosquitto):
    far = mosquitto()
    serve("--uplink", far.url, "--uplink-client-id", "site7", "--mqtt-keepalive", 60)
    wait_for(lambda: "as site7 (p5, c1, k60)" in far.stderr)


def test_a_keep_alive_over_the_limit_of_a_3_1_1_broker_is_named_and_can_be_lowered(serve, cleanup):
    far = cleanup.enter_context(OddBroker())
    far.max_keepalive = 60
    refused, port = serve("--uplink", far.url), serve("--uplink", far.url, "--mqtt-keepalive", 60)
    assert "--mqtt-keepalive" in wait_for(lambda: refused.status()["uplink"]["error"])
    wait_for(lambda: port.status()["uplink"]["connected"])


def test_a_lost_session_is_noticed_if_the_path_returns_between_two_versions(
    gateway, mosquitto, client, monkeypatch
):
    site = gateway().start()
    site.publish("plant/a", ["on"], retain=True)
    site.settled()
    site.cut()
    site.far.kill()
    cloud = client(mosquitto(site.far.port).port, "#")
    serve, versions = site.relay._serve, []

    def return_for_3_1_1(near):
        versions.append(near.recv(16, socket.MSG_PEEK).partition(b"MQTT")[2][:1])
        if versions[-2:] == [b"\5", b"\4"]:
            site.relay.restore()
        serve(near)

    monkeypatch.setattr(site.relay, "_serve", return_for_3_1_1)
    assert cloud.topics(1) == ["plant/a"] and site.uplink()["version"] == "5"


def test_retained_state_is_sent_again_only_when_the_broker_has_lost_it(gateway, mosquitto, client):
    site = gateway().start()
    site.publish("plant/a", ["old", "new"], retain=True, UserProperty=[("unit", "bar")])
    site.publish("plant/cleared", ["on", ""], retain=True)
    site.publish("plant/changed", ["before"], retain=True)
    site.settled()
    site.cut()
    site.relay.restore()
    site.publish("plant/live", ["x"])
    assert site.cloud.topics(6)[5:] == ["plant/live"]
    site.settled()
    site.cut()
    site.far.kill()
    site.publish("plant/changed", ["after"], retain=True)
    site.relay.target = (far := mosquitto()).port
    watcher = client(far.port, "#")
    site.relay.restore()
    wait_for(lambda: {b"new", b"after"} <= {message.payload for message in watcher.messages})
    assert site.settled()["uplink"]["delivered"] == 7
    state = {message.topic: message for message in client(far.port, "#").wait(2)}
    assert {t: m.payload for t, m in state.items()} == {
        "plant/a": b"new",
        "plant/changed": b"after",
    }
    assert state["plant/a"].properties.UserProperty == [("unit", "bar")]


def test_with_a_store_the_session_and_retained_state_outlast_our_restart(
    gateway, mosquitto, client, tmp_path
):
    site = gateway().start("--store", tmp_path / "store")
    site.publish("plant/a", ["state"], retain=True)
    site.settled()
    assert site.port.stop() == 0
    site.start("--store", tmp_path / "store").publish("plant/live", ["x"])
    wait_for(lambda: "plant/live" in site.cloud.topics(0))
    # The local broker may give its retained value anew, but only that comes through the port.
    assert site.settled()["uplink"]["delivered"] == len(site.cloud.messages) - 1
    assert site.port.stop() == 0
    site.edge = mosquitto()  # Now only the store has it.
    site.relay.target = (far := mosquitto()).port
    watcher = client(far.port, "#")
    site.start("--store", tmp_path / "store")
    assert [(m.payload, m.retain) for m in watcher.wait(1)] == [(b"state", True)]
