"""The ways to a plain wheel. `make compiled` takes the way to a compiled one."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from switchd.daemon.settings.loading import load_settings
from switchd.version import is_compiled
from tests.support import clean_environment, program, run_switchd

ROOT = Path(__file__).parent.parent
# It builds each module's small library, and fails at the one that they share.
FAILING_COMPILER = """#!/bin/sh
echo "$@" >> "$0.log"
case "$*" in *_hot*) exit 1;; esac
exec {cc} "$@"
"""


@pytest.fixture
def clone(tmp_path):
    """The project, with one module to compile."""
    folder = tmp_path / "clone"
    built = shutil.ignore_patterns("__pycache__", "*.so")
    shutil.copytree(ROOT / "switchd", folder / "switchd", ignore=built)
    for name in ("hatch_build.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    text = (ROOT / "pyproject.toml").read_text()
    text = re.sub(r"(?ms)^modules = \[$.*?^\]", 'modules = ["switchd/traffic/scans.py"]', text)
    (folder / "pyproject.toml").write_text(text)
    return folder


def build(clone, kind="wheel", **variables):
    """Calls the backend as pip does. It prints what it asks to have installed."""
    code = (
        f"import hatch_build as b; print(b.get_requires_for_build_{kind}()); b.build_{kind}('..')"
    )
    command, environment = [sys.executable, "-B", "-c", code], clean_environment(**variables)
    before = set(clone.rglob("*"))
    run = subprocess.run(command, cwd=clone, env=environment, capture_output=True, text=True)
    assert set(clone.rglob("*")) == before
    return run


def plain_wheel(clone):
    (wheel,) = clone.parent.glob("*.whl")
    assert wheel.name.endswith("-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert not [name for name in archive.namelist() if name.endswith((".so", ".c", ".o"))]
    return wheel


@pytest.mark.parametrize(
    ("kind", "variables"),
    [("wheel", {"SWITCHD_BUILD": "plain"}), ("wheel", {"CC": "no-such-cc"}), ("editable", {})],
)
def test_a_build_that_compiles_nothing_asks_for_no_mypy(clone, kind, variables):
    run = build(clone, kind, **variables)
    assert run.returncode == 0, run.stderr
    assert "mypy" not in run.stdout
    plain_wheel(clone)


@pytest.mark.slow
def test_a_compiler_that_fails_half_way_leaves_a_plain_wheel_that_works(clone, tmp_path):
    (compiler := tmp_path / "cc").write_text(FAILING_COMPILER.format(cc=program("cc")))
    compiler.chmod(0o755)
    run = build(clone, CC=str(compiler))
    assert run.returncode == 0 and "mypy" in run.stdout and "stays plain Python" in run.stderr
    calls = [line for line in Path(f"{compiler}.log").read_text().splitlines() if " -c " in line]
    assert calls and all("-ffp-contract=off" in call for call in calls)
    shutil.unpack_archive(plain_wheel(clone), installed := tmp_path / "installed", "zip")
    assert run_switchd("--version", cwd=installed).stderr == "build: plain Python\n"


@pytest.mark.parametrize(
    ("wanted", "error"), [("compiled", "no C compiler"), ("yes", "must be plain or compiled")]
)
def test_a_build_that_cannot_be_what_is_asked_for_fails(clone, wanted, error):
    run = build(clone, SWITCHD_BUILD=wanted, CC="no-such-cc")
    assert run.returncode != 0 and error in run.stderr
    assert not list(clone.parent.glob("*.whl"))


def test_the_version_is_followed_by_the_build():
    build = "compiled" if is_compiled() else "plain Python"
    assert run_switchd("--version", fresh=True).stderr == f"build: {build}\n"


def test_serve_does_not_warn_of_the_variable(monkeypatch):
    monkeypatch.setenv("SWITCHD_BUILD", "plain")
    load_settings({}, pytest.fail)
