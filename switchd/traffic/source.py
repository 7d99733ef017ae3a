"""A file or standard input, unpacked if it is gzipped, as bytes or as lines of text."""

import codecs
import gzip
import io
import os
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

from switchd.core.errors import InputError, quote
from switchd.files.decoding import marked_encoding

MAX_LINE_LENGTH = 2**20
# Real traces shrink some tens of times. A file that grows far more is a bomb.
ALWAYS_UNPACKED_BYTES = 64 * 2**20
MAX_UNPACKING_RATIO = 200
CHUNK_BYTES = 2**16

Warn = Callable[[str], None]
Progress = Callable[[float], object]  # Is told the share of the file that has been read.

_OTHER_FORMS = {
    b"PK\x03\x04": "a zip archive or a workbook; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz; unpack it, or use gzip",
    b"BZh9": "packed with bzip2; unpack it, or use gzip",
    b"PAR1": "a Parquet file; save it as CSV",
}


def _as_windows_1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error(_AS_WINDOWS_1252 := "switchd.windows-1252", _as_windows_1252)


class _Peeked(io.RawIOBase):
    """A stream whose start has been looked at, as a pipe does not otherwise allow."""

    def __init__(self, stream: BinaryIO | gzip.GzipFile, packed: "_Peeked | None" = None) -> None:
        self._stream, self._packed = stream, packed
        self.start = self._waiting = stream.read(1024)
        self.count = 0
        self.watch: Callable[[int], object] = lambda count: None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._waiting = self._waiting[: len(buffer)], self._waiting[len(buffer) :]
        data = data or self._stream.read1(len(buffer))  # type: ignore[union-attr]
        buffer[: len(data)] = data
        self.count += len(data)
        self.watch(self.count)
        if self._packed and self.count > max(
            ALWAYS_UNPACKED_BYTES, MAX_UNPACKING_RATIO * self._packed.count
        ):
            raise InputError(
                f"it unpacks to over {MAX_UNPACKING_RATIO} times its size, which is the limit; "
                "if that is right, unpack it first"
            )
        return len(data)


class Source:
    def __init__(self, stream: _Peeked) -> None:
        self.start = stream.start
        self.read = io.BufferedReader(stream, CHUNK_BYTES).read

    def blocks(self, warn: Warn, encoding: str | None = None) -> Iterator[str]:
        """The text in pieces that end with a line."""
        for start, form in _OTHER_FORMS.items():
            if self.start.startswith(start):
                raise InputError(f"this is {form}")
        declared = marked_encoding(self.start) or encoding
        decoder = _decoder(declared or "utf-8")
        rest, line = "", 1
        while True:
            data = self.read(CHUNK_BYTES)
            held = decoder.getstate()[0]
            try:
                text = decoder.decode(data, final=not data)
            except UnicodeError as error:
                where = f"line {line + data.count(10, 0, getattr(error, 'start', 0))}"
                if declared:
                    raise InputError(f"{where}: not {declared} text") from None
                # Numbers read the same in every code page, so only labels can come out wrong.
                warn(f"{where} is not UTF-8, so names are read as Windows-1252; see --encoding")
                decoder = codecs.getincrementaldecoder("utf-8")(_AS_WINDOWS_1252)
                text = decoder.decode(held + data, final=not data)
            text = rest + text
            if "\0" in text:
                line += text.count("\n", 0, text.index("\0"))
                raise InputError(f"line {line} has a null byte: this is neither text nor a capture")
            # A CR at the end may be half of a CR LF.
            end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1 if data else len(text)
            block, rest = text[:end], text[end:]
            if "\r" in block:
                block = block.replace("\r\n", "\n").replace("\r", "\n")
            block = block.replace("\n\ufeff", "\n").removeprefix(
                "\ufeff"
            )  # Of files joined by cat.
            if max(len(rest), block.find("\n")) > MAX_LINE_LENGTH:
                raise InputError(f"line {line} is over the limit of {MAX_LINE_LENGTH:,} characters")
            line += block.count("\n")
            yield block
            if not data:
                return


def lines_of(blocks: Iterable[str]) -> Iterator[str]:
    """Each ends with a line feed, but for a last line that had no break."""
    return chain.from_iterable(map(io.StringIO, blocks))


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        b"x".decode(encoding, "ignore")  # Refuses codecs that are not for text.
        return codecs.getincrementaldecoder(encoding)()
    except (LookupError, UnicodeError):
        raise InputError(f"unknown encoding {quote(encoding)}") from None


def name_of(path: Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


@contextmanager
def open_source(path: Path, progress: Progress | None = None) -> Iterator[Source]:
    """`-` is standard input. An InputError raised inside gets the file's name put before it."""
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            stream = _Peeked(file)
            if progress and (length := os.fstat(file.fileno()).st_size):
                stream.watch = lambda count: progress(min(count / length, 1))
            if stream.start.startswith(b"\x1f\x8b"):
                stream = _Peeked(gzip.GzipFile(fileobj=io.BufferedReader(stream)), packed=stream)
            yield Source(stream)
    except InputError as error:
        raise InputError(f"{name_of(path)}: {error}") from error.__cause__
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{name_of(path)}: the gzip data is cut off or damaged ({error})"
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {name_of(path)}: {error.strerror}") from None
