"""The bound on HTTP connections, and which of them gives way to a new one."""

import logging
from itertools import chain
from typing import Protocol

from switchd.protocol.limits import MAX_CONNECTIONS

log = logging.getLogger(__name__)


class Connection(Protocol):
    def waits_for_client(self) -> bool: ...

    def hang_up(self) -> None: ...


def connection_limit() -> int:
    """Return the most connections to allow. Half of the open files are left for other uses."""
    try:
        import resource
    except ImportError:
        return MAX_CONNECTIONS
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return MAX_CONNECTIONS if files == resource.RLIM_INFINITY else min(MAX_CONNECTIONS, files // 2)


class Connections:
    def __init__(self) -> None:
        self._silent: dict[Connection, None] = {}  # No request yet; the oldest is first.
        self._used: dict[Connection, None] = {}  # In the order of their last requests.

    def admit(self, connection: Connection) -> bool:
        """Add a connection, closing an idle one at the limit. Return False if all are busy."""
        if len(self._silent) + len(self._used) >= (limit := connection_limit()):
            log.warning("HTTP is at its limit of %d connections, so one is closed", limit)
            # A few silent ones are newcomers whose requests are on the way. Many are a flood.
            is_flood = len(self._silent) > limit // 4
            order = chain(self._silent) if is_flood else chain(self._used, self._silent)
            if (idle := next((each for each in order if each.waits_for_client()), None)) is None:
                return False
            self.forget(idle)
            idle.hang_up()
        self._silent[connection] = None
        return True

    def note_request(self, connection: Connection) -> None:
        self.forget(connection)
        self._used[connection] = None

    def forget(self, connection: Connection) -> None:
        self._silent.pop(connection, None)
        self._used.pop(connection, None)
