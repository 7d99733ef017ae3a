"""Loads a workbook within a limit on memory, and gives one sheet as CSV. It is run as a script.

The library holds every cell up to a sheet's last row and column, and every copy of a repeated text,
and aborts its process when memory runs out. A file of a kilobyte can ask for gigabytes.

The arguments are the limit and the file's length, in bytes. The file comes on standard input. Each
line of output is a JSON array. `["sheet", name, top]` offers a sheet, and a line of `1` or `0` says
whether to keep it. `["rows", share, text]` has rows of the last one kept. `["end"]` or
`["fault", reason]` ends the output. Without either, memory has run out.
"""

import csv
import io
import json
import os
import re
import sys
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

_BLOCK_ROWS, _BLOCK_LENGTH = 2000, 2**20
_LIKE_THOUSANDS = re.compile(r"-?\d{1,3}\.\d{3}")


def _limit_memory(most: int) -> None:
    if sys.platform == "linux":  # Other systems do not enforce it.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        present, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if present == resource.RLIM_INFINITY or most < present:
            resource.setrlimit(resource.RLIMIT_DATA, (most, hard))


def _say(*message: object) -> None:
    print(json.dumps(message), flush=True)


def _give_sheet(length: int) -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read(length)))
    kept = None
    for about in book.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet and about.visible == SheetVisibleEnum.Visible:
            sheet = book.get_sheet_by_name(about.name)
            if sheet.start is not None:
                _say("sheet", about.name, next(_blocks(sheet), (0, ""))[1])
                if int(sys.stdin.buffer.readline()):
                    kept = sheet
            del sheet  # Before the next is loaded.
    if kept is not None:
        for rows, text in _blocks(kept):
            _say("rows", min(rows / (kept.height or 1), 1), text)


def _blocks(sheet: Any) -> Iterator[tuple[int, str]]:
    """Yield the number of rows so far, and the next of them as CSV."""
    writer, count = csv.writer(text := io.StringIO(), lineterminator="\n"), 0
    for count, row in enumerate(sheet.iter_rows(), 1):
        writer.writerow([value if value == "" else _text(value) for value in row])
        if count % _BLOCK_ROWS == 0 or text.tell() > _BLOCK_LENGTH:
            yield count, text.getvalue()
            writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    if text.tell():
        yield count, text.getvalue()


def _text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text
    if isinstance(value, timedelta):
        return f"{value // timedelta(microseconds=1)} us"
    return " ".join(str(value).splitlines())


def _main(most: int, length: int) -> None:
    os.environ["RUST_BACKTRACE"] = "0"  # Writing one takes memory, and can hang without it.
    _limit_memory(most)
    try:
        _give_sheet(length)
        _say("end")
    except MemoryError:
        return
    except BaseException as error:  # A panic in the library is no Exception.
        _say("fault", str(error))


if __name__ == "__main__":
    _main(*map(int, sys.argv[1:]))
