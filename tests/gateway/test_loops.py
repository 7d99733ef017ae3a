"""An uplink that leads back to the local broker."""

from switchd.daemon.transports.mqtt import loops
from switchd.daemon.transports.mqtt.messages import DeviceMessage
from tests.gateway.rig import OPEN, rule, settled, with_rules
from tests.support import run_switchd, wait_for


def skipped(port):
    return port.status()["mqtt"]["skipped"]["own_output"]


def test_the_local_broker_is_refused_as_an_uplink(mosquitto):
    broker = mosquitto()
    brokers = ["--mqtt", broker.url, "--uplink", f"mqtt://localhost:{broker.port}"]
    result = run_switchd("serve", "--port", 0, *brokers, env=with_rules())
    assert result.returncode == 2 and "--uplink-prefix" in result.stderr


def test_with_a_prefix_it_serves_and_nothing_goes_round(serve, mosquitto, client):
    device = client((broker := mosquitto()).port, "far/#")
    brokers = ["--mqtt", broker.url, "--uplink", broker.url, "--uplink-prefix", "far/"]
    port = serve(*brokers, env=with_rules(rule("#"))).wait_ready()
    before = skipped(port)
    for _ in range(10):
        device.publish("plant/a", "same")
    port.wait_received(10)
    wait_for(lambda: skipped(port) >= before + 10)
    assert settled(port)["received"]["packets"] == 10
    assert device.topics(10) == ["far/plant/a"] * 10


def test_the_local_broker_under_another_name_is_found_out(serve, mosquitto, relay, client):
    device = client((broker := mosquitto()).port)
    port = serve("--mqtt", broker.url, "--uplink", relay(broker.port).url, env=with_rules())
    port.wait_ready()
    for count in (1, 2):
        device.publish("plant/a", count)
        wait_for(lambda count=count: skipped(port) == count)
    assert settled(port)["received"]["packets"] == loops.MARK_AT + 2 and "loop" in port.stderr


def test_so_is_a_bridge_back_that_drops_properties(serve, mosquitto, client):
    device = client((edge := mosquitto()).port, "hello")
    bridge = f"connection back\naddress 127.0.0.1:{edge.port}\ntopic # out 1\nnotifications false"
    far = mosquitto(settings=OPEN + bridge)
    client(far.port).publish("hello", "x", retain=True)
    device.wait(1)
    port = serve("--mqtt", edge.url, "--uplink", far.url, env=with_rules()).wait_ready()
    device.publish("plant/a", "x")
    wait_for(lambda: skipped(port) == 2)
    received = settled(port)["received"]["packets"]
    assert received <= loops.PROBE_AT + 5 and "loop" in port.stderr


def test_a_device_that_repeats_itself_is_no_loop(gateway):
    site = gateway().start()
    for count in range(1, loops.MARK_AT + 5):
        site.device.publish("plant/heartbeat", "1")
        site.cloud.wait(count)
    assert (skipped(site.port), site.port.stderr) == (0, "")


def test_what_was_sent_is_forgotten_once_it_can_be_no_echo(monkeypatch):
    guard = loops.LoopGuard("site/", print)
    for second in range(1000):
        monkeypatch.setattr(loops, "monotonic", lambda now=second: now)
        guard.sending(DeviceMessage("a", b"%d" % second, 1, False, None, print, "a"))
    assert len(guard._sent) == 1 + loops.PREFIXED_ECHO_SECONDS
    assert guard.is_echo(DeviceMessage("site/a", b"940", 1, False, None, print, "a"))
