"""Tables as other programs write them: with sizes, without weights, and in other spellings."""

import json

import pandas as pd
import pytest

from switchd import InputError, Trace, optimum, read_trace
from switchd.traffic import source
from switchd.traffic.files import Reading, trace_of_frame
from switchd.traffic.load import busy_slots
from switchd.traffic.trace import as_trace
from tests.traffic.frames import (
    ethernet,
    fields,
    ip,
    pcap,
    read_with_remarks,
    rtp,
    spaced,
    tcp,
    tshark,
    udp,
)

MS = 10**6
HEAD = "arrival,weight,deadline"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table").write_text(text, "utf-8")
        return read_with_remarks(tmp_path / "table", **({"bandwidth": True} | options))

    return read


BLOCKS = [{"time": 0, "size": 3000}, {"time": 0.04, "size": 1200}]


SPELLINGS = [
    ("Time and size of blocks\n\nTime,Length\n0,3000\n0.04,1200\n", None),
    ("time (ms);Size (kB)\n0;3\n40;1,2\n", None),
    ('time,bytes\n0 s,"3,000"\n40ms,1.2 kB\n', None),
    ("# time [us]   size [bits]\n  0 \t 24000\n40000    9600\n", None),
    ("| ts | len |\n|---|--:|\n| -1.5 | 3000 |\n| -1.46 | 1200 |\n", None),
    ("timestamp,size\n1773480600000,3000\n1773480600040,1200\n", None),
    ("date time size\n2026-03-14 23:59:59.98 3000\n2026-03-15 00:00:00.02 1200\n", None),
    ("time size\n2026-03-14 23:59:59.98 3000\n2026-03-15 00:00:00.02 1200\n", None),
    (json.dumps(BLOCKS), None),
    (json.dumps(BLOCKS, indent=2), None),
    ("\n".join(json.dumps(block, indent=2) for block in BLOCKS), None),
    (json.dumps([{"time": 0, "payload": "é" * 1500}, {"time": 0.04, "bytes": 1200}]), None),
    (json.dumps([BLOCKS[0], {"time": 0.04, "payload": {"a": [1, "x" * 1188]}}]), None),
    ("0.0,3000\n\n0.04,1200\n", "time,size"),
    ("Zeit;Größe\n0,0;3000\n0,04;1200\n", "time,size"),
    ("a  3000 0\nb  1200 40\n", "-,size,time_ms"),
    ("Stamp,Len,size\n0,3000,L\n0.04,1200,M\n", "time=Stamp,size=Len"),
    ("sentMs,Body (kB),time\n0,3,9\n40,1.2,9\n", "time=sentms, size=Body (kB)"),
    ('{"at": 0, "n": 3000}\n{"n": 1200, "at": 0.04}\n', "time=at,size=n"),
]


@pytest.mark.parametrize("chunk", [7, 2**16])
@pytest.mark.parametrize(
    ("text", "columns"),
    SPELLINGS,
    ids=lambda value: repr(value)[:30],
)
def test_each_spelling_gives_the_same_two_packets(read, text, columns, chunk, monkeypatch):
    monkeypatch.setattr(source, "CHUNK_BYTES", chunk)
    traffic, _ = read(text, columns=columns)
    assert (traffic.arrivals, traffic.sizes) == ([0, 40 * MS], [3000, 1200])
    assert (traffic.weights, traffic.deadlines) == ([3, 1.2], [500 * MS] * 2)


DATES = [
    ("12/03/2026 23:59:59", "13/03/2026 00:00:00.5"),
    ("3/12/26 11:59:59 PM", "3/13/26 12:00:00.5 AM"),
    ("14-03-2026 09:30", "14-03-2026 09:30:01,5"),
    ("14 Mar 2026 09:30:00", "14-MAR-2026 09:30:01.5"),
    ("Mar  4, 2026 09:30:00.000000000 CET", "Mar  4, 2026 09:30:01.500000000 CET"),
    ("March 14th, 2026 at 9:30 am", "March 14, 2026, 9:30:01.5 a.m."),
    ("Sat, 14 Mar 2026 09:30:00 GMT", "14/Mar/2026:04:00:01.5 -0530"),
    ("Sat Mar 14 09:30:00 UTC 2026", "2026-03-14 10:30:01.5 +0100 CET"),
    ("Mar 31 23:59:59", "Apr  1 00:00:00.5"),
    ("2026/365 23:59:59", "2027/001 00:00:00.5"),
    ("20260314T093000Z", "2026-03-14T09:30:01.5Z"),
    ("11:59:59 AM", "12:00:00.5 PM"),
    ("14/03/2026", "14 Mar 2026 0:00:01.5"),
    ("0 days 00:00:00", "0 days 00:00:01.500000"),
]


@pytest.mark.parametrize(
    ("first", "second"),
    DATES,
)
def test_dates(read, first, second, monkeypatch):
    monkeypatch.setattr(source, "CHUNK_BYTES", 7)
    assert read(f"time\tsize\n{first}\t1\n{second}\t1\n")[0].arrivals == [0, 1500 * MS]


def test_the_order_of_day_and_month_can_be_given(read):
    text = "Day,size\n01/02/2026,1\n02/02/2026,1\n"
    days = [read(text, columns=f"{name}=Day")[0].arrivals[1] for name in ("time_dmy", "time_mdy")]
    assert days == [86_400_000 * MS, 31 * 86_400_000 * MS]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (f"{HEAD}\n0,1,1\n", {}, "1 of its 1 packets have no size.*--size"),
        ("time,size\n0,1\n1,\n", {}, "1 of its 2 packets have no size"),
        ("time,size\n0,1\n1,big\n", {}, "line 3: size 'big' is not a number"),
        ("time,size\n0,-1\n", {}, "line 2: size '-1' must be from 0"),
        ("time,size\n0,5 kb\n", {}, "no clear unit"),
        ("time,size,length\n0,1,2\n", {}, "both give the size.*--columns size="),
        ("time,size,dscp\n0,1,64\n", {}, "line 2: dscp '64' is not a whole number from 0 to 63"),
        ("time,size,deadline\n0,1,60 ms\n0,1,60\n", {}, "line 3: deadline '60' has no unit"),
        ("time,size,deadline\n0,1,60\n0,1,60 ms\n", {}, "line 3: deadline '60 ms' has a unit"),
        ("time,size,deadline_ms\n0,1,-5\n", {}, "is negative"),
        ("time,size,dedline\n0,1,5\n", {}, "did you mean 'deadline'"),
        ("time,size\n31/02/2026,1\n", {}, "line 2: .* is not a timestamp"),
        ("time,size\n30:00.2,1\n", {}, "line 2: .* is not a timestamp"),
        ("time,size\n01/02/2026,1\n", {}, "line 2: .*time_dmy"),
        ("time,size\n13/02/2026,1\n02/14/2026,1\n", {}, "line 3: .* is not a timestamp"),
        ("time size flow\n0 1 a\n1 b\n", {}, "line 3 has 2 of 3 cells"),
        ("arrival,deadline\n0,1\n", {"bandwidth": False}, "no column weight"),
        ("No.,time,size\n1,1,5\n2,2,5\nTotal,3,10\n", {}, "line 4: the row 'Total'"),
        ("frame.time_epoch,ip.ttl,frame.len,_ws.col.Info\n0,64,63,99,Echo\n", {}, "-E quote=d"),
        ("frame.time_epoch,ip.ttl,frame.len,udp.port\n0,64,63,99,\n", {}, "-E quote=d"),
        ("time,size\n" + "9" * 500_000 + "x1,1\n", {}, "line 2: .*limit of 1,000 characters"),
        (" " * 500_000 + "1 0.0 →" + " " * 500_000 + "x\n", {}, "no header found"),
        ("0,3000\n", {}, "no header found.*--columns time,size"),
        ("Stamp,Len\n0,1\n", {}, "no column arrival.*--columns time=Stamp"),
        ("Stamp,Len\n0,1\n", {"columns": "time=Stmp"}, "unknown column 'Stmp'.*Stamp"),
        ("0,1\n", {"columns": "time,sise"}, "did you mean 'size'"),
        ("0,1\n", {"columns": "time,size,weight"}, "names 3 columns, but no row"),
        ("0,1\n", {"columns": "time,size=Len"}, "--columns is like"),
        ("frame.time_epoch,ip.dsfield.dscp,frame.len\n0,0,46,99\n", {}, "line 2 .*-E quote=d"),
        (json.dumps(BLOCKS)[:-1], {}, "array is cut off"),
        (json.dumps(BLOCKS, indent=1)[:-9], {}, "line 8: the JSON is damaged"),
        (json.dumps({"packets": BLOCKS}), {}, "under the key 'packets'.*jq"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_fault_is_named(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "remark"),
    [
        (
            f"{HEAD},size\n0,1,1,9\n",
            {"bandwidth": False},
            "warning: the packets' sizes are ignored",
        ),
        (f"{HEAD},size\n0,1,1,9\n", {}, "read as milliseconds"),
        (f"{HEAD},size\n0,1,1,9\n", {"size": 5}, "warning: --size changes nothing"),
        (f"{HEAD},size\n0,1,1,9\n", {"classes": "auto"}, "warning: --classes changes nothing"),
        (f"{HEAD},size\n0,1,1,0\n", {}, "count as 1 byte"),
        ("time,size\n0,1.5\n", {}, "warning: some sizes have fractions"),
        ("time_ms,weight,deadline\n0,1,100\n", {"size": 1}, "name the column deadline_ms"),
        ("time,size,priority\n0,1,2\n", {}, "are ignored: 'priority'"),
        ("0,1,2\n", {"columns": "time,size"}, "warning: --columns names 2 of 3"),
        ('time,size,dscp\n0,1,"0,46"\n', {}, "warning: 1 packets are in tunnels"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_happened_is_said(read, text, options, remark):
    assert read(text, **options)[1].count(remark) == 1


def test_a_link_file_draws_the_warning_for_sizes_and_one_for_a_slot(read, tmp_path):
    options = {"bandwidth": False, "link": tmp_path / "link", "slot": "1ms"}
    _, said = read("time,size,weight,deadline_ms\n0,9,1,5\n", **options)
    assert said.count("--bandwidth") == 1 and "--slot changes nothing" in said


def test_other_columns_may_hold_anything_on_a_slot_link(read):
    extras = "size,length,payload,dscp,port,protocol,date,ts,time_min,deadline_h,frame.time,info"
    rows = [["0", "8", "3", *[cell] * 12] for cell in ("big", "-1", "1,5", "", "9 kb")]
    names = f"{HEAD},{extras}".split(",")
    objects = [dict(zip(names, [0, 8, 3, *[v] * 12], strict=True)) for v in ([1], {}, True, None)]
    for text in ("\n".join(map(";".join, [names, *rows])), "\n".join(map(json.dumps, objects))):
        traffic, said = read(text, bandwidth=False)
        assert (set(traffic.weights), set(traffic.deadlines), said) == ({8}, {3}, "")


def test_what_a_table_lacks_comes_from_its_class(read):
    traffic, _ = read("time,dscp,deadline,size\n0,EF,60 ms,\n0,0x22,0.1s,200\n", size=500)
    assert (traffic.weights, traffic.deadlines) == ([4, 1], [60 * MS, 100 * MS])
    traffic, _ = read("time,flow,weight\n0,voice,3\n0,mine,4\n", bandwidth=False)
    assert (traffic.flows, traffic.weights) == (["voice", "mine"], [3, 4])
    assert traffic.deadlines == [60 * MS, 500 * MS]


def test_a_json_array_may_be_one_long_line(read):
    assert read(json.dumps([BLOCKS[0] | {"note": "x" * 999}] * 1500))[0].sizes == [3000] * 1500


def test_wiresharks_export(read, tmp_path):
    rows = [
        ("No.", "Time", "Source", "Destination", "Protocol", "Length", "Info"),
        ("1", "0.00", "192.0.2.1", "192.0.2.2", "TCP", "66", r"443  >  50000 [ACK] Seq=1"),
        ("2", "0.01", "a.example", "192.0.2.2", "UDP", "99", r"5004 \342\206\222 5006 Len=57"),
        ("3", "0.02", "192.0.2.1", "192.0.2.2", "SIP/SDP", "900", r"Status: \"a\", b \"c\""),
        (
            "4",
            "0.03",
            "192.0.2.1",
            "192.0.2.2",
            "RTP",
            "900",
            "PT=ITU-T G.722, SSRC=0x1, Seq=1, Time=0",
        ),
        ("5", "0.04", "Cisco_00:01", "Broadcast", "ARP", "60", 'Who has ""x""?'),
        ("6", "0.05", "2001:db8::1", "2001:db8::2", "H264", "300", ""),
    ]
    text = "".join('"' + '","'.join(row) + '"\n' for row in rows)
    (classes := tmp_path / "classes.toml").write_text(
        'auto = true\n[[classes]]\nflow = "mine"\nprotocol = "udp"\nport = 5004\n'
        "weight = 1\ndeadline_ms = 9\n"
    )
    traffic, said = read(text, classes=classes)
    assert traffic.flows == ["best-effort", "mine", "signalling", "voice", "control", "video"]
    assert traffic.sizes == [66, 99, 900, 900, 60, 300]
    assert "does not show the ports of 2 packets" in said


FIELDS = fields(
    *("frame.time", "frame.len", "ip.dsfield", "ipv6.tclass.dscp", "udp.dstport", "tcp.dstport"),
    *("_ws.col.Protocol", "_ws.col.Info"),
)


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        [*FIELDS, "-E", "header=y"],
        [*FIELDS, "-E", "header=y", "-E", "separator=,"],
        ["-T", "json"],
        ["-T", "ek"],
    ],
    ids=["summary", "tabs", "commas", "json", "ek"],
)
def test_what_tshark_prints_is_classed_as_the_capture_is(read, tmp_path, arguments):
    call = [ip(udp(rtp(0, n, 160 * n))) for n in range(3)]
    video = [ip(udp(rtp(96, n, 3000 * n, source=9))) for n in range(3)]
    marked = [ip(udp(b"", 1, 2), dscp=10)] if arguments else []
    frames = map(ethernet, [*call, *video, ip(tcp(50000, 22), 6), *marked])
    (path := tmp_path / "capture").write_bytes(pcap(spaced(*frames)))
    table, _ = read(tshark(path, "-d", "udp.port==5004,rtp", *arguments), classes="auto")
    capture, _ = read_with_remarks(path, classes="auto", bandwidth=True)
    assert len(set(capture.flows)) == 3 + len(marked)
    for column in ("arrivals", "sizes", "flows", "weights", "deadlines"):
        assert getattr(table, column) == getattr(capture, column)


def test_a_dataframe_is_read_as_a_table_is():
    times = pd.to_datetime(["2026-03-14 09:30:00.000", "2026-03-14 09:30:00.040"])
    columns = {"weight": [0.1 + 0.2, 1.234], "payload": [b"\0\1", b"abc"], "flow": ["a", None]}
    frame = pd.DataFrame(
        columns | {"deadline": pd.to_timedelta([60, 5], "ms")}, times.rename("time")
    )
    reading = Reading(bandwidth=True)
    assert trace_of_frame(frame, reading, pytest.fail) == Trace(
        [0, 40], [0.1 + 0.2, 1.234], [60, 5], ["a", "default"], None, [2, 3]
    )
    with pytest.raises(InputError, match="DataFrame: row 1: weight is empty"):
        trace_of_frame(frame.assign(weight=[1, None]), reading, pytest.fail)


@pytest.mark.parametrize(
    "packet",
    [
        *((0, weight, 1, 1) for weight in (-5.0, 0, float("nan"), float("inf"), "1", None, True)),
        *((0, 1, deadline, 1) for deadline in (-1, 1.5, None)),
        *((0, 1, 1, size) for size in (-1, 1.5, "9", 10**13)),
        *((arrival, 1, 1, 1) for arrival in (-1, 0.5, None)),
    ],
    ids=str,
)
def test_a_trace_made_by_hand_is_checked(packet):
    arrivals, weights, deadlines, sizes = map(list, zip((0, 1, 1, 1), packet, strict=True))
    with pytest.raises(InputError, match="packet 1: "):
        optimum(Trace(arrivals, weights, deadlines, ["a", "a"], None, sizes))


def test_sizes_stay_with_their_packets(tmp_path):
    trace = as_trace([(5, 1, 2, "a", None, 100), (0, 2, 3.0)])
    assert (list(trace)[1], trace.sizes) == ((5, 1, 2, "a", None), [None, 100])
    (tmp_path / "table").write_text(f"{HEAD},size\n5,1,2,100\n0,2,3,\n")
    trace = read_trace(tmp_path / "table", bandwidth="8kbit", size=7, slot="5ms")
    assert (trace.arrivals, trace.sizes, trace.slot) == ([0, 5], [7, 100], 5 * MS)


def test_busy_slots_leave_out_silence():
    assert busy_slots(as_trace([(0, 1, 5), (2, 1, 1), (3, 1, 4), (1000, 1, 2)])) == 9
