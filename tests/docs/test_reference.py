"""The reference's examples are run, and its tables are held against the product."""

import doctest
import re
import shlex
import subprocess
import sys

import pytest

import switchd
from switchd.daemon.settings import Settings
from switchd.daemon.settings.loading import load_settings
from switchd.schedulers.registry import BUILT_IN
from switchd.traffic.classes import Classifier, Headers
from tests.docs.pages import PAGES, blocks, save_files, text
from tests.support import run_switchd


def test_the_python_page():
    results = doctest.testfile(str(PAGES["python.md"]), module_relative=False, encoding="utf-8")
    assert results.attempted > 10 and not results.failed
    assert all(name in text("python.md") for name in switchd.__all__ if name != "__version__")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param("experiments.md", marks=pytest.mark.slow),
        "traces.md",
        "bandwidth.md",
        "scenarios.md",
        "workloads.md",
        "classes.md",
        "adversaries.md",
        "writing-a-scheduler.md",
    ],
)
def test_offline_commands_run(page, tmp_path):
    save_files(page, tmp_path)
    commands = [
        shlex.split(line)[1:] for block in blocks(page, "sh") for line in block.splitlines()
    ]
    results = [run_switchd(*command, cwd=tmp_path) for command in commands if command[0] != "serve"]
    assert results and [result.stderr for result in results if result.returncode] == []


def test_the_example_files_load(tmp_path):
    def saved(page):
        (tmp_path / "example.toml").write_text(blocks(page, "toml")[0])
        return tmp_path / "example.toml"

    for page in ("configuration.md", "mqtt.md"):
        assert load_settings({"config": saved(page)}, print).mqtt_rules[0].deadline_ms == 200
    classifier = Classifier(saved("classes.md"), per_kb=False)
    assert classifier.classify(Headers(dscp=12)).flow == "telemetry"


def test_every_option_scheduler_route_and_metric_is_in_the_manual(serve, tmp_path):
    manual = "".join(map(text, PAGES))
    for key in Settings.model_fields:
        assert key in manual.replace("-", "_")
    assert all(f"`{name}" in text("schedulers.md") for name in BUILT_IN)
    daemon = serve("--demo", "--mqtt", "embedded", "--mqtt-port", 0, "--record", tmp_path / "run")
    for path, methods in daemon.http.get("/openapi.json").json()["paths"].items():
        assert all(f"`{method.upper()} {path}`" in text("http.md") for method in methods)
    names = re.findall(r"# TYPE switchd_(\w+)", daemon.http.get("/metrics").text)
    assert [name for name in names if f"`{name}`" not in manual] == []


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_examples_of_tests_pass(tmp_path):
    (tmp_path / "test_examples.py").write_text("\n".join(blocks("testing.md", "python")))
    run = subprocess.run([sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout
