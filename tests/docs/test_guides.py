"""Each guide is followed from its first command to its last."""

import re
import tomllib

import pytest

from tests.docs.pages import ROOT, blocks, follow
from tests.support import program


def assert_as_shown(consoles):
    assert consoles
    for shown, printed in consoles:
        assert printed == shown


@pytest.mark.slow
def test_the_bad_link_guide(tmp_path):
    program("iperf3"), program("ping"), program("curl"), program("mosquitto_pub")
    _, printed = follow("bad-link.md", tmp_path, isolated=True)
    idle, _, scheduled = (
        re.findall(r"icmp_seq=(\d+) ttl", run) for run in printed.split("PING ")[1:]
    )
    assert idle[:5] == scheduled[:5] == ["1", "2", "3", "4", "5"]
    first, whole = map(float, re.search(r"First byte: (\S+) s. All: (\S+) s", printed).groups())
    assert first > 0.6 and whole > 2.6
    for line in ("with code 28.", "has arrived: fire", "photo is whole", "TCP back:", "TUN back:"):
        assert line in printed


@pytest.mark.slow
def test_the_readmes_three_jobs(tmp_path):
    program("mosquitto"), program("mosquitto_pub"), program("curl")
    sizing, (shown, printed), gateway = follow("README.md", tmp_path, isolated=True)[0]
    seconds = re.compile(r"(?<=after )[\d.]+")
    assert float(seconds.search(printed)[0]) > 4 * 0.315  # Two round trips.
    assert_as_shown([sizing, (seconds.sub("", shown), seconds.sub("", printed)), gateway])


@pytest.mark.slow
@pytest.mark.parametrize("page", ["size-a-link.md", "study-a-scheduler.md"])
def test_an_offline_guide_prints_what_it_shows(page, tmp_path):
    assert_as_shown(follow(page, tmp_path)[0])


@pytest.mark.slow
def test_the_pytest_guide(tmp_path):
    program("mosquitto")
    assert "4 passed" in follow("pytest.md", tmp_path)[1]


@pytest.mark.slow
def test_the_gateway_guide(tmp_path):
    program("mosquitto"), program("mosquitto_pub"), program("curl"), program("openssl")
    assert_as_shown(follow("mqtt-gateway.md", tmp_path, isolated=True)[0])
    deployed = tomllib.loads((ROOT / "deploy/gateway/gateway.toml").read_text())
    shown = tomllib.loads(blocks("mqtt-gateway.md", "toml")[0])
    assert deployed == {key: shown[key] for key in deployed}
