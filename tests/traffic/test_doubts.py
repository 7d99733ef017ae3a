"""Tables that are easily misread. Each is read as meant, or draws a remark, or is refused."""

import openpyxl
import pandas as pd
import pytest

from switchd import InputError, read_trace
from tests.traffic.frames import read_with_remarks

MS = 10**6
FRAME = pd.DataFrame({"time": pd.to_timedelta([0, 1250], unit="ms"), "size": [10, 20]})


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table").write_text(text, "utf-8")
        return read_with_remarks(tmp_path / "table", bandwidth=True, **options)

    return read


def export(times):
    rows = (f'"{n}","{time}","UDP","100","x"\n' for n, time in enumerate(times, 1))
    return '"No.","Time","Protocol","Length","Info"\n' + "".join(rows)


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("time,size\n202603140959,10\n202603141000,20\n", 60_000),
        ("time,size\n20260314095959.5,10\n20260314100000,20\n", 500),
        ("time,size\n1.7734806002e+18,10\n1.7734806012e+18,20\n", 1000),
        ("time,size\n09:30:00.25Z,10\n09:30:01.25Z,20\n", 1000),
        (FRAME.to_json(orient="records", date_format="iso"), 1250),
        ("frame.time_relative\tframe.len\t_ws.col.Length\n0\t10\t10\n0.5\t20\t20\n", 500),
        ('"No.","Time","Length","Info"\n"1","0.0","10","a \\"b\\", c"\n"2","0.5","20",""\n', 500),
    ],
)
def test_spellings_that_read_only_one_way(read, text, last):
    traffic, _ = read(text)
    assert (traffic.arrivals, traffic.sizes) == ([0, last * MS], [10, 20])


@pytest.mark.parametrize(
    ("doubtful", "clear", "remark"),
    [
        (export([0] + [0.02] * 30), export([n / 50 for n in range(30)]), "does not rise"),
        (export([n // 10 for n in range(30)]), export(range(30)), "only whole seconds"),
        (
            "time,size\n" + "2026-03-14 09:30,1\n2026-03-14 09:31,1\n" * 10,
            "time,size,deadline_s\n" + "2026-03-14 09:30,1,900\n2026-03-14 09:31,1,900\n" * 10,
            "only whole minutes",
        ),
        ("time,size\n1000,1\n1020,1\n", "time_s,size\n1000,1\n1020,1\n", "time_ms"),
        ("time,Size (Kb)\n0,8\n", "time,Size (KB)\n0,8\n", "size_kbit"),
    ],
)
def test_a_doubt_is_told_only_where_there_is_one(read, doubtful, clear, remark):
    assert remark in str(read(doubtful)[1])
    assert remark not in str(read(clear)[1])


def test_gaps_do_not_pass_for_times(read):
    text = "frame.time_delta,frame.len\n0,10\n0.02,10\n"
    with pytest.raises(InputError, match="since the packet before"):
        read(text)
    assert "since the packet before" in str(read(text, columns="time=frame.time_delta")[1])


@pytest.mark.parametrize("orient", ["columns", "index", "split"])
def test_json_of_another_shape_is_named(read, orient):
    with pytest.raises(InputError, match='orient="records"'):
        read(FRAME.to_json(orient=orient, date_format="iso"))


def test_rows_of_formulas_with_no_saved_value_are_not_lost_in_silence(tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "size"], [0, 100], ["=A2+1", "=B2"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert "A3 have no saved value" in str(read_with_remarks(tmp_path / "a.xlsx", slot="1ms")[1])
    book.active["B3"] = 100
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="time is empty") as caught:
        read_trace(tmp_path / "a.xlsx", bandwidth="1Mbit")
    assert "no saved value" in caught.value.__notes__[0]


def test_a_class_may_go_by_a_tables_flow_alone(read, tmp_path):
    text = "time,size,topic,dscp\n0,100,alarm,46\n1,2000,photo,0\n"
    classes = tmp_path / "classes.toml"
    classes.write_text('classes = [{ flow = "alarm", weight = 10, deadline_ms = 700 }]')
    traffic, remarks = read(text, columns="flow=topic", classes=classes)
    assert "no class, and count as best effort: 'photo': 1" in remarks
    assert (traffic.weights, traffic.deadlines) == ([10, 2], [700 * MS, 500 * MS])
    with pytest.raises(InputError, match="a table with a column flow"):
        read(text, classes=classes)
    assert "give each flow a weight" in str(read("time,size,flow\n0,100,alarm\n")[1])


@pytest.mark.parametrize(("inner", "flow"), [(False, "outer"), (True, "inner")])
def test_an_export_of_tcp_in_a_udp_tunnel_has_the_ports_of_one_layer(read, tmp_path, inner, flow):
    classes = tmp_path / "classes.toml"
    classes.write_text(
        """classes = [
            { flow = "outer", protocol = "udp", port = 4789, weight = 1, deadline_ms = 9 },
            { flow = "inner", protocol = "tcp", port = 22, weight = 1, deadline_ms = 9 },
        ]"""
    )
    text = "frame.time_relative\tframe.len\tip.proto\tudp.dstport\ttcp.dstport\n"
    traffic, _ = read(text + "0\t90\t17,6\t4789\t22\n", classes=classes, inner=inner)
    assert traffic.flows == [flow]


@pytest.mark.parametrize("wrong", [{"overhead": -500}, {"overhead": "28"}, {"columns": ["time"]}])
def test_an_option_of_the_wrong_kind_is_refused(read, wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        read("time,size\n0,1\n", **wrong)
