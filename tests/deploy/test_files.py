"""Each file in deploy/, through the program that will read it where that can be had."""

import json
import os
import re
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from switchd import __version__
from switchd.daemon.settings import Settings
from switchd.daemon.settings.loading import load_settings
from switchd.daemon.transports.http.access import Access
from tests.deploy.files import (
    DASHBOARD,
    DEPLOY,
    PANELS,
    ROOT,
    ROWS,
    compose_services,
    image_environment,
)
from tests.support import program


def output(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **({"cwd": ROOT} | options))
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_compose_accepts_the_file_and_publishes_only_on_loopback():
    # The package's wrapper exits with 0 whatever happens, so its binary is called.
    wrapper, package = program("docker-compose"), find_spec("compose")
    binary = Path(package.origin).with_name("docker-compose") if package else wrapper
    config = json.loads(output(binary, "--profile", "*", "config", "--format", "json"))
    assert len(config["services"]) == 13
    for service in config["services"].values():
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", []))
        files = [volume for volume in service.get("volumes", []) if volume["type"] != "volume"]
        assert all(Path(volume["source"]).exists() for volume in files)
        for name, need in service.get("depends_on", {}).items():
            awaited = config["services"][name]
            assert need["condition"] == "service_healthy"
            assert "build" in awaited or awaited["healthcheck"]["test"]


def test_systemd_accepts_the_unit(tmp_path):
    unit = (DEPLOY / "systemd/switchd.service").read_text()
    # It also checks that the programs exist.
    installed = unit.replace("/opt/switchd/bin", str(Path(sys.executable).parent))
    (file := tmp_path / "switchd.service").write_text(installed)
    command = [program("systemd-analyze"), "verify", file]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "switchd" not in result.stderr  # An unknown key draws only a warning.
    variables = re.findall(r"SWITCHD_(\w+)=", unit)
    assert {name.lower() for name in variables} <= {"config", *Settings.model_fields}


def test_hadolint_finds_nothing():
    assert output(program("hadolint"), "Dockerfile") == ""


def test_the_images_pins_satisfy_the_projects_dependencies():
    pins = dict(re.findall(r"(?m)^(\S+)==(\S+)", (DEPLOY / "image/requirements.txt").read_text()))
    for text in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        requirement = Requirement(text)
        if requirement.name != "iotcore":  # The image has no embedded broker.
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_alert_rules_fire_when_they_should():
    folder = DEPLOY / "prometheus"
    assert "7 rules found" in output(
        program("promtool"), "check", "config", folder / "prometheus.yml"
    )
    assert "SUCCESS" in output(program("promtool"), "test", "rules", "alerts_test.yml", cwd=folder)


def test_mosquittos_config_avoids_its_known_traps():
    lines = (DEPLOY / "mosquitto/mosquitto.conf").read_text().splitlines()
    config = dict(line.split(" ", 1) for line in lines if line and not line.startswith("#"))
    assert (config["listener"], config["set_tcp_nodelay"]) == ("1883 0.0.0.0", "true")
    assert "allow_anonymous" in config
    assert int(config["max_queued_messages"]) >= 100_000


def test_grafana_is_given_the_dashboard_and_its_data_source():
    provisioning = DEPLOY / "grafana/provisioning"
    (source,) = yaml.safe_load((provisioning / "datasources/prometheus.yml").read_text())[
        "datasources"
    ]
    (provider,) = yaml.safe_load((provisioning / "dashboards/switchd.yml").read_text())["providers"]
    grafana = compose_services()["grafana"]
    folder = provider["options"]["path"]
    assert f"./deploy/grafana/dashboards:{folder}:ro" in grafana["volumes"]
    assert (
        grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
        == f"{folder}/switchd.json"
    )
    assert "${DS_" not in json.dumps(DASHBOARD)
    for user in PANELS + DASHBOARD["templating"]["list"]:
        assert user["datasource"]["uid"] == source["uid"]


def test_panels_have_units_and_descriptions_and_do_not_overlap():
    assert all(p["description"] and p["fieldConfig"]["defaults"]["unit"] for p in PANELS)
    assert len({panel["id"] for panel in (*PANELS, *ROWS.values())}) == len(PANELS) + len(ROWS)
    assert all(row["collapsed"] for row in ROWS.values())
    for panels in DASHBOARD["panels"], *([row, *row["panels"]] for row in ROWS.values()):
        cells = []
        for panel in panels:
            x, y, width, height = (panel["gridPos"][key] for key in "xywh")
            cells += [(x + i, y + j) for i in range(width) for j in range(height)]
        assert len(cells) == len(set(cells)) == 24 * (1 + cells[-1][1] - cells[0][1])


@pytest.mark.parametrize(
    ("folder", "ports"), [("base", ["port0"]), ("two-hops", ["port0", "port1"])]
)
def test_kubernetes_gets_one_valid_restricted_pod_for_each_port(
    folder, ports, tmp_path, monkeypatch
):
    no_cluster = os.environ | {"KUBECONFIG": os.devnull}
    text = output(program("kubectl"), "kustomize", DEPLOY / "kubernetes" / folder, env=no_cluster)
    (tmp_path / "all.yaml").write_text(text)
    output(program("kubernetes-validate"), "--strict", tmp_path / "all.yaml")
    objects = list(yaml.safe_load_all(text))
    maps = {o["metadata"]["name"]: o["data"] for o in objects if o["kind"] == "ConfigMap"}
    selectors = [o["spec"]["selector"] for o in objects if o["kind"] == "Service"]
    services = [o["metadata"]["name"] for o in objects if o["kind"] == "Service"]
    names = []
    for spec in (o["spec"] for o in objects if o["kind"] == "Deployment"):
        assert (spec["replicas"], spec["strategy"]["type"]) == (1, "Recreate")
        assert selectors.count(spec["template"]["metadata"]["labels"]) == 1
        pod = spec["template"]["spec"]
        (container,) = pod["containers"]
        assert pod["securityContext"]["runAsNonRoot"] and not pod["enableServiceLinks"]
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        assert container["image"].endswith(f":{__version__}")
        environment = image_environment() | maps[container["envFrom"][0]["configMapRef"]["name"]]
        for variable in container["env"]:  # As the kubelet expands them, in the namespace "lab".
            value = variable.get("value", "lab")
            environment[variable["name"]] = re.sub(r"\$\((\w+)\)", r"{\1}", value).format(
                **environment
            )
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment)
            names.append((settings := load_settings({}, pytest.fail)).name)
        labels = spec["template"]["metadata"]["labels"]
        host = f"{services[selectors.index(labels)]}.lab:8080"
        Access(settings).check({"headers": [(b"host", host.encode())]})
    assert names == ports


def test_the_docs_build_and_run_the_image_that_kubernetes_wants():
    deployment = (DEPLOY / "kubernetes/base/deployment.yaml").read_text()
    (image,) = re.findall(r"image: (\S+)", deployment)
    commands = re.findall(
        r"^docker (?:build|run) .*", (ROOT / "docs/reference/deployment.md").read_text(), re.M
    )
    assert commands and all(image in command.split() for command in commands)
