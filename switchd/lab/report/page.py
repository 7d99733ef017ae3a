"""A comparison as one HTML file, with no script and nothing to fetch."""

from collections.abc import Iterable
from importlib.resources import files
from string import Template

from switchd.core.text.units import format_rate
from switchd.lab import wording
from switchd.lab.charts import line_style
from switchd.lab.flow_table import FlowTable, flow_table
from switchd.lab.report.charts import Charts
from switchd.lab.report.plot import text
from switchd.lab.wording import Document, percent
from switchd.version import __version__

MOST_FLOWS = 40


def render_report(document: Document, title: str) -> str:
    """Return the page for a comparison that was made `with_curves`."""
    document = document | {"results": wording.by_result(document)}
    reference, best = wording.reference_name(document), document["optimum"]
    charts, results = Charts(document), document["results"]
    flows = len(results[0]["flows"])
    which_flows = ""
    if len(charts.flows) < flows:
        which_flows = (
            f"These are {len(charts.flows)} of {flows:,} flows: the largest and the worst served."
        )
    template = Template(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.substitute(
        title=text(title),
        verdict=text(wording.describe_arrivals(document)),
        facts="".join(f"<li>{text(fact)}</li>" for fact in _facts(document)),
        whole="weight offered" if best is None else reference,
        about_shares=_about_shares(document),
        shares=_shares(document),
        about_flows=text(" ".join(wording.describe_misses(document))),
        flows=_flows(flow_table(document["results"], MOST_FLOWS)),
        colours=_colours(len(results)),
        legend=_legend(results),
        about_time=charts.about_time(),
        port=charts.link() + charts.backlog(),
        which_flows=which_flows,
        each_flow="".join(map(charts.flow, charts.flows)),
        about_delay="reached the far end within each delay"
        if "timeline_seconds" in document
        else "left the port within so many slots",
        delays="".join(map(charts.delay_spread, charts.flows)),
        gain=charts.gain(),
        version=__version__,
    )


def _facts(document: Document) -> list[str]:
    facts = [f"Traffic: {wording.describe_traffic(document)}", *wording.describe_link(document)]
    if document["link"]["kind"] == "slots":
        facts.append(f"Class: {document['class']['name']}")
    if document["optimum"] is not None:
        facts.append(f"{wording.reference_name(document).capitalize()}: {document['optimum']:,.8g}")
    if document["capacity"] is not None:
        facts.append(f"Buffer: {document['capacity']:,} packets")
    runs, seed = document["runs"], document["seed"]
    return [*facts, f"The mean of {runs} runs, from seed {seed}" if runs > 1 else f"Seed: {seed}"]


def _about_shares(document: Document) -> str:
    sentences = [
        text(wording.verdict(document)),
        "The gain is the weight of the packets that were sent in time.",
    ]
    counts_bytes = document["link"]["kind"] == "bytes"
    if document["optimum"] is not None:
        sentences.append(
            "No schedule can gain more than the upper bound, and the best one may gain less."
            if counts_bytes
            else "The optimum is the most that any schedule could gain, knowing every arrival, and "
            "the ratio is optimum / gain."
        )
        if document["capacity"] is not None:
            sentences.append(f"The {wording.reference_name(document)} has no buffer limit.")
    if any(result["guarantee"] for result in document["results"]):
        sentences.append(
            "A guarantee is a proved limit on optimum / expected gain for traces of this class. "
            "A single run of a randomised scheduler can exceed it."
        )
    if any(result.get("lost") for result in document["results"]):
        sentences.append(
            "Packets lost after the port count towards the gain, but not as delivered."
        )
    return " ".join(sentences)


def _table(heads: Iterable[str], rows: Iterable[str]) -> str:
    head = "".join(f'<th scope="col">{text(name)}</th>' for name in heads)
    table = f"<table><thead><tr>{head}</tr></thead>\n<tbody>{''.join(rows)}</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _row(name: str, cells: Iterable[str]) -> str:
    return f'<tr><th scope="row">{text(name)}</th>{"".join(cells)}</tr>\n'


def _number(value: float | None, format: str) -> str:
    return "–" if value is None else f"{value:{format}}"


def _shares(document: Document) -> str:
    rows = []
    for index, result in enumerate(document["results"]):
        share = wording.share_of(result, document)
        bar = f'<i class="s{index}" style="width:{share or 0:.2%}"></i>'
        low, high = result["gain_interval"] or (0, 0)
        spread = f" ± {(high - low) / 2:.2g}" if high > low else ""
        cells = {
            "Share": percent(share, 2),
            "Gain": f"{result['gain']:,.7g}{spread}",
        }
        if "throughput" in result:
            cells["Throughput"] = format_rate(result["throughput"])
        else:
            cells["Ratio"] = _number(result["ratio"], ".4f")
            cells["Guarantee"] = _number(result["guarantee"], ".4f")
        cells["Sent"] = _number(result["transmitted"], ",.0f")
        cells["Dropped"] = _number(sum(result["dropped"].values()), ",.0f")
        if any(other.get("lost") for other in document["results"]):
            cells["Lost"] = _number(result["lost"], ",.0f")
        figures = (f'<td data-head="{head}">{cell}</td>' for head, cell in cells.items())
        rows.append(
            _row(result["scheduler"], [f'<td class="bar"><span>{bar}</span></td>', *figures])
        )
    return _table(["Scheduler", "", *cells], rows)


def _flows(table: FlowTable) -> str:
    if not table.rows:
        return ""
    rows, flow = [], None
    for row in table.rows:
        scheduler, packets, *_ = row.cells.values()
        cells = {head: f"<td>{cell}</td>" for head, cell in list(row.cells.items())[2:]}
        shade = f"background:rgb(213 94 0 / {0.6 * (1 - row.in_time):.2f})"
        cells["in time"] = f'<td style="{shade}">{row.cells["in time"]}</td>'
        if row.flow != flow:
            flow, noun = row.flow, "packet" if packets == "1" else "packets"
            name = f"{text(flow)} <small>{packets} {noun}</small>"
            rows.append(f'<tr class="group"><th colspan="{1 + len(cells)}">{name}</th></tr>\n')
        rows.append(_row(scheduler, cells.values()))
    heads = ["Scheduler", *(head if head[:3] == "p99" else head.capitalize() for head in cells)]
    return _table(heads, rows) + "".join(f"<p>{remark}</p>" for remark in table.remarks)


def _colours(count: int) -> str:
    """Return the CSS that colours each scheduler, and hides it while its box is not ticked."""
    rules = []
    for index in range(count):
        style = line_style(index)
        dashes = {"-": "none", "--": "6 4", ":": "1 4", "-.": "6 4 1 4"}[style["linestyle"]]
        rules.append(f".s{index} {{ --colour: {style['color']}; --dashes: {dashes}; }}")
        rules.append(f"main:has(#s{index}:not(:checked)) figure .s{index} {{ display: none; }}")
    return "\n  ".join(rules)


def _legend(results: list[Document]) -> str:
    return "".join(
        f'<label class="s{index}"><input type="checkbox" id="s{index}" checked>'
        f'<svg><path class="line" d="M1,6H21"/></svg>{text(result["scheduler"])}</label>'
        for index, result in enumerate(results)
    )
