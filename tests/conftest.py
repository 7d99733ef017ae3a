import gc
import signal
import subprocess
from collections import Counter
from contextlib import ExitStack
from functools import partial

import pytest
from hypothesis import HealthCheck, settings

from switchd.testing.process import DaemonProcess
from switchd.version import is_compiled
from tests import forks
from tests.servers import Daemon, Mosquitto, MqttClient
from tests.support import program, run_switchd

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="skip the tests that start a process")
    parser.addoption("--compiled", action="store_true", help="insist on the compiled build")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector away from the imported modules, which stay for good."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Put first the files whose tests wait for processes, so that the others fill their pauses."""
    usual = [item for item in items if not item.get_closest_marker("slow")]
    waiting = Counter(item.path for item in usual if "cleanup" in item.fixturenames)
    items.sort(key=lambda item: -waiting[item.path])


@pytest.fixture(scope="session", autouse=True)
def _compiled(request, tmp_path_factory):
    if request.config.getoption("--compiled"):
        assert is_compiled()
        for folder in (".", tmp_path_factory.mktemp("elsewhere")):
            assert run_switchd("--version", cwd=folder, fresh=True).stderr == "build: compiled\n"


@pytest.fixture(scope="session", autouse=True)
def _children_hear_signals():
    """In the background or under nohup a signal is ignored, which children would inherit.

    They inherit no handler, so one that does nothing leaves them with the default.
    """
    for number in signal.SIGINT, signal.SIGHUP:
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture(autouse=True)
def _quick(request, monkeypatch):
    """Starting Python, a broker or a browser is what takes the time."""
    if request.config.getoption("--quick"):
        if "browser" in request.fixturenames:  # A skip inside Playwright leaves its loop running.
            pytest.skip("not quick")
        for kind in subprocess.Popen, forks.Fork:
            monkeypatch.setattr(kind, "__init__", lambda *_, **__: pytest.skip("not quick"))


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(cleanup):
    """Starts `switchd serve` with these arguments, and MQTT off unless they say otherwise."""

    def start(*arguments, **options):
        daemon = Daemon(*arguments, **({"popen": forks.popen} | options))
        cleanup.callback(daemon.close)
        cleanup.callback(daemon.kill)
        return daemon

    return start


@pytest.fixture
def switchd_port(switchd_port, request, monkeypatch):
    """The shipped fixture. It forks, except in the tests of the fixture itself."""
    if request.path.parent.name != "testing":
        forking = partial(DaemonProcess, popen=forks.popen)
        monkeypatch.setattr("switchd.testing.port.DaemonProcess", forking)
    return switchd_port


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


@pytest.fixture
def browser():
    # Not shared between tests: while it is open, this thread can run no other event loop.
    from playwright.sync_api import sync_playwright

    path = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    """A page that fails its test if a script throws, or if it asks for anything from outside."""
    context = browser.new_context(viewport={"width": 1280, "height": 900})
    page, faults = context.new_page(), []
    local = ("http://127.0.0.1", "file:", "data:", "blob:")
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("request", lambda request: request.url.startswith(local) or faults.append(request.url))
    yield page
    context.close()
    assert not faults
