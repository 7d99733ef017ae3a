"""The manual's pages, and running their examples as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.ip.network import why_no_namespaces
from tests.support import clean_environment, program

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]}

# The examples name fixed ports and namespaces, so they get a machine of their own to name them in.
_ISOLATED = ["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
_ISOLATED_START = """
mkdir -p /run/netns && mount -t tmpfs none /run/netns && ip link set lo up
shopt -s expand_aliases
alias sudo=  # A function would put a subshell between `kill $!` and the program.
sleep() {  # A reader waits for longer on a busy machine, where switchd may still be starting.
  while pgrep --runstates R,D --exact switchd > /dev/null; do command sleep 0.2; done
  command sleep $(($1 + 3))
}
"""


def text(page):
    return PAGES[page].read_text("utf-8")


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text(page))


def save_files(page, folder):
    for name, content in re.findall(r"(?s)Save this as `(\S+)`:\n\n```\w+\n(.*?)```", text(page)):
        (folder / name).write_text(content)


def follow(page, folder, languages="sh|console", isolated=False):
    """Run the page's commands in one shell.

    Returns each console block as (what the page shows, what was printed), and all other output.
    """
    save_files(page, folder)
    script, shown = ["set -e"], []
    for language, block in re.findall(rf"(?ms)^```({languages})\n(.*?)^```", text(page)):
        if language == "sh":
            script.append(block)
            continue
        for command in re.findall(r"(?m)^\$ (.*)", block):
            script.append(
                f"{{ cat <<'END'\n$ {command}\nEND\n{command}; }} >> .printed-{len(shown)}"
            )
        shown.append(block)
    shell = ["bash", "-c", "\n".join(script)]
    if isolated:
        if reason := why_no_namespaces():
            pytest.skip(reason)
        shell = [program("unshare"), *_ISOLATED, "bash", "-c", _ISOLATED_START + shell[2]]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    environment = clean_environment(PATH=path, no_proxy="*")
    run = subprocess.run(
        shell, cwd=folder, env=environment, capture_output=True, text=True, timeout=170
    )
    assert run.returncode == 0, run.stdout + run.stderr
    printed = [(folder / f".printed-{n}").read_text("utf-8") for n in range(len(shown))]
    return list(zip(shown, printed, strict=True)), run.stdout
