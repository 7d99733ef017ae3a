import pytest

from tests.ip.network import Peer, namespace, within


@pytest.fixture
def peer(cleanup):
    def make(host="127.0.0.1", port=0, inside=None):
        try:
            made = within(inside, Peer, host, port) if inside else Peer(host, port)
        except OSError:
            if ":" in host:
                pytest.skip("needs IPv6")
            raise
        return cleanup.enter_context(made)

    return make


@pytest.fixture
def home(cleanup):
    """A namespace with nothing but loopback."""
    return cleanup.enter_context(namespace())


@pytest.fixture
def names(cleanup):
    """Two names for namespaces that do not exist yet."""
    return [cleanup.enter_context(namespace(make=False)) for _ in "ab"]


@pytest.fixture
def patient(tmp_path):
    """Options under which no packet expires, however slow the machine."""
    file = tmp_path / "patient.toml"
    file.write_text('default = { flow = "all", weight_per_kb = 1, deadline_ms = 60000 }')
    return "--classes", file
