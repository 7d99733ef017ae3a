"""Sound inputs for the fuzzer to start from. Most are those of the tests."""

import re
import zlib
from pathlib import Path

from switchd.traffic.profiles import PROFILES
from switchd.traffic.scenario import EXAMPLE
from tests.gateway.receiving import FIRST_FORMAT
from tests.traffic import test_captures, test_packed, test_real_tables, test_tables
from tests.traffic.frames import ethernet, ip, pcap, rtp, spaced, udp

ROOT = Path(__file__).parents[1]
PACKET = ip(udp(rtp(96, 1, 3000)))
BETWEEN_CHUNKS = b"\xfe\xfe\xfe"

_PACKETS = [PACKET, *test_captures.MIRRORED, *test_captures.TUNNELLED]
_EXPORTS = (
    '"No.","Time","Source","Protocol","Length","Info"\n"1","0.1","::1","UDP","99","5 > 6 Len=57"\n'
    '"2","0.2","192.0.2.1","RTP","99","PT=H264, SSRC=0x1, Seq=1, Time=0"\n',
    "frame.time,frame.len,ip.dsfield,udp.port,udp.payload,vlan.priority,ip.proto\n"
    'Mar 14, 2026 09:30:00.5 UTC,99,0xb8,"5,6",80600001,5,17\n',
    "    1   0.000000   192.0.2.1 → 192.0.2.2   DNS 78 Standard query\n",
    '[{"_source": {"layers": {"frame": {"frame.time_epoch": "1.5", "frame.len": ["9"]}}}}]',
)


def frames() -> list[bytes]:
    return [*_PACKETS, *map(ethernet, _PACKETS), *test_captures.WIFI]


def captures() -> list[bytes]:
    return [*test_captures.CAPTURES.values(), pcap(spaced(*map(ethernet, _PACKETS)))]


def tables() -> list[bytes]:
    forms = [
        *test_tables.FORMS.values(),
        *(text for text, _ in test_real_tables.SPELLINGS),
        *(f"time\tsize\n{first}\t1\n{second}\t1\n" for first, second in test_real_tables.DATES),
        *_EXPORTS,
    ]
    return [form if isinstance(form, bytes) else form.encode() for form in forms]


def packed() -> list[bytes]:
    book = test_packed.workbook(a=[["time", "size"], [0.5, 100]])
    return [book, *(pack(test_packed.TABLE) for pack in test_packed.PACKERS.values())]


def classes() -> list[bytes]:
    page = ROOT / "docs" / "reference" / "classes.md"
    return re.findall(rb"(?s)```toml\n(.*?)```", page.read_bytes())


def bandwidth() -> list[bytes]:
    return [
        b"1\n1\n40\n",
        b"# mahimahi mm-link\n# base timestamp: 0\n1 # 1504\n5 # 1504\n",
        b"[  5]   0.00-1.00   sec  1.12 MBytes  9.43 Mbits/sec\n",
        b'{"start": {}, "intervals": [{"sum": {"start": 0, "end": 1, "bytes": 9, '
        b'"bits_per_second": 72}}]}',
        b"0.0\t1.2\n1.0\t2.4\n",
        b"time,rate,delay,loss\n0 s,64 kbit/s,300ms,1%\n10 s,0,20ms,0\n",
        b"Time;Rate (Mbps)\n2026-03-14 09:30:00;1,5\n2026-03-14 09:30:01;2\n",
    ]


def scenarios() -> list[bytes]:
    return [
        EXAMPLE.encode(),
        b"1min 2Mbit back-bandwidth=1kbit jitter=5ms loss=1% loss-burst=3\n1s up reorder=1%",
        *(f"5s {name} duplicate=1% corrupt=2%".encode() for name in PROFILES),
    ]


def recordings() -> list[bytes]:
    """The start of each recording that the tests keep, and the first event of each kind."""
    seeds = []
    for path in sorted(ROOT.glob("tests/**/recordings/*.jsonl")):
        lines = path.read_bytes().splitlines(keepends=True)
        kinds = {re.sub(rb"[\d.]+", b"", line): line for line in reversed(lines[1:])}
        seeds.append(lines[0] + b"".join(sorted(kinds.values(), key=lines.index)))
    return seeds


def parcels() -> list[bytes]:
    chunks = [bytes.fromhex(line) for line in FIRST_FORMAT.read_text().split()]
    return [BETWEEN_CHUNKS.join(chunks), *chunks, zlib.decompress(chunks[0][21:])]
