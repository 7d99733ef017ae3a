"""Waiting for the embedded broker's subscribers, which lose what they have not read when it ends.

They are all on this machine, so Linux's table of sockets shows what each has yet to read.
"""

import asyncio
from collections.abc import Callable
from pathlib import Path
from time import monotonic

POLL_SECONDS = 0.05
QUIET_POLLS = 3  # The broker may be just about to write more.
ESTABLISHED = "01"


def unread_bytes(port: int) -> list[int] | None:
    """Return the bytes on their way to each client of this port. None if the system cannot say."""
    try:
        lines = Path("/proc/net/tcp").read_text().splitlines()[1:]
    except OSError:
        return None
    suffix, unread = f":{port:04X}", dict[str, int]()
    for line in lines:
        _, local, remote, state, queues, *_ = line.split()
        to_send, to_read = (int(count, 16) for count in queues.split(":"))
        if state == ESTABLISHED and local.endswith(suffix):
            unread[remote] = unread.get(remote, 0) + to_send
        elif state == ESTABLISHED and remote.endswith(suffix):
            unread[local] = unread.get(local, 0) + to_read
    return list(unread.values())


async def wait_for_readers(port: int, until: Callable[[], float]) -> int:
    """Wait until all is read, or until the monotonic time that `until` gives.

    Returns the number of clients that still have bytes to read.
    """
    quiet = polls = 0
    while quiet < QUIET_POLLS and (unread := unread_bytes(port)) != []:
        quiet = 0 if unread is None or any(unread) else quiet + 1
        polls += 1
        if polls > QUIET_POLLS and monotonic() > until():
            return sum(count > 0 for count in unread or ())
        await asyncio.sleep(POLL_SECONDS)
    return 0
