"""The pytest plug-in. pytest loads it for every project where switchd is installed."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest

from switchd.testing.port import RunningPort, serve


@pytest.fixture
def switchd_port() -> Iterator[Callable[..., RunningPort]]:
    """Start ports as `switchd.testing.serve` does. Each is stopped when the test ends."""
    with ExitStack() as ports:

        def start(**options: Any) -> RunningPort:
            return ports.enter_context(serve(**options))

        yield start
