import csv
import gzip
import io
import json
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from switchd import InputError, generate, read_trace, simulate
from switchd.traffic import source
from tests.support import run_switchd
from tests.traffic.damage import damage

CLEAN = "arrival,weight,deadline,flow\n0,8,3,Küche\n0,1.5,2,b\n1200,1250.25,1,c\n"
ROWS = [(0, 8, 3, "Küche", None), (0, 1.5, 2, "b", None), (1200, 1250.25, 1, "c", None)]
HEAD = "arrival,weight,deadline\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "trace.dat"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read_trace(path, **options))

    return read


def json_lines(rows, keys=("Release", "weight", "deadline", "flow")):
    return "".join(json.dumps(dict(zip(keys, row, strict=False))) + "\n" for row in rows)


FORMS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last break": CLEAN.rstrip(),
    "german": "sep=;\nArrival;Weight;Deadline;Flow\n0;8;3;Küche\n0;1,5;2;b\n1.200;1.250,25;1;c\n",
    "quoted": CLEAN.replace("weight", '"weight"').replace("1200,1250.25", '"1,200","1,250.25"'),
    "title and gaps": "My run, Monday\n\n" + CLEAN.replace("b\n", "b\n\n,,,\n# a note\n"),
    "spaced header": CLEAN.replace(
        "arrival,weight,deadline", " ARRIVAL , Weight ,Dead line (slots)"
    ),
    "extras": ',flow,note,deadline,weight,release\n0,Küche,"a\nb",3,8,0\n'
    "1,b,,2,1.5,0\n2,c,,1,1250.25,1200",
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "unsorted": "arrival,weight,deadline,flow\n1200,1250.25,1,c\n0,8,3,Küche\n0,1.5,2,b\n",
    "floats": CLEAN.replace("0,8,3,", "0.0,8,3.0,").replace("1200,", "1.2E+03,"),
    "two files in one": CLEAN.replace("b\n", "b\narrival,weight,deadline,flow\n"),
    "joined with marks": CLEAN.replace("b\n", "b\n\ufeffarrival,weight,deadline,flow\n"),
    "braces in the title": "{draft} run\n" + CLEAN,
    "keys that differ": json_lines(ROWS).replace("Release", "arrival", 1),
    "expires": "arrival,weight,expires,flow\n0,8,3,Küche\n0,1.5,2,b\n1200,1250.25,1201,c\n",
    "json lines": "\n" + json_lines(ROWS),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("chunk", [7, 2**18])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_files_packets(read, form, chunk, monkeypatch):
    monkeypatch.setattr(source, "CHUNK_BYTES", chunk)
    assert read(FORMS[form]) == ROWS


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("time,deadline", "0,3", "0.13999999999999999,2"),
        ("arrival,deadline", "0,3", "0.14,2"),
        ("Time (ms),Deadline (ms)", "0,79.9", "140,40"),
        ("timestamp,deadline_s", "1766222400.01,0.06", "1766222400.1499999,0.04"),
        ("timestamp,deadline", "2026-12-20T23:59:59.9Z,3", "2026-12-21T01:00:00.04+01:00,2"),
        ("arrival,deadline", "20.12.2026 9:30:00,3", "20.12.2026 9:30:00.140000001,2"),
        ("time,expires", "9:30:00,9:30:00.06", "9:30:00.15,9:30:00.18"),
        ("arrival,deadline_ms", "0,60", "7,40"),
    ],
)
@pytest.mark.filterwarnings("ignore:deadline is read as a number of slots")
def test_times_become_slots(read, header, first, second):
    text = f"{header},weight\n{first},1\n{second},1\n"
    assert [(row[0], row[2]) for row in read(text, slot="20ms")] == [(0, 3), (7, 2)]
    with pytest.raises(InputError, match="--slot"):
        read(text)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("1,2,3\n", "no header"),
        ("x\narrival,wieght,deadline\n", "line 2: no column weight .*did you mean 'weight'"),
        ("arrival,weight,deadline,expires\n", "both give the deadline"),
        (HEAD + "0,1,1\n\n0,nan,1\n", "line 4: weight 'nan' is not a number"),
        (HEAD + "0,0,1\n", "line 2: weight '0' must be above 0"),
        (HEAD + "0,1e999,1\n", "line 2: weight"),
        (HEAD + "0,1,1.5\n", "line 2: deadline '1.5' is not a whole"),
        (HEAD + "-1,1,1\n", "line 2: arrival '-1' must be from 0"),
        (HEAD + "0,1,1\n0,1", "line 3: deadline is empty"),
        (HEAD + "0,1,5,2\n0,1\n", "line 2 has more cells"),
        (HEAD.replace("\n", ",\n") + "0,1,5,2\n", "line 2 has more cells"),
        (HEAD + '0,1,"1\n0,1,1\n', "line 2: a quote"),
        ("arrival;weight;deadline\n0;1.234;1\n", "line 2: weight '1.234' could have decimals or"),
        ("arrival;weight;deadline\n0;1,5;1\n0;2.5;1\n", "line 3: .*another decimal mark"),
        ("arrival,weight,expires\n5,1,4\n", "line 2: expires is before the arrival"),
        ("time,weight,deadline\n01/02/2026 10:00,1,1\n", "line 2: time .* is not a timestamp"),
        ("time,weight,deadline\n46085.41,1,1\n46085.42,1,1\n", "day numbers"),
        (json_lines([(0, True, 1)]), "line 1: 'weight' must be one number"),
        (json_lines([(0, 1, 1, "\ud800")]), "line 1: flow .* lone surrogate"),
        (json_lines([(0, 1, 1)]) + '{"arrival": 0, "wei', "line 2 is not one JSON object"),
        (json_lines([(0, 1, 1)]) + '{"a":' * 100_000, "line 2 .*nested too deep"),
        (gzip.compress(CLEAN.encode())[:-9], "cut off"),
        (HEAD + "0,1,1\n#N/A,1,1\n", "line 3: arrival '#N/A' is not a number"),
        ("time,weight,expires\n0.02,1,3\n0.04,1,9\n", "could be slots or seconds"),
        ("time,weight,deadline\n23:59:59,1,1\n00:00:01,1,1\n", "line 3: .*midnight"),
        (HEAD + "0,1.500,1\n" * 9000 + '0,"2,5",1\n', "give --decimal"),
        (b"PK\x03\x04abc", "save the sheet as CSV"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_a_fault_is_named_with_its_line(read, content, message):
    with pytest.raises(InputError, match=f"trace.dat: .*{message}"):
        read(content)


def test_a_doubtful_decimal_mark_can_be_given(read):
    text = "arrival;weight;deadline\n0;1,234;1\n"
    assert [read(text, decimal=mark)[0][1] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    "workload", ["poisson", "poisson:max_deadline=3000", "s-uniform:s=500", "mix"]
)
def test_absolute_deadlines_are_noticed_and_relative_ones_are_not(read, workload):
    rows = list(generate(workload, slots=300))
    assert read(json_lines(rows)) == rows
    absolute = json_lines((a, w, a + d, flow) for a, w, d, flow, _ in rows)
    with pytest.raises(InputError, match="--deadlines absolute or --deadlines relative"):
        read(absolute)
    assert read(absolute, deadlines="absolute") == rows
    assert read(absolute, deadlines="relative")[-1][2] == rows[-1][0] + rows[-1][2]


def test_warnings(read):
    with pytest.warns(match="looks absolute.*read as relative"):
        read(HEAD + "".join(f"{n},1,{n + 2}\n" for n in range(5)))
    with pytest.warns(match="read as slots"):
        read("arrival,weight,deadline_ms\n0.0,1,20\n1.0,1,20\n", slot="20ms")
    with pytest.warns(match="first on line 3.*this slot or never"):
        assert read(HEAD + "0,1,1\n0,1,0\n")[1][2] == 0
    with pytest.warns(match="line 2 is not UTF-8"):
        assert read(CLEAN.encode("cp1252")) == ROWS
    with pytest.warns(match="did you mean 'flow'"):
        read(CLEAN.replace("flow", "flwo"))
    assert read(CLEAN.replace("Küche", "Ток").encode("cp1251"), encoding="cp1251")[0][3] == "Ток"


def test_standard_input_and_a_narrow_locale():
    command = ["compare", "-", "-s", "greedy", "--per-flow"]
    env = {"PYTHONIOENCODING": "ascii"}
    result = run_switchd(*command, input=FORMS["gzip"], text=False, env=env)
    assert (result.returncode, b"K\\xfcche" in result.stdout) == (0, True)


labels = st.text(st.characters(codec="utf-8", exclude_characters="\0\r"), min_size=1).map(str.strip)


@given(
    st.lists(
        st.tuples(st.floats(1e-9, 1e30), st.integers(1, 10**15), labels.filter(bool)), min_size=1
    )
)
def test_what_csv_writes_is_read_back(read, packets):
    rows = [(0, *packet) for packet in packets]
    csv.writer(text := io.StringIO()).writerows([("arrival", "weight", "deadline", "flow"), *rows])
    assert [row[:4] for row in read(text.getvalue())] == rows


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=600)
@given(st.sampled_from(list(FORMS.values())), st.sampled_from([None, "20ms"]), st.data())
def test_a_damaged_table_is_read_or_refused_and_never_crashes(read, form, slot, data):
    with suppress(InputError):
        for arrival, weight, deadline, *_ in read(damage(form, data), slot=slot):
            assert arrival >= 0 and 0 < weight <= 1e30 and deadline >= 0


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": "64kbit", "delay": "5ms", "deadline_at": "arrival", "carried_by": "udp"},
        {"profile": "3g"},
        {"scenario": "1s 64kbit; 1s down"},
    ],
)
def test_one_set_of_link_options_serves_both_reading_and_simulating(tmp_path, options):
    (path := tmp_path / "sized.csv").write_text("time_ms,weight,deadline_ms,size\n7,2,900,100\n")
    trace = read_trace(path, **options)
    assert (trace.arrivals, trace.deadlines, trace.sizes) == ([7], [900], [100])
    assert simulate(trace, "fifo", **options).transmitted == 1
    with pytest.raises(InputError, match="carried_by"):
        read_trace(path, **options, caried_by="udp")
