"""What tests in every folder need."""

import atexit
import gc
import os
import shutil
import socket
import subprocess
import sys
import time

import pytest

from switchd import Port, create_scheduler
from tests import forks

SWITCHD = [sys.executable, "-m", "switchd"]
MOST_RESERVED_PORTS = 32  # More than one test uses.

_reserved = []
atexit.register(lambda: [holder.close() for holder in _reserved])


def program(name):
    """The path of a system program. Without it a test skips on a user's machine and fails in CI."""
    folders = [os.path.dirname(sys.executable), os.environ.get("PATH", ""), "/usr/sbin"]  # noqa: PTH120
    if path := shutil.which(name, path=os.pathsep.join(folders)):
        return path
    if os.environ.get("CI"):
        pytest.fail(f"{name} is not installed")
    pytest.skip(f"needs {name}, which is not installed")


def faked_wall_clock(offset_file):
    """An environment in which the wall clock, and no other, is off by what the file says."""
    command = [program("faketime"), "-m", "-f", "+0", "printenv", "LD_PRELOAD"]
    return {
        "LD_PRELOAD": subprocess.check_output(command, text=True).strip(),
        "FAKETIME_TIMESTAMP_FILE": str(offset_file),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }


def clean_environment(**extra):
    return {k: v for k, v in os.environ.items() if not k.startswith("SWITCHD_")} | extra


def run_switchd(*arguments, env=None, fresh=False, **options):
    """`fresh` insists on a new interpreter, for a test of what it imports."""
    command = [*SWITCHD, *map(str, arguments)]
    options = {"env": clean_environment(**(env or {})), "timeout": 120} | options
    if not fresh and options.keys() <= {"env", "timeout", "cwd"}:
        return forks.run(command, **options)
    return subprocess.run(command, **({"capture_output": True, "text": True} | options))


def free_port():
    """On Linux the port stays reserved, so no other test is given it while its server is away.

    A socket that is bound and does not listen keeps the kernel from choosing the port. It refuses
    connections, and lets a server with SO_REUSEADDR listen there.
    """
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port = holder.getsockname()[1]
    _reserved.append(holder)
    if len(_reserved) > (MOST_RESERVED_PORTS if sys.platform == "linux" else 0):
        _reserved.pop(0).close()
    return port


def wait_for(condition, timeout=30):
    """The first true result. The time limit only ends a hang; it is no claim about speed."""
    start = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - start
        assert waited < timeout, "the condition never came true"
        time.sleep(min(0.005 + waited / 20, 0.1))  # Asking a daemon takes time from other tests.
    return result


def port_with(packets, scheduler="mix-r", **options):
    """A port in slot 0 that has admitted these (weight, deadline) pairs."""
    port = Port(create_scheduler(scheduler), **options)
    for weight, deadline in packets:
        port.admit(weight, deadline)
    return port


def left_in_cycles(work):
    """The types of what only a garbage collection would free. The daemon seldom runs a full one."""
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        work()
        gc.collect()
        return {type(item).__name__ for item in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
