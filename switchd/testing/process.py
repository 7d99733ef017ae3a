"""`switchd serve` in a child process that does not outlive its parent."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

START_SECONDS = 60
STOP_SECONDS = 30

# The pipe closes however the parent ends. The child finds modules where the parent does.
_CHILD = """
import json, os, runpy, signal, sys, threading
sys.path[:] = json.loads(sys.argv.pop(1))
def end_with_parent():
    os.read(0, 1)
    signal.raise_signal(signal.SIGTERM)
threading.Thread(target=end_with_parent, daemon=True).start()
runpy.run_module("switchd", run_name="__main__")
"""
_BANNER = re.compile(r"^HTTP +(\S+).*^Try:.*\n\n", re.MULTILINE | re.DOTALL)


class StartError(RuntimeError):
    """The daemon did not start. The message is the daemon's own."""


def serve_command() -> list[str]:
    return [sys.executable, "-P", "-c", _CHILD, json.dumps(list(map(str, sys.path))), "serve"]


class DaemonProcess:
    """Starts a daemon, and waits for its banner. `options` are for Popen."""

    def __init__(
        self,
        command: Sequence[str],
        env: Mapping[str, str],
        popen: "Callable[..., subprocess.Popen[bytes]]" = subprocess.Popen,
        **options: Any,
    ) -> None:
        # The developer's own settings must not change what a test sees.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("SWITCHD_")}
        environment = {**inherited, "PYTHONIOENCODING": "utf-8", **env}
        folder = tempfile.TemporaryDirectory(prefix="switchd-", ignore_cleanup_errors=True)
        self._files = [Path(folder.name, name) for name in ("stdout", "stderr")]
        self._last_output = ["", ""]
        # Files, since a full pipe would stop the daemon.
        with self._files[0].open("wb") as stdout, self._files[1].open("wb") as stderr:
            self.popen = popen(
                command,
                stdin=subprocess.PIPE,
                stdout=stdout,
                stderr=stderr,
                env=environment,
                **options,
            )
        self.stop = weakref.finalize(
            self, _stop, self.popen, folder, self._files, self._last_output
        )
        try:
            self.url = self._wait_for_banner()
        except BaseException:
            self.popen.kill()
            self.stop()
            raise

    @property
    def stdout(self) -> str:
        return _read(self._files[0]) if self.stop.alive else self._last_output[0]

    @property
    def stderr(self) -> str:
        return _read(self._files[1]) if self.stop.alive else self._last_output[1]

    def _wait_for_banner(self) -> str:
        end = time.monotonic() + START_SECONDS
        while not (banner := _BANNER.search(self.stdout)):
            if (code := self.popen.poll()) is not None:
                raise StartError(f"switchd did not start (exit {code}): {self.stderr.strip()}")
            if time.monotonic() > end:
                raise StartError(
                    f"switchd did not start in {START_SECONDS} s. {self.stderr}".strip()
                )
            time.sleep(0.02)
        return banner[1]


def _read(file: Path) -> str:
    return file.read_text("utf-8", "replace")


def _stop(
    process: "subprocess.Popen[bytes]",
    folder: "tempfile.TemporaryDirectory[str]",
    files: list[Path],
    last_output: list[str],
) -> None:
    """Stop the daemon, gracefully if it can be, so that a recording gets its last line."""
    try:
        process.terminate()
        process.wait(STOP_SECONDS)
    except subprocess.TimeoutExpired:
        pass
    finally:
        process.kill()
        process.communicate()
        last_output[:] = map(_read, files)
        folder.cleanup()
