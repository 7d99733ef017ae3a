"""Bytes to text, for every file that people write or save."""

import codecs
from pathlib import Path

from switchd.core.errors import InputError

MAX_SMALL_FILE_BYTES = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it begins with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a file's byte-order mark or zero bytes show, or None."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2], start[1:200:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0) > len(even) / 8:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0) > len(odd) / 8:
        return "utf-16-be"
    return None


def read_small_text(path: Path) -> str:
    """Read a config or a secret. Its text has to be exact, so a code page is never guessed."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SMALL_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_SMALL_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_SMALL_FILE_BYTES:,} bytes")
    encoding = marked_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not {encoding} text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
