"""A workbook's sheet as CSV, one line for each row, so that it is read as any other table is."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from switchd.core.errors import InputError, quote
from switchd.traffic.unpacking import check_unpacked, members_of, naming_damage

MAX_CELLS = 30_000_000  # From A1 to a sheet's last row and column, all of which take memory.
ALWAYS_MEMORY_BYTES = 400 * 10**6
MAX_MEMORY_RATIO = 50  # To the file's size. A full sheet takes some 20 times.
MEMORY_VARIABLE = "SWITCHD_WORKBOOK_MB"

_ADVICE = "delete what lies far from the table, or save the sheet as CSV"
_CELL = re.compile(rb"""\br\s*=\s*["']([A-Za-z]*)([0-9]{1,12})["']""")
# A formula whose result is empty text has t="str".
_UNCALCULATED = re.compile(
    rb'<c r="(\w{1,12})"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


def inspect(archive: zipfile.ZipFile, packed: int) -> str | None:
    """Refuse a workbook that is too large. Return the first cell whose formula has no value.

    Every part is unpacked once, since the sizes that an archive declares may be false.
    """
    uncalculated = None
    members = members_of(archive)
    check_unpacked(sum(member.file_size for member in members), packed)
    for member in members:
        rows, letters, tail = 0, {b""}, b""
        with naming_damage("zip"), archive.open(member) as part:
            while data := part.read(2**20):
                if "sheets/" in member.filename and (cells := _CELL.findall(tail + data)):
                    columns, numbers = zip(*cells, strict=True)
                    rows = max(rows, *map(int, set(numbers)))
                    letters.update(columns)
                if "sheets/" in member.filename and not uncalculated and b"</f>" in data:
                    uncalculated = _UNCALCULATED.search(data)
                tail = data[-40:]
        if rows * max(map(_column_number, letters)) > MAX_CELLS:
            raise InputError(
                f"a sheet spans over {MAX_CELLS:,} cells, which is the limit; {_ADVICE}"
            )
    return uncalculated[1].decode() if uncalculated else None


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(letters.upper()[:8][::-1]))


def sheet_as_text(
    file: IO[bytes],
    packed: int,
    suits: Callable[[str], bool],
    warn: Callable[[str], None],
    progress: Callable[[float], object],
) -> Iterator[str]:
    """Yield the first visible sheet whose top suits, or else the first that is not empty."""
    most, suited, is_first = _memory_limit(packed), list[str](), True
    with _loader(file, most) as (answers, lines):
        for line in lines:
            message: list[Any] = json.loads(line) if line.endswith(b"\n") else []
            if len(suited) > 1 and message[:1] != ["sheet"]:
                warn(
                    f"only the sheet {quote(suited[0])} is read, and not "
                    f"{', '.join(map(quote, suited[1:6]))}; to read another, move it to the front"
                )
                suited.clear()
            match message:
                case ["sheet", name, top]:
                    is_suited = suits(top)
                    answers.write(b"%d\n" % (is_first or (is_suited and not suited)))
                    answers.flush()
                    is_first = False
                    if is_suited:
                        suited.append(name)
                case ["rows", share, text]:
                    progress(share)
                    yield text
                case ["fault", reason]:
                    raise InputError(
                        f"it cannot be read as a workbook ({quote(reason)}); save the sheet as CSV"
                    )
                case ["end"]:
                    return
    raise InputError(
        f"it takes over {most // 10**6:,} MB of memory, which is the limit, as a far stray cell or "
        f"much repeated text can; {_ADVICE}, or allow more by {MEMORY_VARIABLE}"
    )


def _memory_limit(packed: int) -> int:
    if not (given := os.environ.get(MEMORY_VARIABLE)):
        return max(ALWAYS_MEMORY_BYTES, MAX_MEMORY_RATIO * packed)
    if not re.fullmatch(r"[1-9][0-9]{1,8}", given):
        raise InputError(f"{MEMORY_VARIABLE} is a whole number from 10 up, not {quote(given)}")
    return int(given) * 10**6


@contextmanager
def _loader(file: IO[bytes], most: int) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Start workbook_process.py on a file, and give its input and output."""
    script, length = Path(__file__).with_name("workbook_process.py"), file.seek(0, os.SEEK_END)
    command = [sys.executable, "-P", str(script), str(most), str(length)]
    pipe = subprocess.PIPE
    with (
        suppress(BrokenPipeError),  # It has ended, which the caller sees from its output.
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as process,
    ):
        assert process.stdin and process.stdout
        try:
            with suppress(BrokenPipeError):
                file.seek(0)
                shutil.copyfileobj(file, process.stdin)
                process.stdin.flush()
            yield process.stdin, process.stdout
        finally:
            process.kill()
