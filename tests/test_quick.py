"""`make quick`, which the full run does not otherwise use."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_skipping_the_browser_leaves_later_tests_working():
    files = "tests/daemon/test_page.py", "tests/ip/test_alarm.py"
    command = sys.executable, "-m", "pytest", "--quick", "-p", "no:cacheprovider", *files
    run = subprocess.run(
        command, cwd=Path(__file__).parent.parent, capture_output=True, text=True, timeout=120
    )
    summary = run.stdout.splitlines()[-1]
    assert run.returncode == 0 and "passed" in summary and "skipped" in summary, run.stdout
