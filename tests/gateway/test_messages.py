"""What a device's message keeps on its way, and the order in which it goes."""

import pytest

from tests.gateway.rig import OUT, rule, settled, with_rules
from tests.support import wait_for

PROPERTIES = {
    "UserProperty": [("a", "1"), ("a", "é")],
    "ResponseTopic": "reply/7",
    "CorrelationData": b"\0\xff",
    "ContentType": "text/plain",
    "PayloadFormatIndicator": 1,
}


@pytest.fixture
def plain(serve, mosquitto, client):
    """A port with no uplink, and a client that hears its output."""

    def start(*arguments, rules=()):
        broker = mosquitto()
        port = serve("--mqtt", broker.url, *arguments, env=with_rules(*rules)).wait_ready()
        return port, client(broker.port, f"{OUT}/#")

    return start


def test_qos_retain_and_properties_pass_through_an_uplink(gateway):
    site = gateway().start(rules=[rule("plant/sure", qos=1), rule()])
    kinds = [(qos, retain) for qos in (0, 1, 2) for retain in (False, True)]
    for count, (qos, retain) in enumerate(kinds, 1):
        site.publish("plant/温度", ["x"], qos=qos, retain=retain, **PROPERTIES)
        message = site.cloud.wait(count)[-1]
        assert (message.topic, message.qos, message.retain) == ("plant/温度", qos, retain)
        assert {name: getattr(message.properties, name) for name in PROPERTIES} == PROPERTIES
    site.publish("plant/sure", ["x"], qos=0)
    assert site.cloud.wait(7)[-1].qos == 1 and site.cloud.messages[-1].properties.isEmpty()
    assert site.settled()["uplink"]["delivered"] == 7 and site.port.stderr == ""


def test_they_pass_without_an_uplink_too_and_qos_is_never_below_the_ports(plain):
    _, device = plain()
    for count, qos in enumerate((0, 1, 2), 1):
        device.publish("plant/a", "x", qos, retain=True, **PROPERTIES)
        message = device.wait(count)[-1]
        assert (message.topic, message.qos, message.retain) == (f"{OUT}/plant/a", qos or 1, True)
        assert {name: getattr(message.properties, name) for name in PROPERTIES} == PROPERTIES


def test_without_an_uplink_stored_state_is_skipped(serve, mosquitto, client):
    device = client((broker := mosquitto()).port)
    for n in range(50):
        device.publish(f"plant/{n}", "x", retain=True)
    port = serve("--mqtt", broker.url, env=with_rules())
    wait_for(lambda: port.status()["mqtt"]["skipped"]["retained"] == 50)
    assert port.status()["received"]["packets"] == 0


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_stored_state_is_forwarded_once_and_again_only_if_it_changed(
    serve, mosquitto, relay, client, version
):
    edge, far = mosquitto(), mosquitto()
    device, cloud, local_path = client(edge.port), client(far.port, "#"), relay(edge.port)
    for topic in ("plant/same", "plant/changes"):
        device.publish(topic, "1", retain=True)
    brokers = ["--mqtt", local_path.url, "--uplink", far.url, "--mqtt-version", version]
    port = serve(*brokers, env=with_rules())
    assert [message.retain for message in cloud.wait(2)] == [True, True]
    local_path.cut()
    device.publish("plant/changes", "2", retain=True)
    local_path.restore()
    wait_for(lambda: port.status()["mqtt"]["skipped"]["retained"] == 1)
    assert cloud.numbers(3) == [1, 1, 2] and settled(port)["received"]["packets"] == 3


def test_a_repeated_value_and_a_deletion_of_retained_state_arrive(gateway, client):
    site = gateway().start("--bandwidth", "1Mbit", "--overhead", 99, rules=[rule(weight_per_kb=5)])
    site.publish("plant/gone", ["1", "1", ""], retain=True)
    site.publish("plant/kept", ["2"], retain=True)
    assert sorted(message.payload for message in site.cloud.wait(4)) == [b"", b"1", b"1", b"2"]
    assert client(site.far.port, "plant/gone", "plant/kept").topics(1) == ["plant/kept"]
    assert site.port.status()["received"]["weight"] == 4 * 5 * (1 + 99) / 1000


def test_expiry_caps_the_deadline_and_leaves_reduced(plain):
    port, device = plain("--clock", "manual", rules=[rule("slots/#", deadline=60_000), rule()])
    port.change(up=False)
    for topic in ("plant/brief", "slots/brief"):
        device.publish(topic, "x", MessageExpiryInterval=2)
    packets = [{"weight": 1, unit: 60_000} for unit in ("deadline", "deadline_ms")]
    device.publish("switchd/port0/in", packets, MessageExpiryInterval=2)
    device.publish("plant/lasting", "x", MessageExpiryInterval=50)
    port.wait_received(5)
    port.step(20_000)
    port.change(up=True)
    port.step(5)
    (message,) = device.wait(1)
    assert (
        message.topic.endswith("lasting") and 25 <= message.properties.MessageExpiryInterval <= 30
    )
    assert port.status()["dropped"]["expired"]["packets"] == 4


@pytest.mark.parametrize(
    "link",
    [["--delay", "20ms", "--jitter", "20ms"], ["--bandwidth", "1Mbit"]],
    ids=["slots", "bytes"],
)
def test_one_topic_keeps_its_order_whatever_the_weights(gateway, link):
    site = gateway().start(*link, "-s", "greedy", rules=[rule(weight_per_kb=10)])
    site.port.change(up=False)
    site.publish("plant/a", [b"%*d" % (10 + n * 37 % 100, n) for n in range(40)])
    site.port.change(up=True)
    assert site.cloud.numbers(40) == [*range(40)]


def test_latest_sends_the_newest_value(plain):
    port, device = plain("--clock", "manual", "--rate", 2, rules=[rule(latest=True)])
    assert port.status()["dropped"]["superseded"]["packets"] == 0
    for value in range(1, 21):
        device.publish("plant/level", value)
    port.wait_received(20)
    port.step(4)
    assert device.numbers(1) == [20]
    assert settled(port)["dropped"]["superseded"]["packets"] == 19


def test_with_latest_neither_a_chatty_topic_nor_a_quiet_one_starves(plain):
    port, device = plain("--clock", "manual", rules=[rule(latest=True)])
    for round in range(12):
        for topic in ("chatty", f"quiet{round % 4}", "chatty"):
            device.publish(f"plant/{topic}", round)
        port.wait_received(3 * round + 3)
        port.step()
    sent = [topic.rpartition("/")[2] for topic in device.topics(12)]
    assert sent.count("chatty") >= 2 and len(set(sent)) == 5


def test_a_deadline_under_one_slot_and_an_idle_option_draw_warnings(plain):
    rules = [rule("a/#", deadline_ms=200), rule("b/#", deadline_ms=500), rule("c/#", deadline=0)]
    port, _ = plain("--rate", 2, "--uplink-prefix", "a/", rules=rules)
    first, second, third = port.stderr.splitlines()
    assert "a/#" in first and "one slot of 500 ms" in first and "c/#" in second
    assert "--uplink-prefix does nothing without --uplink" in third
    port.change(rate=1)
    wait_for(lambda: "b/#" in port.stderr)


def test_a_property_that_cannot_be_read_does_not_end_all_input(serve, mosquitto, client):
    device = client((broker := mosquitto()).port)
    device.publish("plant/odd", "x", retain=True, ContentType="\ufeffa")
    port = serve("--mqtt", broker.url, env=with_rules())
    wait_for(lambda: port.status()["mqtt"]["skipped"]["retained"])
    device.publish("plant/a", "x")
    port.wait_received(1)
    assert "cannot be read" in port.stderr


def test_a_small_message_does_not_overtake_a_large_batch(plain):
    port, device = plain()
    port.change(up=False)
    packet = {"weight": 1, "deadline": 10**6}
    for body in ([packet] * 20_000 + [packet | {"id": "a"}], packet | {"id": "a"}, packet):
        device.publish("switchd/port0/in", body)
    port.wait_received(20_002)
    assert port.status()["rejected"]["mqtt"] == 1


@pytest.mark.parametrize("link", [[], ["--bandwidth", "1Mbit", "--delay", "100ms"]])
def test_a_long_step_waits_for_an_uplink_that_answers_and_not_for_one_that_is_stuck(gateway, link):
    site = gateway().start("--clock", "manual", *link, rules=[rule(deadline_ms=5000)])
    site.publish("plant/a", [b"%1000d" % n for n in range(50)])
    assert len(site.port.step(ms=10_000)) == 50
    assert site.cloud.numbers(50) == [*range(50)]
    site.settled()
    site.relay.stall()
    site.publish("plant/a", [bytes(50_000)] * 9)
    site.port.step(ms=10_000)
    assert site.port.status()["dropped"]["expired"]["packets"] > 0
