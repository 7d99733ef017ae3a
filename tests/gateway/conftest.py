import pytest

from tests import forks
from tests.gateway.receiving import Receiving
from tests.gateway.relay import Relay
from tests.gateway.rig import Client5, Gateway


@pytest.fixture
def client(cleanup):
    def connect(*arguments, **options):
        cleanup.callback((made := Client5(*arguments, **options)).close)
        return made

    return connect


@pytest.fixture
def relay(cleanup):
    def start(*arguments, **options):
        cleanup.callback((made := Relay(*arguments, **options)).close)
        return made

    return start


@pytest.fixture
def gateway(serve, mosquitto, cleanup, client):
    """The brokers, the relay and the clients. `start` adds the port."""
    return lambda *arguments, **path: Gateway(
        (serve, mosquitto, cleanup, client), *arguments, **path
    )


@pytest.fixture
def receive(tmp_path, cleanup):
    def start(*arguments, **options):
        cleanup.callback(
            (made := Receiving(tmp_path, *arguments, popen=forks.popen, **options)).kill
        )
        return made

    return start
