"""Named network namespaces, through iproute2.

A namespace that switchd makes is marked in the alias of its loopback device. The mark lasts exactly
as long as the namespace, so a later daemon knows what a killed one left behind.
"""

import ctypes
import json
import logging
import os
import shutil
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from io import FileIO
from pathlib import Path
from typing import Any, TypeVar

from switchd.core.errors import InputError

log = logging.getLogger(__name__)

FOLDER = Path("/var/run/netns")
MARK = "made by switchd"
PRIVILEGES = (
    "run switchd with sudo, or give its container the capabilities NET_ADMIN and SYS_ADMIN and "
    "the device /dev/net/tun. --udp needs no privileges"
)
DEVICE_TABLE = Path("/proc/thread-self/net/dev")
_CLONE_NEWNET = 0x40000000

T = TypeVar("T")


def ip(*arguments: object, namespace: str | None = None) -> str:
    search = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    if (program := shutil.which("ip", path=search)) is None:
        raise InputError("--tun and --netns need the program ip; install the package iproute2")
    words = [*(["-n", namespace] if namespace else []), *map(str, arguments)]
    # In a session of its own, so that a second Ctrl-C does not cut the cleaning up short.
    done = subprocess.run(
        [program, *words],
        capture_output=True,
        text=True,
        errors="replace",
        env=os.environ | {"LC_ALL": "C"},
        start_new_session=True,
    )
    if done.returncode:
        cause = " ".join(done.stderr.split())
        is_denied = "not permitted" in cause or "Permission denied" in cause
        hint = f"; {PRIVILEGES}" if is_denied else ""
        raise InputError(f"`ip {' '.join(words)}` failed: {cause}{hint}")
    return done.stdout


def inside(namespace_fd: int, work: Callable[[], T]) -> T:
    """Run `work` inside a namespace, on a thread of its own so that the daemon stays outside."""

    def enter_and_work() -> T:
        if ctypes.CDLL(None, use_errno=True).setns(namespace_fd, _CLONE_NEWNET):
            raise OSError(code := ctypes.get_errno(), os.strerror(code))
        return work()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(enter_and_work).result()


class Namespace:
    """A named namespace, created if it is missing and locked against other daemons until closed."""

    def __init__(self, name: str) -> None:
        import fcntl  # Windows has none.

        self.name, self._path = name, FOLDER / name
        self._is_ours = not self._path.exists()
        if self._is_ours:
            ip("netns", "add", name)
        try:
            self.fd = os.open(self._path, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"cannot open the namespace {name}: {error.strerror}") from None
        try:
            fcntl.flock(self.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self.fd)
            raise InputError(f"another switchd is using the namespace {name}") from None
        self._devices: FileIO | None = None

    def prepare(self) -> None:
        if self._is_ours:
            ip("link", "set", "lo", "up", "alias", MARK, namespace=self.name)
        else:
            self._is_ours = self._show("link", "show", "lo")[0].get("ifalias") == MARK

    def addresses(self) -> dict[str, str]:
        """Map each address in the namespace to the name of its device."""
        return {
            address["local"]: device["ifname"]
            for device in self._show("address", "show")
            for address in device.get("addr_info", [])
            if "local" in address
        }

    def device_table(self) -> bytes:
        """Read the namespace's /proc/net/dev."""
        if self._devices is None:  # It stays open, since entering the namespace stalls the clock.
            self._devices = inside(self.fd, lambda: FileIO(DEVICE_TABLE))
        self._devices.seek(0)
        return self._devices.readall()

    def exists(self) -> bool:
        """Say whether the name still refers to this namespace."""
        try:
            return os.path.samestat(self._path.stat(), os.fstat(self.fd))
        except OSError:
            return False

    def close(self) -> None:
        if self.fd < 0:
            return
        try:
            if self._is_ours and self.exists():
                if left := ip("netns", "pids", self.name).split():
                    log.warning(
                        "the namespace %s is removed with processes still in it (%s); they keep "
                        "running, and a later switchd cannot reach them",
                        self.name,
                        ", ".join(left[:10]),
                    )
                ip("netns", "delete", self.name)
        except InputError as error:
            log.warning("the namespace %s is left behind: %s", self.name, error)
        finally:
            os.close(self.fd)
            self.fd = -1
            if self._devices is not None:
                self._devices.close()

    def _show(self, *arguments: str) -> Any:
        return json.loads(ip("-json", *arguments, namespace=self.name))
