from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from tests.servers import Daemon, Mosquitto, MqttClient

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(tmp_path, cleanup):
    """Starts `switchd serve` with these arguments, and MQTT off unless they say otherwise."""

    def start(*arguments, **options):
        daemon = Daemon(tmp_path, *arguments, **options)
        cleanup.callback(daemon.http.close)
        cleanup.callback(daemon.kill)
        return daemon

    return start


@pytest.fixture
def mosquitto(tmp_path, cleanup):
    def start(*arguments, **options):
        broker = Mosquitto(tmp_path, *arguments, **options)
        cleanup.callback(broker.kill)
        return broker

    return start


@pytest.fixture
def mqtt_client(cleanup):
    def connect(port, *filters):
        client = MqttClient(port, *filters)
        cleanup.callback(client.close)
        return client

    return connect
