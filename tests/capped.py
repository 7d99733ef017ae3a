"""Runs many commands of switchd under a cap on memory and CPU time, for the price of one start.

Each line of input is a JSON list of arguments. Each is run in a fork, and answered by a line with
its exit status and standard error. Rust and C may abort when memory runs out, hence the forks.
"""

import json
import os
import resource
import signal
import sys
import tempfile

from switchd.cli.main import build_app, main

MEMORY_BYTES, CPU_SECONDS = 450 * 10**6, 20

if __name__ == "__main__":
    build_app()  # It imports every command.
    for line in sys.stdin:
        with tempfile.TemporaryFile("w+") as errors:
            if not (child := os.fork()):
                resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES,) * 2)
                resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS,) * 2)
                signal.alarm(150)  # A library may also hang.
                os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
                os.dup2(errors.fileno(), 2)
                sys.argv[1:] = json.loads(line)
                try:
                    main()
                except SystemExit as end:
                    sys.stderr.flush()
                    os._exit(end.code)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            errors.seek(0)
            print(json.dumps([status, " ".join(errors.read().split())]), flush=True)
