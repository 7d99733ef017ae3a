"""Gathering changes on the event loop, and committing each group of them on a thread."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable, Iterator, MutableMapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from switchd.daemon.store.database import Changes, Database, Row

log = logging.getLogger(__name__)

# How long changes are gathered: if a sender waits for them, and if none does.
PROMPT_SECONDS, LAZY_SECONDS = 0.002, 0.1
RETRY_SECONDS = 0.5

OnCommit = Callable[[], None]


class Writer:
    """Writes changes in their order. What cannot be written is tried again until it can.

    `stamp` gives the state that goes with every commit.
    """

    def __init__(self, database: Database, stamp: Callable[[], dict[str, str]]) -> None:
        self._database, self._stamp = database, stamp
        self._changes, self._writing = Changes(), Changes()
        self._unwritten: set[int] = set()  # Rows that no commit has yet tried to write.
        self._waiters: list[OnCommit] = []
        self._has_work, self._is_awaited = asyncio.Event(), asyncio.Event()
        self._thread = ThreadPoolExecutor(1, "store")
        self.error: str | None = None  # Why the last commit failed.
        self.on_error: set[OnCommit] = set()
        self.commits = 0

    def add(self, number: int, row: Row) -> None:
        self._unwritten.add(number)
        self.replace(number, row)

    def replace(self, number: int, row: Row) -> None:
        self._changes.rows[number] = row
        self._has_work.set()

    def delete(self, number: int) -> None:
        if number in self._unwritten:
            self._unwritten.remove(number)
            del self._changes.rows[number]
        else:
            self._changes.rows[number] = None
            self._has_work.set()

    def set_state(self, key: str, value: str | None) -> None:
        self._changes.state[key] = value
        self._has_work.set()

    def after_commit(self, waiter: OnCommit) -> None:
        """Call `waiter` once all changes so far are on disk. Waiters are called in order."""
        self._waiters.append(waiter)
        self._has_work.set()
        self._is_awaited.set()

    async def run(self) -> None:
        while await self._has_work.wait():
            with suppress(TimeoutError):
                async with asyncio.timeout(LAZY_SECONDS):
                    await self._is_awaited.wait()
            await asyncio.sleep(PROMPT_SECONDS if self.error is None else RETRY_SECONDS)
            self._has_work.clear()
            self._is_awaited.clear()
            waiters, self._waiters = self._waiters, []
            try:
                if self._begin():
                    loop, write = asyncio.get_running_loop(), self._database.write
                    await loop.run_in_executor(self._thread, write, self._writing)
                    self.commits += 1
            except sqlite3.Error as error:
                self._waiters[:0] = waiters
                self._failed(error)
            else:
                self._succeeded()
                for waiter in waiters:
                    waiter()

    def write_now(self) -> None:
        """Commit on this thread, before or after `run`."""
        self._thread.submit(int).result()  # A commit may be under way.
        try:
            if self._begin():
                self._database.write(self._writing)
        except sqlite3.Error as error:
            self._failed(error)
        else:
            self._succeeded()

    def close(self) -> None:
        self._thread.shutdown()
        self._database.close()

    def _begin(self) -> bool:
        """Add the new changes to any that have failed. Returns whether there are any at all."""
        writing, changes = self._writing, self._changes
        self._changes, self._unwritten = Changes(), set()
        writing.rows |= changes.rows
        writing.state |= changes.state
        if not (writing.rows or writing.state):
            return False
        writing.state |= self._stamp()
        return True

    def _succeeded(self) -> None:
        if self.error is not None:
            log.info("the store can be written again")
        self._writing, self.error = Changes(), None

    def _failed(self, error: sqlite3.Error) -> None:
        if self.error is None:
            log.error(
                "the store %s cannot be written: %s. Is its disk full? "
                "Until it can, no message is acknowledged",
                self._database.folder,
                error,
            )
        self.error = str(error)
        self._has_work.set()
        for listener in list(self.on_error):
            listener()


class Values(MutableMapping[str, str]):
    """The store's small values, by name. Each change goes with the next commit."""

    def __init__(self, stored: dict[str, str], writer: Writer) -> None:
        self._values, self._writer = stored, writer

    def __getitem__(self, key: str) -> str:
        return self._values[key]

    def __setitem__(self, key: str, value: str) -> None:
        if self._values.get(key) != value:
            self._values[key] = value
            self._writer.set_state(key, value)

    def __delitem__(self, key: str) -> None:
        del self._values[key]
        self._writer.set_state(key, None)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
