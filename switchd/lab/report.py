"""A comparison as one HTML file, with no script and nothing to fetch."""

from collections.abc import Iterable
from html import escape
from importlib.resources import files
from io import StringIO
from string import Template
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from switchd.core.text import printable
from switchd.lab.charts import caption, figure, line_style
from switchd.version import __version__

MOST_FLOWS = 40

Document = dict[str, Any]


def render_report(document: Document, title: str) -> str:
    """`document` is a comparison with flows and curves."""
    best = document["optimum"]
    facts = [
        f"{document['packets']:,} packets of weight {document['weight']:,.10g}",
        f"{document['slots']:,} slots at load {document['load']:.3g}",
        document["class"]["name"],
        "optimum not computed" if best is None else f"optimum {best:,.10g}",
        f"mean of {document['runs']} runs" if document["runs"] > 1 else f"seed {document['seed']}",
    ]
    if document["capacity"] is not None:
        facts.append(f"buffer of {document['capacity']:,} packets, which the optimum does not have")
    template = Template(files(__package__).joinpath("report.html").read_text("utf-8"))
    return template.substitute(
        title=_text(title),
        facts=_text(" · ".join(facts)),
        whole="offered weight" if best is None else "optimum",
        shares=_shares(document),
        gain=_gain_chart(document),
        flows=_flows(document["results"]),
        delays=_delay_chart(document["results"]),
        version=__version__,
    )


def _text(text: str) -> str:
    return escape(printable(text))


def _table(heads: Iterable[str], rows: Iterable[tuple[str, Iterable[str]]]) -> str:
    head = "".join(f'<th scope="col">{_text(name)}</th>' for name in heads)
    body = "".join(
        f'<tr><th scope="row">{_text(name)}</th>{"".join(cells)}</tr>\n' for name, cells in rows
    )
    table = f"<table><thead><tr>{head}</tr></thead>\n<tbody>{body}</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _cell(value: float | None, format: str) -> str:
    return f"<td>{'–' if value is None else f'{value:{format}}'}</td>"


def _shares(document: Document) -> str:
    rows = []
    for index, result in enumerate(document["results"]):
        share = (
            result["gain"] / (document["weight"] or 1)
            if result["share"] is None
            else result["share"]
        )
        bar = f'<i style="width:{share:.2%};background:{line_style(index)["color"]}"></i>'
        low, high = result["gain_interval"] or (0, 0)
        spread = f" ± {(high - low) / 2:.2g}" if high > low else ""
        cells = [
            f'<td class="bar"><span>{bar}</span></td>',
            _cell(share, ".2%"),
            f"<td>{result['gain']:,.8g}{spread}</td>",
            _cell(result["ratio"], ".4f"),
            _cell(result["guarantee"], ".4f"),
            _cell(result["transmitted"], ",.0f"),
            _cell(sum(result["dropped"].values()), ",.0f"),
        ]
        rows.append((result["scheduler"], cells))
    return _table(["Scheduler", "", "Share", "Gain", "Ratio", "Guarantee", "Sent", "Dropped"], rows)


def _flows(results: list[Document]) -> str:
    offered = results[0]["flows"]
    heaviest = sorted(offered, key=lambda flow: -offered[flow]["weight"])[:MOST_FLOWS]
    rows = []
    for flow in heaviest:
        cells = [_cell(offered[flow]["packets"], ",.0f"), _cell(offered[flow]["weight"], ",.8g")]
        for loss in (result["flows"][flow]["loss"] for result in results):
            cells.append(f'<td style="background:rgb(213 94 0 / {0.6 * loss:.2f})">{loss:.1%}</td>')
        rows.append((flow, cells))
    table = _table(
        ["Flow", "Packets", "Weight", *(result["scheduler"] for result in results)], rows
    )
    if len(offered) > MOST_FLOWS:
        table += f"<p>The {MOST_FLOWS} heaviest of {len(offered):,}; --per-flow prints all.</p>"
    return table


def _gain_chart(document: Document) -> str:
    slots, best = document["timeline"], document["optimum_curve"]
    with figure(10, 3.9) as chart:
        gain, *others = chart.subplots(1, 2 if best else 1, squeeze=False)[0]
        for index, result in enumerate(document["results"]):
            gain.plot(
                slots, result["curve"], label=caption(result["scheduler"]), **line_style(index)
            )
            for behind in others:
                gaps = [ideal - real for ideal, real in zip(best, result["curve"], strict=True)]
                behind.plot(slots, gaps, **line_style(index))
                behind.set_ylabel("weight behind the optimum")
        if best:
            gain.plot(slots, best, label="optimum", color="black", linestyle="--", linewidth=1)
        gain.set_ylabel("weight sent")
        for axes in (gain, *others):
            axes.set_xlabel("slot")
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        return _svg(chart, "Weight sent over time, for each scheduler")


def _delay_chart(results: list[Document]) -> str:
    with figure(10, 3.6) as chart:
        axes = chart.subplots()
        for index, result in enumerate(results):
            delays = result["delay_percentiles"] if result["transmitted"] else []
            label = caption(result["scheduler"])
            axes.step(delays, range(len(delays)), where="pre", label=label, **line_style(index))
        axes.set(xlabel="slots waited", ylabel="of the packets sent", ylim=(0, 101))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_formatter(PercentFormatter())
        return _svg(chart, "The distribution of delay, for each scheduler")


def _svg(chart: Figure, description: str) -> str:
    chart.legend(loc="outside upper center", ncols=4 if len(chart.axes[0].lines) > 7 else 7)
    chart.savefig(
        text := StringIO(),
        format="svg",
        metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]),
    )
    markup = text.getvalue().partition("<svg")[2]
    return f'<div class="scroll"><svg role="img" aria-label="{description}"{markup}</div>'
