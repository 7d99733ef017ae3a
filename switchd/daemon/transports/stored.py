"""The store as a transport: it brings in the last run's messages, and reports its status."""

from collections.abc import Iterator
from typing import Any, ClassVar

from prometheus_client.core import Metric
from pydantic import BaseModel

from switchd.daemon.observers.metrics import counter, counters, gauge
from switchd.daemon.store.store import Store
from switchd.daemon.transports import Banner, Transport


class StoreStatus(BaseModel):
    path: str
    messages: int
    restored: int
    file_bytes: int
    error: str | None
    dropped: dict[str, int]


class Stored(Transport):
    """Runs the store. It must run before other transports, so that new messages follow the old."""

    name = "store"
    status_types: ClassVar = {"store": StoreStatus}

    def __init__(self, store: Store) -> None:
        self._store = store
        self._is_restored = False

    async def open(self) -> None:
        self._store.open()

    async def run(self) -> None:
        self._store.restore()
        self._is_restored = True
        await self._store.run()

    def has_started(self) -> bool:
        return self._is_restored

    def close(self) -> None:
        self._store.close()

    def why_not_ready(self) -> str | None:
        error = self._store.writer.error
        return error and f"the store cannot be written: {error}"

    def status(self) -> dict[str, Any]:
        store = self._store
        status = {
            "path": str(store.folder),
            "messages": store.messages,
            "restored": store.restored,
            "file_bytes": store.file_bytes(),
            "error": store.writer.error,
            "dropped": dict(store.dropped),
        }
        return {"store": status}

    def metrics(self) -> Iterator[Metric]:
        store = self._store
        yield gauge("store_messages", "Messages that the store keeps.", store.messages)
        yield gauge("store_file_bytes", "What the store takes on disk.", store.file_bytes())
        yield gauge("store_writable", "0 while commits fail.", store.writer.error is None)
        yield counter("store_commits", "Transactions written.", store.writer.commits)
        yield counters(
            "store_messages_dropped", "Given up since the store was made.", "reason", store.dropped
        )

    def banner(self) -> Banner:
        store = self._store
        banner = Banner(
            [f"Store  {store.folder}  (messages from the last run: {store.restored:,})"]
        )
        if store.restored and store.clock.doubt:
            banner.warnings.append(
                f"at the store's last write {store.clock.doubt}. One of these may be wrong, "
                "so the time in between is not taken off the stored messages' deadlines"
            )
        if expired := store.dropped_at_start["expired"]:
            banner.warnings.append(
                f"stored messages that expired while switchd was away: {expired:,}"
            )
        if overflow := store.dropped_at_start["overflow"]:
            banner.warnings.append(
                f"stored messages that were dropped because the buffer is full: {overflow:,}"
            )
        return banner

    def closing_notes(self) -> list[str]:
        if self._store.writer.error is not None:
            return []
        return [f"Kept in the store for the next start: {self._store.messages:,}"]

    def closing_warnings(self) -> list[str]:
        if (error := self._store.writer.error) is None:
            return []
        return [f"the store could not be written ({error}); it keeps what was acknowledged before"]
