"""The Compose profile `bad-link` as plain processes on loopback, from the same files."""

from tests.deploy.files import compose_services, image_environment, start_broker
from tests.servers import Process
from tests.support import free_port, program, wait_for

SERVICES = {n: s for n, s in compose_services().items() if s.get("profiles") == ["bad-link"]}


def test_the_sensor_reaches_its_broker_across_the_link(tmp_path, serve, cleanup, mqtt_client):
    broker, relay = free_port(), free_port()
    start_broker(SERVICES["cloud-broker"], broker, tmp_path, cleanup)
    cloud = mqtt_client(broker, "sensor/#")
    environment = image_environment() | SERVICES["link"]["environment"]
    environment["SWITCHD_TCP"] = (
        environment["SWITCHD_TCP"]
        .replace("0.0.0.0:1883", f"127.0.0.1:{relay}")
        .replace("cloud-broker:1883", f"127.0.0.1:{broker}")
    )
    link = serve("--host", "127.0.0.1", env=environment).wait_ready()
    assert link.stderr == ""  # An unknown variable would draw a warning.

    link.change(up=False)
    name, *arguments = SERVICES["sensor"]["command"]
    arguments = [{"link": "127.0.0.1", "1883": relay}.get(each, each) for each in arguments]
    cleanup.callback(Process([program(name), *arguments], tmp_path).kill)
    wait_for(lambda: link.status()["pending"]["packets"])
    assert not cloud.messages
    link.change(up=True)
    assert cloud.wait(2)[1].topic == "sensor/temperature"
    assert link.status()["tcp"]["back"]["delivered"]


def test_the_sensor_has_no_way_round_the_link():
    sensor, link, broker = (
        set(SERVICES[name]["networks"]) for name in ("sensor", "link", "cloud-broker")
    )
    assert not sensor & broker and link == sensor | broker | {"default"}
