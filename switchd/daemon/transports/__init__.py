"""The ways in and out of the port, and what the service asks of each."""

import asyncio
from dataclasses import dataclass, field

from switchd.daemon.observers.monitor import Monitor, Reporter


@dataclass
class Banner:
    """What a transport says at the start: where it is, commands to paste, and warnings."""

    lines: list[str] = field(default_factory=list)
    examples: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Transport(Reporter):
    """The service calls `open`, `run`, `flush` and `close`, in that order. All are optional."""

    name = ""  # For the log.

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self.engine = monitor.engine
        self.settings = monitor.engine.settings

    @classmethod
    def create(cls, monitor: Monitor) -> "Transport | None":
        """None if the settings do not ask for it."""
        return cls(monitor)

    async def open(self) -> None:
        """Take sockets and devices, or raise InputError. No packet may be admitted yet."""

    async def run(self) -> None:
        """Work until cancelled. If this returns or raises before the end, the daemon stops."""
        await asyncio.Event().wait()

    def has_started(self) -> bool:
        """The banner waits a short while for this, so that a pasted command works."""
        return True

    def banner(self) -> Banner:
        return Banner()

    async def flush(self) -> None:
        """The port has sent its last packet: finish what can be finished in a second or two."""

    def close(self) -> None:
        """Give back what `open` took. This is also called if `open` failed half way."""
