"""Compressed files, archives and workbooks."""

import bz2
import gzip
import io
import lzma
import subprocess
import tarfile
import zipfile
from datetime import datetime, timedelta

import openpyxl
import pytest

from switchd import InputError
from switchd.traffic import unpacking
from switchd.traffic.files import Reading
from tests.support import program, run_switchd
from tests.traffic.frames import ethernet, ipv4, pcap, read_with_remarks, spaced

TABLE = b"time,size\n0,100\n0.5,200\n"
CAPTURE = pcap(spaced(*[ethernet(ipv4(46))] * 3))


def zipped(content, *others):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/", b"")
        for name in ("folder/trace", "__MACOSX/folder/._trace", *others):
            archive.writestr(name, content)
    return data.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        (member := tarfile.TarInfo("trace")).size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return data.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": lambda data: unpacking._zstd().compress(data),
    "zip": zipped,
    "gzip in zip": lambda data: zipped(gzip.compress(data)),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "file").write_bytes(content)
        return read_with_remarks(tmp_path / "file", bandwidth=True)

    return read


@pytest.mark.parametrize("name", PACKERS)
def test_each_packing_is_read_and_its_damage_is_named(read, name):
    pack = PACKERS[name]
    assert read(pack(TABLE))[0].sizes == [100, 200]
    assert read(pack(CAPTURE))[0].flows == ["voice"] * 3
    with pytest.raises(InputError, match=f"{name.split()[-1]} data is cut off or damaged"):
        read(pack(CAPTURE)[:-9])


@pytest.mark.parametrize("name", [*PACKERS, "workbook"])
def test_the_limit_on_unpacked_size_holds(read, name, monkeypatch):
    monkeypatch.setattr(unpacking, "ALWAYS_UNPACKED_BYTES", 2**16)
    monkeypatch.setattr(unpacking, "MAX_UNPACKING_RATIO", 20)
    pack = PACKERS.get(name, lambda _: workbook(a=[["x" * 30_000 + str(n)] for n in range(30)]))
    with pytest.raises(InputError, match="unpacks to over 20 times its size"):
        read(pack(TABLE + b"\n" * 2**20))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x04\x22\x4d\x18\x64\x40", "lz4 -d"),
        (gzip.compress(tarred(TABLE)), "tar -xf"),
        (zipped(TABLE, "second"), "holds 2 files .*'second'.*unzip"),
        (zipped(zipped(zipped(zipped(TABLE)))), "packed more than 3 times"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "cannot be read as a workbook"),
        (workbook(), "it is empty"),
        (workbook(a=[["time", "size"], *[[]] * 3000, {"XFD": 1}]), "spans over 30,000,000 cells"),
        (workbook(a=[[], [], [None, "time", "size"], [None, 0, "big"]]), "line 4: size 'big'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(("form", "name"), [("ngsniffer", "Sniffer"), ("snoop", "snoop")])
def test_another_capture_format_is_named_with_the_command_that_converts_it(read, form, name):
    command = [program("editcap"), "-F", form, "-", "-"]
    with pytest.raises(InputError, match=f"{name} format; convert it with: editcap -F pcapng"):
        read(subprocess.check_output(command, input=CAPTURE, stderr=subprocess.DEVNULL))


def test_a_workbook_gives_its_first_table(read):
    start, header = (
        datetime(2026, 3, 14, 23, 59, 59),
        ["Time", "Size", "Weight", "Deadline", "Flow"],
    )
    rows = [
        [start, 1500, 1.234, timedelta(milliseconds=60), 7],
        [start + timedelta(seconds=1.25), "200", 8, "1 s", 'a,"b"'],
    ]
    sheets = {
        "Notes": [["Measured over time"]],
        "Run": [["Monday"], header, *rows],
        "Old": [header],
    }
    traffic, said = read(workbook(**sheets))
    assert (traffic.arrivals, traffic.deadlines) == ([0, 1_250_000_000], [60_000_000, 10**9])
    assert (traffic.sizes, traffic.weights) == ([1500, 200], [1.234, 8])
    assert traffic.flows == ["7", 'a,"b"']
    assert "only the sheet 'Run' is read, and not 'Old'" in said


def test_an_archive_on_standard_input():
    table = zipped(b"arrival weight deadline\n0 8 3\n0 1 25\n")
    result = run_switchd("compare", "-", "-s", "fifo", "--format", "json", input=table, text=False)
    assert b'"gain": 9' in result.stdout


@pytest.mark.parametrize("pack", [bytes, zipped], ids=["plain", "zip"])
def test_progress_rises_to_the_end(tmp_path, pack):
    (tmp_path / "file").write_bytes(pack(b"arrival,weight,deadline\n" + b"0,1,1\n" * 50_000))
    Reading().traffic(tmp_path / "file", pytest.fail, (shares := []).append)
    assert shares == sorted(shares) and len(set(shares)) > 4 and shares[-1] == 1
