import csv
from dataclasses import replace

import pytest

from switchd import byte_link, generate
from switchd.core.link.kinds import LinkChange
from switchd.lab.comparison import Setup, compare
from switchd.lab.conditions import Conditions
from switchd.lab.report.page import render_report
from tests.command_line import call_switchd

HOSTILE = "<img src=x onerror=alert(1)>$x$\x1b[31m"


@pytest.mark.parametrize("flags", [[], ["--no-optimum", "--runs", 3]])
@pytest.mark.slow
def test_the_report_opens_offline_and_names_stay_text(page, tmp_path, flags):
    with (tmp_path / "<b>.csv").open("w") as file:
        rows = [(n // 2, 1 + n % 2 * 8, 1, HOSTILE if n % 2 else "low") for n in range(40)]
        csv.writer(file).writerows([("arrival", "weight", "deadline", "flow"), *rows])
    report = tmp_path / "report.html"
    result = call_switchd(
        "compare", file.name, "-s", "fifo", "-s", "greedy", "--per-flow", "--report", report, *flags
    )
    assert result.returncode == 0 and "\x1b" not in result.stdout
    page.goto(report.as_uri())
    rows = [row.split("\t") for row in page.locator("tbody tr").all_inner_texts()]
    assert [row[2].strip() for row in rows[-2:]] == (
        ["90.00%", "10.00%"] if flags else ["100.00%", "11.11%"]
    )
    assert page.locator("#verdict").inner_text() == (
        "With greedy, 50.0% of the packets arrived in time. "
        "The flow low fared worst, with 0.0% in time."
    )
    assert "greedy sent the most weight, " in page.locator("body").inner_text()
    name = HOSTILE.replace("\x1b", "\\x1b")
    assert rows[:3] == [
        [f"{name} 20 packets"],
        ["greedy", "100.0%", "100.0%", "0.0", "0"],
        ["fifo", "0.0%", "0.0%", "-", "-"],
    ]
    assert page.locator(".flow h3").all_inner_texts() == [name, "low"]
    assert page.locator(".missed span").all_text_contents() == ["fifo 100.0%", "greedy 100.0%"]
    assert page.locator("img, b, script").count() == 0
    page.get_by_label("fifo", exact=True).uncheck()
    assert page.locator(".missed span:visible").all_text_contents() == ["greedy 100.0%"]


def test_a_trace_with_no_packets_still_gets_a_report(tmp_path):
    (tmp_path / "t.csv").write_text("arrival,weight,deadline\n")
    result = call_switchd("compare", tmp_path / "t.csv", "--report", tmp_path / "r.html")
    assert (result.returncode, "no packets" in result.stderr) == (0, True)


# Elements that reach past the screen or scroll, and labels that are too small or run together.
FAULTS = """() => {
    const box = element => element.getBoundingClientRect();
    const all = selector => [...document.querySelectorAll(selector)];
    const collides = text => [...text.parentNode.querySelectorAll('text.x')].some(other =>
        other !== text && box(other).left < box(text).right && box(text).left < box(other).right);
    return [
        ...all('body *').filter(each => box(each).left < 0 || box(each).right > innerWidth),
        ...all('.scroll').filter(each => each.scrollWidth > each.clientWidth),
        ...all('svg text').filter(each => box(each).height < 11),
        ...all('text.x').filter(collides),
    ].map(each => each.outerHTML.slice(0, 120));
}"""


def test_a_byte_links_report_fits_a_phone_and_shades_the_outage_where_it_was(page):
    trace = generate("gateway", duration="100s")
    trace = replace(trace, flows=[f"{'plant_north_' * 9}/{flow}" for flow in trace.flows])
    changes = LinkChange(20_000, up=False), LinkChange(40_000, up=True)
    conditions = Conditions(byte_link("32kbit"), changes, loss=0.1)
    schedulers = ["fifo", "codel:target_ms=200,interval_ms=2000"]
    document = compare(trace, schedulers, Setup(with_curves=True, conditions=conditions))
    page.emulate_media(color_scheme="dark")
    page.set_viewport_size({"width": 390, "height": 700})
    page.set_content(render_report(document, "t.csv"))
    text = page.locator("body").text_content()
    assert all(words in text for words in ("of the upper bound", "32 kbit/s", "Lost"))
    assert "optimum" not in text.lower() and "guarantee" not in text.lower()
    assert page.evaluate(FAULTS) == []
    ink = page.evaluate("getComputedStyle(document.querySelector('svg text')).fill")
    assert ink == "rgb(176, 176, 176)"

    labels = page.locator("svg.plot").first.locator("text.x")
    at = {label.text_content(): label.bounding_box() for label in labels.all()}
    zero, hundred = (at[label]["x"] + at[label]["width"] / 2 for label in ("0 s", "100 s"))
    bands = page.evaluate("""[...document.querySelectorAll('.outage')].map(band => {
        const {x, width} = band.getBBox(), {a, e} = band.getScreenCTM();
        return [a * x + e, a * (x + width) + e];
    })""")
    assert len(bands) > 10
    for band in bands:
        assert [100 * (x - zero) / (hundred - zero) for x in band] == pytest.approx([20, 40], abs=1)
