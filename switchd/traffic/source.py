"""A file or standard input, unpacked if it is packed, as bytes or as lines of text."""

import codecs
import io
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from itertools import chain
from pathlib import Path
from typing import IO, Any

from switchd.core.errors import InputError, quote
from switchd.files.decoding import marked_encoding
from switchd.traffic import unpacking

MAX_LINE_LENGTH = 2**20
MAX_LAYERS = 3  # Of packing, one inside another.
CHUNK_BYTES = 2**16

Warn = Callable[[str], None]
Progress = Callable[[float], object]  # Is told the share of the file that has been read.

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_JSON_ARRAY = re.compile(r"\ufeff?\s*\[\s*\{")


def _as_windows_1252(error: Any) -> tuple[str, int]:
    """Decode bad bytes as Windows does, with its five unassigned ones as control characters."""
    data = error.object[error.start : error.end]
    return "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in data), error.end


codecs.register_error(_AS_WINDOWS_1252 := "switchd.windows-1252", _as_windows_1252)


class _Peeked(io.RawIOBase):
    """A stream whose first bytes can be looked at before it is read, even from a pipe."""

    def __init__(self, stream: Any, packing: str = "", file: "_Peeked | None" = None) -> None:
        """Wrap a stream. If it is being unpacked from `file`, that one's size limits its own."""
        self._stream, self._packing, self._file = stream, packing, file
        self.start = self._waiting = self._take(stream.read, 1024)
        self.count = 0
        self.watch: Callable[[int], object] = lambda count: None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._waiting = self._waiting[: len(buffer)], self._waiting[len(buffer) :]
        data = data or self._take(self._stream.read1, len(buffer))
        buffer[: len(data)] = data
        self.count += len(data)
        self.watch(self.count)
        if self._file:
            unpacking.check_unpacked(self.count, self._file.count)
        return len(data)

    def _take(self, read: Callable[[int], bytes], size: int) -> bytes:
        with unpacking.naming_damage(self._packing) if self._packing else nullcontext():
            return read(size)

    def report_to(self, progress: Progress, length: int) -> None:
        self.watch = lambda count: progress(min(count / length, 1)) if length else None


class Source:
    def __init__(self, stream: _Peeked) -> None:
        self.start = stream.start
        self.read = io.BufferedReader(stream, CHUNK_BYTES).read

    def blocks(
        self, warn: Warn, encoding: str | None = None, suits: Callable[[str], bool] | None = None
    ) -> Iterator[str]:
        """Yield the text in blocks of whole lines. `suits` picks a workbook's sheet by its top."""
        unpacking.refuse_other_forms(self.start)
        declared = marked_encoding(self.start) or encoding
        decoder = _decoder(declared or "utf-8")
        rest, line, opening = "", 1, ""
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
                is_payload = b'"payloadlen":' in self.start  # Binary, and of a known length.
                if b"\0" not in data and not is_payload:
                    warn(f"{where} is not UTF-8, so names are read as Windows-1252; see --encoding")
                decoder = codecs.getincrementaldecoder("utf-8")(_AS_WINDOWS_1252)
                text = decoder.decode(held + data, final=not data)
            opening += text[: 1024 - len(opening)]
            text = rest + text
            if "\0" in text:
                line += text.count("\n", 0, text.index("\0"))
                raise InputError(
                    f"line {line} has a null byte: this is neither text nor a pcap or pcapng "
                    "capture. If Wireshark opens it, convert it with: "
                    "editcap -F pcapng FILE out.pcapng; for MQTT messages, use mosquitto_sub -F %j"
                )
            # A CR at the end may be half of a CR LF.
            end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1 if data else len(text)
            block, rest = text[:end], text[end:]
            if "\r" in block:
                block = block.replace("\r\n", "\n").replace("\r", "\n")
            # The marks of files that were joined by cat.
            block = block.replace("\n\ufeff", "\n").removeprefix("\ufeff")
            if max(len(rest), block.find("\n")) > MAX_LINE_LENGTH:
                if not _JSON_ARRAY.match(opening):
                    raise InputError(
                        f"line {line} is over the limit of {MAX_LINE_LENGTH:,} characters"
                    )
                block, rest = block + rest, ""  # An array is often all on one line.
            line += block.count("\n")
            yield block
            if not data:
                return


class _Workbook(Source):
    def __init__(
        self, file: IO[bytes], packed: int, progress: Progress, uncalculated: str | None = None
    ) -> None:
        super().__init__(_Peeked(io.BytesIO()))
        self._file, self._packed = file, packed
        self._progress, self._uncalculated = progress, uncalculated

    def blocks(
        self, warn: Warn, encoding: str | None = None, suits: Callable[[str], bool] | None = None
    ) -> Iterator[str]:
        from switchd.traffic.workbook import sheet_as_text

        if encoding is not None:
            warn("--encoding changes nothing for a workbook")
        if self._uncalculated:
            warn(
                f"formulas such as that in {self._uncalculated} have no saved value, and are read "
                "as empty cells; open the workbook in a spreadsheet program and save it again"
            )
        return sheet_as_text(
            self._file, self._packed, suits or (lambda top: True), warn, self._progress
        )


def lines_of(blocks: Iterable[str]) -> Iterator[str]:
    """Split blocks into lines. Each keeps its line feed, if it had one."""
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
    """Open a file, or standard input for `-`. Any InputError inside gains the file's name."""
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            yield stack.enter_context(source_of(file, progress))
    except InputError as error:
        raise InputError(f"{name_of(path)}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"cannot read {name_of(path)}: {error.strerror}") from None


@contextmanager
def source_of(file: IO[bytes], progress: Progress | None = None) -> Iterator[Source]:
    with ExitStack() as stack:
        yield _unpacked(file, progress or (lambda share: None), stack)


def _unpacked(file: IO[bytes], progress: Progress, stack: ExitStack) -> Source:
    stream = outermost = _Peeked(file)
    if not stream.start.startswith((*unpacking.ZIP_STARTS, _OLD_WORKBOOK)):
        with suppress(io.UnsupportedOperation):  # It is in memory.
            stream.report_to(progress, os.fstat(file.fileno()).st_size)
    for _ in range(MAX_LAYERS + 1):
        if name := unpacking.compression_of(stream.start):
            inner = unpacking.decompressed(name, io.BufferedReader(stream))
            stream = _Peeked(inner, name, outermost)
            continue
        if not stream.start.startswith((*unpacking.ZIP_STARTS, _OLD_WORKBOOK)):
            return Source(stream)
        copy = stack.enter_context(unpacking.seekable(io.BufferedReader(stream)))
        if stream.start.startswith(_OLD_WORKBOOK):
            return _Workbook(copy, outermost.count, progress)
        try:
            with unpacking.naming_damage("zip"):
                archive = zipfile.ZipFile(copy)
        except InputError as error:
            raise InputError(f"{error}; if it is a workbook, save the sheet as CSV") from None
        if unpacking.is_workbook(archive):
            from switchd.traffic.workbook import inspect

            return _Workbook(copy, outermost.count, progress, inspect(archive, outermost.count))
        member = unpacking.only_member(archive)
        with unpacking.naming_damage("zip"):
            stream = _Peeked(archive.open(member), "zip", outermost)
        stream.report_to(progress, member.file_size)
    raise InputError(f"it is packed more than {MAX_LAYERS} times over; unpack it first")
