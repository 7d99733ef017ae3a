"""What a gateway tells of its backlog and its losses."""

import json
import time

import pytest

from switchd.daemon.transports.mqtt.uplink.health import SHORTEST_GAP, News
from tests.gateway.odd_broker import TAKE, OddBroker
from tests.gateway.rig import rule, settled, with_rules
from tests.support import wait_for

RULES = [rule("plant/+/alarm", flow="alarms", urgent=True), rule(flow="readings")]


def test_each_flow_has_a_backlog_whose_age_outlasts_a_restart(gateway, tmp_path):
    rig, options = gateway(), ("--store", tmp_path / "store", "--grace", 0)
    rig.start(*options, rules=RULES).relay.stall()
    began = time.monotonic()
    rig.publish("plant/1/alarm", ["fire"])  # It leaves the port, and is not acknowledged.
    alarm_came = time.monotonic()
    rig.publish("plant/1/level", [bytes(2000)] * 20)
    for _ in range(2):
        asked = time.monotonic()
        alarms, readings = (rig.port.status()["flows"][name] for name in ("alarms", "readings"))
        assert (alarms["backlog"], readings["backlog"]) == (1, 20)
        assert (alarms["delivered"], alarms["arrived"]) == (None, 0)
        age = rig.port.metric("backlog_oldest_age_seconds", flow="alarms")
        assert asked - alarm_came - 0.1 < alarms["oldest_age_ms"] / 1000 <= age + 0.001
        assert age < time.monotonic() - began + 0.1
        assert rig.port.metric("backlog_packets", flow="readings") == 20
        if rig.uplink()["connected"]:
            rig.cut()
            rig.port.stop()
            rig.start(*options, rules=RULES, connected=False)
    rig.relay.restore()
    alarms = rig.settled()["flows"]["alarms"]
    assert (alarms["backlog"], alarms["oldest_age_ms"], alarms["delivered"]) == (0, None, 1)


def test_a_flow_that_is_refused_is_not_delivered(serve, mosquitto, client):
    def reacts(publish):
        return ("answer", 0x87) if publish.topic.endswith("alarm") else TAKE

    with OddBroker(reacts, version_5="accept") as far:
        edge = mosquitto()
        port = serve("--mqtt", edge.url, "--uplink", far.url, env=with_rules(*RULES)).wait_ready()
        device = client(edge.port)
        for topic in ("plant/1/alarm", "plant/2/alarm", "plant/1/level"):
            device.publish(topic, "x")
        port.wait_received(3)
        alarms, readings = (settled(port)["flows"][name] for name in ("alarms", "readings"))
        assert (alarms["delivered"], alarms["arrived"], alarms["undelivered"]) == (0, 0, 2)
        assert readings["delivered"] == 1
        assert port.metric("packets_undelivered_total", flow="alarms") == 2
        port.stop()
        assert "of the flow alarms: 2" in port.stdout


def test_an_expired_alarm_is_named_even_among_many_readings(gateway, client):
    rig = gateway()
    rig.start("--mqtt-drop-notices", rules=[r | {"deadline_ms": 100} for r in RULES]).cut()
    notices = client(rig.edge.port, "switchd/port0/dropped")
    rig.publish("plant/1/level", range(30))
    rig.publish("plant/7/alarm", ["fire"])
    wait_for(lambda: "'alarms' on 'plant/7/alarm' is lost, as expired" in rig.port.stderr)
    assert json.loads(notices.wait(31)[-1].payload)["topic"] == "plant/7/alarm"
    assert rig.port.stderr.count("plant/1/level") == 5


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_the_status_tells_the_cloud_and_is_quiet_without_news(gateway, client, version):
    rig = gateway()
    options = "--uplink-prefix", "sites/7/", "--uplink-status", "status", "--mqtt-version", version
    rules = [rule("late", flow="late", deadline=0), rule("#", batch_ms=1)]
    cloud = client(rig.far.port, "sites/7/status")

    def latest(is_wanted):
        def found():
            status = cloud.messages and json.loads(cloud.messages[-1].payload)
            return status and is_wanted(status) and status

        return wait_for(found)

    rig.start(*options, *(["--bandwidth", "2400bit"] if version == "5" else []), rules=rules)
    latest(lambda status: status["online"] and "faults" not in status)
    assert cloud.messages[-1].retain and len(cloud.messages[-1].payload) < 100
    told = len(cloud.messages)
    time.sleep(SHORTEST_GAP + 1.5)
    assert len(cloud.messages) == told
    rig.publish("late", [1])
    status = latest(lambda status: status["flows"])
    assert status["flows"] == {"late": {"backlog": 0, "oldest_age_s": 0, "lost": 1}}
    rig.cut()
    latest(lambda status: status == {"online": False})
    rig.relay.restore()
    latest(lambda status: status["online"])
    rig.port.stop()
    latest(lambda status: status.get("stopped") and not status["online"])
    assert json.loads(client(rig.far.port, "sites/7/status").wait(1)[0].payload)["stopped"]


@pytest.mark.parametrize("has_store", [True, False])
def test_the_last_status_counts_stored_messages_as_backlog(gateway, client, tmp_path, has_store):
    rig = gateway()
    store = ["--store", tmp_path / "store"] if has_store else []
    rig.start("--uplink-status", "status", "--grace", 0, *store, rules=RULES).port.change(up=False)
    rig.publish("plant/1/level", range(3))
    wait_for(lambda: rig.port.status()["pending"]["packets"] == 3)
    rig.port.stop()
    status = json.loads(client(rig.far.port, "status").wait(1)[0].payload)
    (flow,) = status["flows"].values()
    assert status["stopped"]
    assert (flow["backlog"], flow["lost"]) == ((3, 0) if has_store else (0, 3))


def test_a_backlog_is_told_and_so_is_its_end(gateway, client):
    rig = gateway()
    cloud = client(rig.far.port, "status")
    rig.start("--uplink-status", "status", rules=RULES).port.change(up=False)
    rig.publish("plant/1/level", range(3))

    def told():
        return cloud.messages and json.loads(cloud.messages[-1].payload)["flows"].get("readings")

    wait_for(lambda: told() and told()["oldest_age_s"] >= 5)
    assert told()["backlog"] == 3
    rig.port.change(up=True)
    wait_for(lambda: told() == {"backlog": 0, "oldest_age_s": 0, "lost": 0})


def test_endless_news_is_told_ever_more_rarely_and_a_cleared_backlog_at_once():
    news, told = News(), []
    for second in range(1000, 1000 + 3 * 3600):
        if news.is_due(second, True, second):
            news.told(second, True, second)
            told.append(second)
    assert told[1] - told[0] == SHORTEST_GAP and len(told) < 25
    assert not news.is_due(told[-1], True, 10**6)
    assert news.is_due("clear", False, told[-1] + SHORTEST_GAP)
