"""The command line inside the test's own process, which saves starting Python for each call."""

import contextlib
import io
import os
import sys
from subprocess import CompletedProcess
from unittest.mock import patch

from switchd.cli.main import main
from tests.support import clean_environment


def call_switchd(*arguments, input=b"", cwd="."):
    """Like `run_switchd`, for a command that ends by itself and handles no signals."""
    argv = ["switchd", *map(str, arguments)]
    data = input.encode() if isinstance(input, str) else input
    stdin, stdout, stderr = (
        io.TextIOWrapper(io.BytesIO(start), "utf-8") for start in (data, b"", b"")
    )
    status = 0
    with (
        patch.multiple(sys, argv=argv, stdin=stdin, stdout=stdout, stderr=stderr),
        patch.dict(os.environ, clean_environment(), clear=True),
        contextlib.chdir(cwd),
    ):
        try:
            main()
        except SystemExit as end:
            status = end.code
    stdout.seek(0)
    stderr.seek(0)
    return CompletedProcess(argv, status, stdout.read(), stderr.read())
