"""Finished runs, written down as they come so that an interrupted sweep can resume.

A run's key covers all that its result depends on, so an edited grid keeps what still holds.
"""

import json
from contextlib import suppress
from pathlib import Path

from switchd.core.errors import InputError
from switchd.lab.sweep.cell import Row


class Journal:
    def __init__(self, path: Path) -> None:
        self.rows: dict[str, Row] = {}
        try:
            self._file = path.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        self._file.seek(0)
        text = self._file.read()
        for line in text.splitlines():
            with suppress(ValueError, KeyError, TypeError):  # A damaged line is only a run to redo.
                entry = json.loads(line)
                self.rows[entry["key"]] = dict(entry["row"])
        if text and not text.endswith(b"\n"):
            self._file.write(b"\n")

    def add(self, key: str, row: Row) -> None:
        self.rows[key] = row
        self._file.write(json.dumps({"key": key, "row": row}).encode() + b"\n")

    def close(self) -> None:
        self._file.close()
