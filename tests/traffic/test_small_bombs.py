"""Small files that would take gigabytes or minutes, given to a process that has neither."""

import gzip
import json
import lzma
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

from switchd import InputError, read_trace
from switchd.files.config import read_toml
from switchd.lab.sweep.journal import Journal
from tests.support import clean_environment
from tests.traffic.workbooks import cells, ods, ods_cells, ods_rows, xls, xlsb, xlsx, zipped

MIB = 2**20
TESTS = Path(__file__).parents[1]
HEADER = b"arrival,weight,deadline\n"
PCAP = bytes.fromhex("d4c3b2a1020004000000000000000000ffff000001000000")
PCAPNG = bytes.fromhex("0a0d0d0a1c0000004d3c2b1a01000000ffffffffffffffff1c000000")
RECORDING = min(TESTS.glob("lab/recordings/*.jsonl")).read_bytes().splitlines(keepends=True)[0]
IPERF = b'{"start": {}, "intervals": ['
GRID = b'schedulers = ["fifo"]\nworkloads = ["mixed"]\nslots = 10\n'
EMPTY_ROWS = ods_rows(1_048_000, ods_cells(1024))

TRACE = "compare bomb -s fifo"
BANDWIDTH = "compare t.csv -s fifo --bandwidth bomb"
LINK = "compare t.csv -s fifo --link bomb"
CLASSES = "compare t.csv -s fifo --classes bomb"
MEMORY = "over 400 MB of memory"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bombs")
    (folder / "t.csv").write_text("time,size,weight,deadline\n0s,100,1,1s\n")

    def run(command, files):
        for name, data in files.items():
            (folder / name).write_bytes(data)
        print(json.dumps(command.split()), file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    with subprocess.Popen(
        [sys.executable, "-P", TESTS / "capped.py"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=folder,
        env=clean_environment(OPENBLAS_NUM_THREADS="1"),
    ) as process:
        yield run


def filled(start, filler, megabytes=1024, end=b""):
    megabyte = gzip.compress(filler * (MIB // len(filler)))
    return gzip.compress(start) + megabyte * megabytes + gzip.compress(end)


def xz_with_a_dictionary_of_gigabytes():
    data = bytearray(lzma.compress(HEADER))
    data[16] = 39
    data[20:24] = struct.pack("<I", zlib.crc32(data[12:20]))
    return data


# The command, the file, and what the refusal says. Without that the file is read.
CASES = {
    "endless line": (TRACE, lambda: filled(HEADER, b"1"), "line 2 is over the limit"),
    "endless empty lines": (TRACE, lambda: filled(HEADER, b"\n"), "unpacks to over"),
    "endless quote": (TRACE, lambda: filled(HEADER + b'0,1,"', b"a\n"), "line 2: a quote"),
    "endless titles": (TRACE, lambda: filled(b"", b"title\n"), "no header"),
    "endless comments": (TRACE, lambda: filled(b"", b"# " + b"a" * 99 + b"\n"), "no header"),
    "wide rows": (TRACE, lambda: filled(HEADER, b"0,1,1" + b",12" * 333_333 + b"\n", 60), "line 2"),
    "long number": (TRACE, lambda: HEADER + b"0,1," + b"9" * 100_000, "line 2"),
    "great exponent": (TRACE, lambda: HEADER + b"0,1,1e999999999", "line 2"),
    "deep JSON": (TRACE, lambda: b'{"arrival":' + b"[" * 999_999, "line 1"),
    "endless JSON text": (TRACE, lambda: filled(b'[{"a":"', b"a"), "16,777,216 characters"),
    "JSON of empty parts": (
        TRACE,
        lambda: filled(b'[{"a":[', b"{},", 15, b"0]}]"),
        "1,000,000 values",
    ),
    "JSON lines of empty parts": (
        TRACE,
        lambda: filled(b"", b'{"time":0,"a":[' + b"[]," * 333_333 + b"0]}\n", 20, b"x"),
        "line 21",
    ),
    "pcap record": (TRACE, lambda: filled(PCAP, b"\xff"), "a record claims"),
    "pcapng block": (TRACE, lambda: filled(PCAPNG, b"\xfc"), "a record claims"),
    "xz dictionary": (TRACE, xz_with_a_dictionary_of_gigabytes, "memory"),
    "zip": (TRACE, lambda: zipped({"a": HEADER + b"\n" * 70 * MIB}), "unpacks to over"),
    "layers": (
        TRACE,
        lambda: zipped({"a": zipped({"a": zipped({"a": zipped({"a": ""})})})}),
        "times over",
    ),
    "recording's header": ("replay bomb", lambda: filled(RECORDING[:-2], b" "), "over the limit"),
    "recording's event": (
        "replay bomb",
        lambda: RECORDING + b'{"a":' + b"[" * 999_999 + b"\n",
        "line 2",
    ),
    "deep recording": (
        "replay bomb",
        lambda: RECORDING[:-2] + b',"a":' + b"[" * 999_999 + b"\n",
        "line 1",
    ),
    "ods padding": (TRACE, lambda: ods(EMPTY_ROWS), ""),
    "ods endless padding": (TRACE, lambda: ods(ods_rows(2**40, ods_cells(2**30))), ""),
    "ods stray cell": (
        TRACE,
        lambda: ods(EMPTY_ROWS, ods_rows(1, ods_cells(90), ods_cells(1, "x"))),
        MEMORY,
    ),
    "ods text": (TRACE, lambda: ods(ods_rows(100_000, ods_cells(1, "x" * 30_000))), MEMORY),
    "ods damaged": (TRACE, lambda: ods(ods_rows("many")), "cannot be read as a workbook"),
    "xlsx": (TRACE, lambda: xlsx(cells(100)), ""),
    "xlsx text": (TRACE, lambda: xlsx(cells(20_000)), MEMORY),
    "xlsx stray cell": (TRACE, lambda: xlsx(cells(1, stray=(999_998, 29))), MEMORY),
    "xlsb": (TRACE, lambda: xlsb(cells(100)), ""),
    "xlsb text": (TRACE, lambda: xlsb(cells(20_000)), MEMORY),
    "xlsb stray cell": (TRACE, lambda: xlsb(cells(1, stray=(999_999, 59))), MEMORY),
    "xls": (TRACE, lambda: xls(cells(100)), ""),
    "xls text": (TRACE, lambda: xls(cells(20_000)), MEMORY),
    "xls stray cell": (TRACE, lambda: xls(cells(1, stray=(65_535, 255))), MEMORY),
    "bandwidth lines": (BANDWIDTH, lambda: filled(b"", b"1\n", 42), "at most 20,000,000 lines"),
    "empty bandwidth lines": (
        BANDWIDTH,
        lambda: filled(b"", b"\n", 21),
        "at most 20,000,000 lines",
    ),
    "link lines": (LINK, lambda: filled(b"", b"1\n", 42), "at most 20,000,000 lines"),
    "bandwidth rows": (
        BANDWIDTH + " --bandwidth-step 1s",
        lambda: filled(b"", b"1 Mbit/s\n", 40),
        "1,000,000",
    ),
    "iperf3 of empty objects": (
        BANDWIDTH,
        lambda: filled(IPERF, b"{}," * 999 + b"\n", 60, b"0]}"),
        "3,000,000 values",
    ),
    "deep iperf3": (BANDWIDTH, lambda: IPERF + b"[" * 999_999, "too deep"),
    "long TOML": (CLASSES, lambda: b"#" * (MIB + 1), "over the limit"),
    "endless config": ("serve --config /dev/zero", bytes, "over the limit"),
    "endless secret": ("serve --token-file /dev/zero", bytes, "over the limit"),
    "deep TOML": (CLASSES, lambda: b"a = " + b"[" * 999_999, "not valid TOML"),
    "dotted key": (CLASSES, lambda: b"a." * 40_000 + b"a = 1", "dotted keys are over"),
    "quoted key": (
        CLASSES,
        lambda: b"[" + b"\"#\" . '='." * 20_000 + b"a]",
        "dotted keys are over",
    ),
    "many dotted keys": (
        CLASSES,
        lambda: b"".join(b"k%d%b=1\n" % (n, b".a" * 15) for n in range(25_000)),
        "dotted keys are over",
    ),
    "many faults": (
        "sweep bomb",
        lambda: GRID + b"traces = [" + b"{}," * 99_000 + b"]",
        "traces[0]",
    ),
    "many items": ("sweep bomb", lambda: GRID + b"a = [" + b"0," * 100_000 + b"]", "100,000 items"),
    "seeds": ("sweep bomb", lambda: GRID + b"seeds = 1_000_000_000_000", "1,000,000 runs"),
    "runs": ("sweep bomb", lambda: GRID + b"seeds = 999_999\nloads = [1, 2]", "1,000,000 runs"),
    "scenario": ("compare t.csv --scenario " + "1s;" * 40_000, bytes, "10,000 phases"),
}


@pytest.mark.slow  # Each makes and reads up to hundreds of megabytes.
@pytest.mark.parametrize("name", CASES)
def test_it_is_read_or_refused_within_the_cap(run, name):
    command, make, words = CASES[name]
    status, errors = run(command, {"bomb": make()})
    assert status == (2 if words else 0) and words in errors, errors[-999:]


@pytest.mark.slow
def test_a_link_trace_just_under_the_limit_is_read(run):
    assert run(LINK, {"bomb": b"999\n" * 19_999_999})[0] == 0


def test_a_damaged_journal_is_only_runs_to_redo(tmp_path):
    (path := tmp_path / "journal").write_bytes(b"[" * 999_999)
    Journal(path).add("a", {"sent": 1})
    assert Journal(path).rows == {"a": {"sent": 1}}


def test_a_user_can_set_the_memory_for_a_workbook(tmp_path, monkeypatch):
    (path := tmp_path / "a.ods").write_bytes(ods(ods_rows(10**6, ods_cells(1, "x" * 30))))
    monkeypatch.setenv("SWITCHD_WORKBOOK_MB", "30")
    with pytest.raises(InputError, match="over 30 MB of memory"):
        read_trace(path)


def test_dots_in_strings_and_comments_are_no_keys(tmp_path):
    dots = "a." * 50
    quotes = ['"', "'", '"""', "'''"]
    lines = [f"k{n}.b.c = {q}{chr(10) * (n > 1)}{dots}{q} # {dots}" for n, q in enumerate(quotes)]
    (path := tmp_path / "c.toml").write_text("\n".join(lines))
    assert list(read_toml(path).values()) == [{"b": {"c": dots}}] * 4
