import csv

import pytest

from tests.support import run_switchd

HOSTILE = "<img src=x onerror=alert(1)>$x$\x1b[31m"


@pytest.mark.parametrize("flags", [[], ["--no-optimum", "--runs", 3]])
def test_the_report_opens_offline_and_names_stay_text(page, tmp_path, flags):
    with (tmp_path / "<b>.csv").open("w") as file:
        rows = [(n // 2, 1 + n % 2 * 8, 1, HOSTILE if n % 2 else "low") for n in range(40)]
        csv.writer(file).writerows([("arrival", "weight", "deadline", "flow"), *rows])
    report = tmp_path / "report.html"
    result = run_switchd(
        "compare", file.name, "-s", "fifo", "-s", "greedy", "--per-flow", "--report", report, *flags
    )
    assert result.returncode == 0 and "\x1b" not in result.stdout
    page.goto(report.as_uri())
    rows = [row.split("\t") for row in page.locator("tbody tr").all_inner_texts()]
    assert [row[2].strip() for row in rows[:2]] == (
        ["10.00%", "90.00%"] if flags else ["11.11%", "100.00%"]
    )
    assert rows[2] == [HOSTILE.replace("\x1b", "\\x1b"), "20", "180", "100.0%", "0.0%"]
    assert (page.locator("svg[role=img]").count(), page.locator("img, b, script").count()) == (2, 0)


def test_a_trace_with_no_packets_still_gets_a_report(tmp_path):
    (tmp_path / "t.csv").write_text("arrival,weight,deadline\n")
    result = run_switchd("compare", tmp_path / "t.csv", "--report", tmp_path / "r.html")
    assert (result.returncode, "no packets" in result.stderr) == (0, True)
