"""The store's SQLite file. docs/reference/store.md describes its format.

It has a rollback journal and no write-ahead log. On a full disk such a log cannot be emptied, and
then not even a deletion succeeds, whereas the journal keeps the room that deletions need.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from zlib import crc32

from msgspec import DecodeError, Struct
from msgspec.json import Decoder, encode

from switchd.core.errors import InputError

FILE_NAME = "store.sqlite3"
APPLICATION_ID, VERSION = 0x73776368, 1  # The first is "swch" in ASCII.
JOURNAL_BYTES = 256 * 1024
LOCK_SECONDS = 1  # A process that was just killed may take a moment to let go.
# Each statement waits for Python's lock, which the event loop holds most of the time.
ROWS_PER_STATEMENT = 240
SPARE_PAGES = 32

_SCHEMA = f"""
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
CREATE TABLE messages (
    number INTEGER PRIMARY KEY, header TEXT NOT NULL, checksum INTEGER NOT NULL, body BLOB NOT NULL
);
CREATE TABLE state (key TEXT PRIMARY KEY, checksum INTEGER NOT NULL, value TEXT NOT NULL);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Header(Struct, gc=False):
    """What is kept of a message beside its body. Times are seconds on the store's clock."""

    kind: str
    flow: str
    weight: float
    arrived: float
    expires: float
    details: dict[str, Any]  # These depend on the kind.


class Row(NamedTuple):
    header: Header
    body: bytes


@dataclass
class Changes:
    """What one transaction writes. A value of None deletes its key."""

    rows: dict[int, Row | None] = field(default_factory=dict)
    state: dict[str, str | None] = field(default_factory=dict)


class Database:
    """Holds the store's file and its lock until closed. One thread at a time may use it."""

    def __init__(self, folder: Path) -> None:
        """Open or create the store, or raise InputError and leave it as it is."""
        self.folder, self._path = folder, folder / FILE_NAME
        self._journal = folder / f"{FILE_NAME}-journal"
        with self._as_input_errors():
            folder.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError):
                self._path.touch(0o600, exist_ok=False)
                self._journal.unlink(missing_ok=True)  # Of a file that was moved aside.
            # SQLite would take it for a new one, but only one that was used has such a journal.
            if not self._path.stat().st_size and self.file_bytes() >= JOURNAL_BYTES:
                raise self.damaged("its file has been emptied")
            self._sql = sqlite3.connect(
                self._path,
                timeout=LOCK_SECONDS,
                isolation_level=None,
                check_same_thread=False,
                cached_statements=0,  # They would keep the payloads that were last bound.
            )
            try:
                self._prepare()
            except BaseException:
                self._sql.close()
                raise

    def _prepare(self) -> None:
        self._sql.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL")
        is_new = not self._one("SELECT count(*) FROM sqlite_master")
        if not is_new and self._one("PRAGMA application_id") != APPLICATION_ID:
            raise self.error(f"holds a {FILE_NAME} that switchd did not write", "name another")
        if (version := self._one("PRAGMA user_version")) > VERSION:
            what = f"has format {version}, and this switchd reads up to {VERSION}"
            raise self.error(what, "use the newer switchd that wrote it")
        if (verdict := self._one("PRAGMA quick_check(1)")) != "ok":
            raise self.damaged(verdict.splitlines()[-1])
        self._sql.executescript(
            f"PRAGMA journal_mode = PERSIST; PRAGMA journal_size_limit = {JOURNAL_BYTES};"
            "PRAGMA secure_delete = OFF; PRAGMA fullfsync = ON"
        )
        self._sql.executescript(_SCHEMA if is_new else "BEGIN EXCLUSIVE; COMMIT")

    def read(self) -> tuple[dict[int, Row], dict[str, str]]:
        """Return the messages in their order, and the state. Raises InputError for damage."""
        rows, state, decode = {}, {}, Decoder(Header).decode
        query = "SELECT number, CAST(header AS BLOB), checksum, body FROM messages ORDER BY number"
        with self._as_input_errors():
            for number, header, checksum, body in self._sql.execute(query):
                try:
                    if crc32(body, crc32(header)) != checksum:
                        raise self.damaged(f"message {number} does not match its checksum")
                    rows[number] = Row(decode(header), body)
                except (TypeError, DecodeError):
                    raise self.damaged(f"message {number} cannot be read") from None
            for key, checksum, value in self._sql.execute("SELECT * FROM state"):
                if crc32(f"{key}{value}".encode()) != checksum:
                    raise self.damaged("one of its values does not match its checksum")
                state[key] = value
        return rows, state

    def write(self, changes: Changes) -> None:
        """Put all of the changes on disk, or raise sqlite3.Error.

        After an error it still deletes what it can, since that makes room for the next try.
        """
        gone = [number for number, row in changes.rows.items() if row is None]
        added = [_columns(number, row) for number, row in changes.rows.items() if row is not None]
        try:
            self._commit(gone, added, changes.state)
        except sqlite3.Error:
            with suppress(sqlite3.Error):
                self._delete_in_parts(gone, changes)
            raise
        finally:
            with suppress(sqlite3.Error):
                if gone:
                    self._shrink()

    def _commit(self, gone: list[int], added: list[Any], state: dict[str, str | None]) -> None:
        sql = self._sql
        with sql:
            sql.execute("BEGIN")
            for part in _parts(gone):
                sql.execute(f"DELETE FROM messages WHERE number IN ({_marks('?', part)})", part)
            for part in _parts(added):
                values = [value for columns in part for value in columns]
                sql.execute(f"REPLACE INTO messages VALUES {_marks('(?,?,?,?)', part)}", values)
            for part in _parts([key for key, value in state.items() if value is None]):
                sql.execute(f"DELETE FROM state WHERE key IN ({_marks('?', part)})", part)
            for part in _parts([pair for pair in state.items() if pair[1] is not None]):
                values = [x for k, v in part for x in (k, crc32(f"{k}{v}".encode()), v)]
                sql.execute(f"REPLACE INTO state VALUES {_marks('(?,?,?)', part)}", values)

    def _delete_in_parts(self, gone: list[int], changes: Changes) -> None:
        """Delete in parts that fit the journal, and take those out of `changes`."""
        step = len(gone)
        while part := gone[:step]:
            try:
                self._commit(part, [], {})
            except sqlite3.Error:
                step = len(part) // 2
            else:
                gone = gone[step:]
                for number in part:
                    del changes.rows[number]

    def _shrink(self) -> None:
        """Give free pages back once they are most of the file, so that few have to be moved."""
        free = self._one("PRAGMA freelist_count")
        if free > SPARE_PAGES and free > 0.75 * self._one("PRAGMA page_count"):
            try:
                self._sql.executescript("PRAGMA incremental_vacuum")
            except sqlite3.Error:  # The journal has room for only a few pages at a time.
                for _ in range(0, free, SPARE_PAGES // 2):
                    self._sql.executescript(f"PRAGMA incremental_vacuum({SPARE_PAGES // 2})")

    def reserve_journal(self) -> None:
        """Fill the journal to its full size while the disk has room. Call it between commits."""
        with suppress(OSError), self._journal.open("r+b") as journal:
            journal.write(bytes(max(0, JOURNAL_BYTES - journal.seek(0, 2))))

    def file_bytes(self) -> int:
        total = 0
        for path in (self._path, self._journal):
            with suppress(OSError):
                total += path.stat().st_size
        return total

    def close(self) -> None:
        self._sql.close()

    def error(self, what: str, remedy: str) -> InputError:
        return InputError(f"the store {self.folder} {what}. It is left as it is; {remedy}")

    def damaged(self, how: str) -> InputError:
        return self.error(f"is damaged: {how}", "move it aside to start with an empty one")

    def _one(self, query: str) -> Any:
        return self._sql.execute(query).fetchall()[0][0]

    @contextmanager
    def _as_input_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"the store {self.folder} cannot be opened: {reason}") from None
        except UnicodeDecodeError:  # SQLite's error quotes the damaged text.
            raise self.damaged("its tables cannot be read") from None
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                remedy = "give each switchd a store of its own"
                raise self.error("is in use by another process", remedy) from None
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                raise self.damaged(str(error)) from None
            raise InputError(f"the store {self.folder} cannot be opened: {error}") from None


def _columns(number: int, row: Row) -> tuple[int, str, int, bytes]:
    header = encode(row.header)
    return number, header.decode(), crc32(row.body, crc32(header)), row.body


def _parts(items: list[Any]) -> Iterator[list[Any]]:
    for start in range(0, len(items), ROWS_PER_STATEMENT):
        yield items[start : start + ROWS_PER_STATEMENT]


def _marks(mark: str, items: list[Any]) -> str:
    return ",".join([mark] * len(items))
