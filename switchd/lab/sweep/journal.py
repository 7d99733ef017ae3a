"""Finished runs, written down as they come so that an interrupted sweep can resume.

A run's key covers all that its result depends on, so an edited grid keeps what still holds.
"""

import json
from contextlib import suppress
from os.path import relpath
from pathlib import Path

from switchd.lab.rows import Row

MAX_LINE_BYTES = 2**26


class Journal:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.rows: dict[str, Row] = {}
        if path.exists():
            with path.open("rb") as file:
                for line in iter(lambda: file.readline(MAX_LINE_BYTES), b""):
                    # A damaged line is only a run to redo.
                    with suppress(ValueError, KeyError, TypeError, RecursionError):
                        entry = json.loads(line)
                        self.rows[entry["key"]] = dict(entry["row"])

    def add(self, key: str, row: Row) -> None:
        self.rows[key] = row
        with self._path.open("ab") as file:
            # The break comes first, in case the last line was cut short.
            file.write(b"\n" + json.dumps({"key": key, "row": row}).encode())

    def owns(self, file: Path) -> bool:
        """Say whether this sweep wrote the file, and so may write it again."""
        return self._file_key(file) in self.rows

    def claim(self, file: Path) -> None:
        if not self.owns(file):
            self.add(self._file_key(file), {})

    def _file_key(self, file: Path) -> str:
        return f"file {relpath(file, self._path.parent)}"
