"""Writing a file without holding up the clock, which only appends to a queue.

If the disk fails or falls too far behind, the file stops there and the port goes on. It is not
resumed, so it never has a hole in it.
"""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Any, BinaryIO, Generic, TypeVar

from prometheus_client.core import Metric
from pydantic import BaseModel

from switchd.daemon.observers.metrics import counter, gauge
from switchd.daemon.observers.monitor import Reporter

log = logging.getLogger(__name__)

WRITE_EVERY_SECONDS = 0.05
CLOSE_SECONDS = 5

Item = TypeVar("Item")


class FileStatus(BaseModel):
    written: int
    lost: int
    error: str | None


class FileWriter(Reporter, Generic[Item]):
    """Encodes and writes items on a thread. It does nothing until `write_to` gives it a file.

    Items that wait have a total `cost` of about `limit` at most. `encode` gets `batch` items at
    most, since it holds the interpreter's lock, and with it the clock. `name` is that of the file
    in the status, metrics and messages, and `unit` that of its items.
    """

    def __init__(
        self,
        name: str,
        unit: str,
        encode: Callable[[list[Item]], bytes],
        batch: int,
        limit: int,
        cost: Callable[[Item], int] = lambda item: 1,
    ) -> None:
        self._name, self._unit, self._encode = name, unit, encode
        self._batch, self._limit, self._cost = batch, limit, cost
        self._queue: deque[Item] = deque()
        self._cost_added = self._cost_taken = 0  # Each is changed by one thread only.
        self._closing = threading.Event()
        self._offered = self.written = 0
        self.error: str | None = None
        self._thread: threading.Thread | None = None

    def write_to(self, file: BinaryIO) -> None:
        """Start writing. `file` must be unbuffered, so that what was written survives a kill."""
        self._file = file
        self._thread = threading.Thread(target=self._keep_writing, name=self._name, daemon=True)
        self._thread.start()

    @property
    def has_file(self) -> bool:
        return self._thread is not None

    @property
    def lost(self) -> int:
        """Items that are not in the file and never will be."""
        return 0 if self.error is None else self._offered - self.written - len(self._queue)

    def status(self) -> dict[str, Any]:
        status = {"written": self.written, "lost": self.lost, "error": self.error}
        return {self._name: status if self.has_file else None}

    def metrics(self) -> Iterator[Metric]:
        if not self.has_file:
            return
        name, unit = self._name, self._unit
        yield gauge(f"{name}_active", f"0 once the {name} has failed.", not self.error)
        yield counter(f"{name}_{unit}_written", f"The {unit} in the {name}.", self.written)
        yield gauge(f"{name}_{unit}_lost", f"The {unit} that are missing from it.", self.lost)

    def closing_warnings(self) -> list[str]:
        if self.error is None:
            return []
        return [f"the {self._name} lacks its last {self.lost:,} {self._unit}: {self.error}"]

    def add(self, item: Item) -> None:
        self._offered += 1
        if self._cost_added - self._cost_taken >= self._limit:
            self._stop("the disk is too slow")
        elif self.error is None:
            self._cost_added += self._cost(item)
            self._queue.append(item)

    def close(self) -> None:
        if self._thread is None:
            return
        self._closing.set()
        self._thread.join(CLOSE_SECONDS)
        if self._thread.is_alive():
            self._stop("the disk did not take the end of it in time")
            self._queue.clear()

    def _stop(self, reason: str) -> None:
        if self.error is None:
            self.error = reason
            log.error("the %s has stopped: %s. The port goes on", self._name, reason)

    def _keep_writing(self) -> None:
        queue = self._queue
        try:
            with self._file:
                while queue or not self._closing.wait(WRITE_EVERY_SECONDS) or queue:
                    items = [queue.popleft() for _ in range(min(len(queue), self._batch))]
                    self._cost_taken += sum(map(self._cost, items))
                    self._write(items)
        except OSError as error:
            self._stop(error.strerror or str(error))
            queue.clear()

    def _write(self, items: list[Item]) -> None:
        data, done = memoryview(self._encode(items)), 0
        try:
            while done < len(data):
                done += self._file.write(data[done:])
        except OSError:
            ends = accumulate(len(self._encode([item])) for item in items)
            self.written += sum(end <= done for end in ends)
            raise
        self.written += len(items)
