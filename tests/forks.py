"""Starts switchd by forking a Python that has already imported it.

Importing is most of what a start costs, and the tests start switchd hundreds of times. The fork is
a process like any other, with its own files, signals and exit. Whatever a fork could not imitate
gets a new interpreter. Run as a program, this module is the fork server.
"""

import gc
import json
import os
import runpy
import signal
import socket
import subprocess
import sys
import threading
import time
import weakref
from contextlib import ExitStack, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryFile

# A server for commands and one for daemons, so that a replay hashes unlike the run that it checks.
PRELOADED = {
    "-m": ["switchd.cli.commands.compare", "switchd.cli.commands.feed", "switchd.daemon.service"],
    "-P": ["switchd.cli.commands.serve", "switchd.daemon.service"],
}
# Variables that nothing reads while Python starts or imports.
READ_LATE = ("SWITCHD_", "PYTEST_", "XDG_STATE_HOME")
MOST_BYTES = 2**17  # Of a request.

_environment = os.environ | {"PYTHONIOENCODING": "utf-8"}


def popen(command, **options):
    """Like `subprocess.Popen`, which it is unless a fork would behave just the same."""
    command = [*map(str, command)]
    return (Fork if _can_fork(command, **options) else subprocess.Popen)(command, **options)


def run(command, timeout, **options):
    """Like `subprocess.run`, with the output captured as text."""
    with TemporaryFile("w+") as stdout, TemporaryFile("w+") as stderr:
        process = popen(command, stdout=stdout, stderr=stderr, **options)
        try:
            process.wait(timeout)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(command, process.wait(), stdout.read(), stderr.read())


def _can_fork(command, *, stdout=None, stderr=None, stdin=None, env=None, cwd=None, **others):
    env = {"PYTHONIOENCODING": "utf-8"} | (env or os.environ)
    return (
        sys.platform == "linux"
        and command[:3] in ([sys.executable, "-m", "switchd"], [sys.executable, "-P", "-c"])
        and not others
        and not (cwd and Path(cwd, "switchd").exists())
        and stdin in (None, subprocess.PIPE)
        and all(hasattr(file, "fileno") for file in (stdout, stderr))
        and all(name.startswith(READ_LATE) for name, _ in env.items() ^ _environment.items())
        and len(json.dumps([command, env])) < MOST_BYTES / 2
        # Another thread may be in another network namespace.
        and threading.current_thread() is threading.main_thread()
    )


class Fork:
    """The part of Popen that the tests use."""

    def __init__(self, command, stdout, stderr, stdin=None, env=None, cwd=None):
        self.args, self.returncode, self._stdin = command, None, ExitStack()
        self._server = _server(command[1])
        reading, writing = os.pipe()
        self._stdin.callback(os.close, writing)
        if stdin is None:
            self._stdin.close()
        request = [command[1:], dict(env or os.environ), str(Path(cwd or ".").absolute())]
        try:
            self.pid = self._server.ask(request, [reading, stdout.fileno(), stderr.fileno()])
        finally:
            os.close(reading)

    def poll(self):
        if self.returncode is None:
            self.returncode = self._server.ask(self.pid)
        return self.returncode

    def wait(self, timeout=None):
        start = time.monotonic()
        while self.poll() is None:
            if timeout is not None and time.monotonic() - start > timeout:
                raise subprocess.TimeoutExpired(self.args, timeout)
            time.sleep(0.01)
        return self.returncode

    def communicate(self):
        self._stdin.close()
        self.wait()

    def send_signal(self, number):
        if self.returncode is None:  # Until it has been waited for, the id stays its own.
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class _Server:
    """The fork server, which ends when this process does."""

    def __init__(self, kind):
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            command = [sys.executable, "-P", __file__, kind, str(theirs.fileno()), *sys.path]
            self._process = subprocess.Popen(
                command,
                env=_environment,
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
            )
        weakref.finalize(self, self._process.wait)
        weakref.finalize(self, self._socket.close)  # At exit, the later one comes first.

    def ask(self, request, files=()):
        # A socket for each answer, so that no thread or interrupted test leaves one for another.
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                socket.send_fds(
                    self._socket, [json.dumps(request).encode()], [theirs.fileno(), *files]
                )
            return json.loads(ours.recv(100))


_server = cache(_Server)


def _serve(requests):
    """Answer a command with its fork's id, and an id with its exit status. Returns in a fork."""
    while True:
        message, files, _, _ = socket.recv_fds(requests, MOST_BYTES, 4)
        if not message:
            os._exit(0)
        request = json.loads(message)
        with socket.socket(fileno=files.pop(0)) as asker:
            if isinstance(request, int):
                ended, status = os.waitpid(request, os.WNOHANG)
                answer = os.waitstatus_to_exitcode(status) if ended else None
            elif not (answer := os.fork()):
                for number, file in enumerate(files):
                    os.dup2(file, number)
            for file in files:
                os.close(file)
            if files and not answer:
                return request
            with suppress(BrokenPipeError):
                asker.send(json.dumps(answer).encode())


def _main():
    own_path, sys.path[:] = sys.path[:], sys.argv[3:]  # The switchd that the tests import.
    gc.disable()
    for name in "switchd.cli.main", *PRELOADED[sys.argv[1]]:
        import_module(name)
    gc.freeze()
    gc.enable()
    with socket.socket(fileno=int(sys.argv[2])) as requests:
        arguments, environment, folder = _serve(requests)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if arguments[0] == "-m":
        sys.path[:], sys.argv[:] = [folder, *own_path], arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.path[:], sys.argv[:] = own_path, ["-c", *arguments[3:]]
        exec(arguments[2], {"__name__": "__main__"})


if __name__ == "__main__":
    _main()
