"""Compressed files and archives, and the names of the forms that switchd does not read."""

import bz2
import gzip
import lzma
import re
import shutil
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from switchd.core.errors import InputError, quote

# Real traces shrink some tens of times. A file that grows far more is a bomb.
ALWAYS_UNPACKED_BYTES = 64 * 2**20
MAX_UNPACKING_RATIO = 200

ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "xz": rb"\xfd7zXZ",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
}
_OTHER_CAPTURES = {
    "Sniffer": rb"TRSNIFF data|XCP\0",
    "snoop": rb"snoop\0\0\0",
    "Network Monitor": rb"(GMBU|RTSS)[\0-\x09][\x01\x02]",
    "Peek": rb"\x7fver",
    "Observer": rb"ObserverPktBuffer",
    "LANalyzer": rb"\x01\x10L\0",
    "Visual Networks": rb"\x05VNF",
    "5View": rb"\xaa\xaa\xaa\xaa",
    "nettl": rb"TR\0d\0",
    "AIX iptrace": rb"iptrace [12]\.0",
    "Bluetooth snoop": rb"btsnoop\0",
}
_OTHER_FORMS = {
    rb"\x04\x22\x4d\x18|\x02\x21\x4c\x18": "packed with lz4; unpack it with: lz4 -d FILE",
    rb"\x1f\x9d": "packed with compress; unpack it with: gzip -d FILE",
    rb"LZIP\x01": "packed with lzip; unpack it with: lzip -d FILE",
    rb"\x5d\0\0..\0?\xff{8}|\x5d\0\0\x80\0": "packed with lzma; unpack it with: xz -d FILE",
    rb"7z\xbc\xaf": "a 7-Zip archive; unpack it with: 7z x FILE",
    rb"Rar!\x1a": "a RAR archive; unpack it with: unrar x FILE",
    rb".{257}ustar(\0|  \0)": "a tar archive; unpack it with: tar -xf FILE",
    rb"PAR1": "a Parquet file; convert it with: duckdb -csv -c \"from 'FILE'\" > trace.csv",
    rb"ARROW1\0": "an Arrow file; save it as CSV, or give switchd the DataFrame in Python",
    rb"SQLite format 3\0": "an SQLite database; export a table with: "
    "sqlite3 -csv -header FILE 'select * from TABLE' > trace.csv",
    rb"%PDF-": "a PDF document; save the table as CSV",
    rb"<\?xml.{0,400}<p[ds]ml": "Wireshark's XML export; export as CSV, or give the capture itself",
} | {
    start: f"a capture in the {name} format; convert it with: editcap -F pcapng FILE out.pcapng"
    for name, start in _OTHER_CAPTURES.items()
}


def refuse_other_forms(start: bytes) -> None:
    for pattern, form in _OTHER_FORMS.items():
        if re.match(pattern, start, re.DOTALL):
            raise InputError(f"this is {form}")


def check_unpacked(unpacked: int, packed: int) -> None:
    if unpacked > ALWAYS_UNPACKED_BYTES and unpacked > MAX_UNPACKING_RATIO * packed:
        raise InputError(
            f"it unpacks to over {MAX_UNPACKING_RATIO} times its size, which is the limit; "
            "if that is right, unpack it first"
        )


def compression_of(start: bytes) -> str | None:
    return next((name for name, magic in _COMPRESSIONS.items() if re.match(magic, start)), None)


def _zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd


def decompressed(name: str, file: IO[bytes]) -> Any:
    module = _zstd() if name == "zstd" else {"gzip": gzip, "xz": lzma, "bzip2": bz2}[name]
    return module.open(file)


@contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Turn each library's own errors for bad data into InputError."""
    faults = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
    faults_of_zip = (NotImplementedError, UnicodeError, OverflowError, ValueError)
    own = (_zstd().ZstdError,) if name == "zstd" else faults_of_zip if name == "zip" else ()
    try:
        yield
    except InputError:
        raise
    except MemoryError:  # An xz header can ask for a dictionary of gigabytes.
        raise InputError(f"the {name} data takes more memory to unpack than there is") from None
    except (*faults, *own) as error:
        raise InputError(f"the {name} data is cut off or damaged ({error})") from None


@contextmanager
def seekable(file: IO[bytes]) -> Iterator[IO[bytes]]:
    """Copy a stream, since an archive's index is at its end and a pipe cannot go back."""
    with SpooledTemporaryFile(2**24) as copy:
        shutil.copyfileobj(file, copy)
        copy.seek(0)
        yield copy


def members_of(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """Return an archive's files, without those that macOS adds."""
    members = [
        member
        for member in archive.infolist()
        if not member.filename.endswith(("/", ".DS_Store"))
        and not member.filename.startswith("__MACOSX/")
    ]
    for member in members:
        if member.flag_bits & 1:
            raise InputError("the zip archive has a password; unpack it with: unzip FILE")
        # zipfile unpacks the other methods in pieces of any size, so no limit could hold.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("the zip archive uses a rare method; unpack it with: 7z x FILE")
    return members


def is_workbook(archive: zipfile.ZipFile) -> bool:
    names = set(archive.namelist())
    return bool(names & {"xl/workbook.xml", "xl/workbook.bin"}) or (
        {"mimetype", "content.xml"} <= names
    )


def only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = members_of(archive)
    if not members:
        raise InputError("the zip archive is empty")
    if len(members) > 1:
        names = ", ".join(quote(member.filename) for member in members[:5])
        raise InputError(
            f"the zip archive holds {len(members):,} files ({names}{', …' * (len(members) > 5)}); "
            "take one out with: unzip FILE NAME"
        )
    return members[0]
