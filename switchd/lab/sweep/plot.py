"""A sweep's rows as a picture. A band is the 95% confidence interval over the seeds."""

from collections import defaultdict
from math import ceil
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from switchd.core.text.units import format_rate
from switchd.lab.estimates import mean, mean_interval
from switchd.lab.rows import Row
from switchd.lab.sweep.summary import by_flow, has_share

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOT_FORMATS = ("png", "svg", "pdf")
MOST_FLOW_PANELS = 24

_BANDWIDTH = "bandwidth"


class _Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str


# The value in each seed, by scheduler and by place along the x axis.
_Lines = defaultdict[str, defaultdict[float, list[float]]]


def _panels(rows: list[Row]) -> dict[_Panel, _Lines]:
    """Sort rows into panels: against bandwidth if each link has one load, else against load."""
    loads: defaultdict[str, defaultdict[str | None, set[float]]] = defaultdict(
        lambda: defaultdict(set)
    )
    for row in rows:
        loads[row["workload"]][row.get("link")].add(row["load"])
    by_bandwidth = {}
    for workload, of_link in loads.items():
        rates = {row.get("bandwidth") for row in rows if row["workload"] == workload}
        has_one_load = all(len(some) == 1 for some in of_link.values())
        by_bandwidth[workload] = has_one_load and len(rates) == len(of_link) > 1
    panels: defaultdict[_Panel, _Lines] = defaultdict(
        lambda: defaultdict(lambda: defaultdict(list))
    )
    for row in rows + by_flow(rows):
        title, x, x_label = row["workload"], row["load"], "load (packets a slot)"
        if by_bandwidth[title]:
            x, x_label = row["bandwidth"], _BANDWIDTH
        elif "link" in row:
            title, x_label = f"{title} on {row['link']}", "load (of the mean bandwidth)"
        if "flow" in row:
            panel, y = (
                _Panel(f"{title}: {row['flow']}", x_label, "packets delivered"),
                row["delivered"],
            )
        else:
            whole = "upper bound" if "link" in row else "optimum"
            panel, y = (
                _Panel(title, x_label, f"share of the {whole}"),
                row["share"] if has_share(row) else 0.0,
            )
        panels[panel][row["scheduler"]][x].append(y)
    of_totals = sum(panel.y_label.startswith("share") for panel in panels)
    return dict(list(panels.items())[: of_totals + MOST_FLOW_PANELS])


def plot_sweep(rows: list[Row], file: BinaryIO, format: str) -> None:
    from switchd.lab.charts import figure

    panels = _panels(rows)
    across = 2 if len(panels) == 4 else min(3, len(panels))
    down = ceil(len(panels) / across)
    with figure(2.2 + 4.2 * across, 0.3 + 3.4 * down) as chart:
        for place, (panel, lines) in enumerate(panels.items(), 1):
            _draw(axes := chart.add_subplot(down, across, place), panel, lines)
        chart.legend(handles=list(axes.lines), loc="outside right upper")
        chart.savefig(file, format=format, dpi=130)


def _draw(axes: "Axes", panel: _Panel, lines: _Lines) -> None:
    from matplotlib.ticker import PercentFormatter

    from switchd.lab.charts import caption, line_style

    for index, (name, values) in enumerate(lines.items()):
        places, style = sorted(values), line_style(index)
        means = [mean(values[x]) for x in places]
        axes.plot(places, means, marker="o", markersize=4, label=caption(name, 30), **style)
        bands = [mean_interval(values[x]) or (m, m) for x, m in zip(places, means, strict=True)]
        lows, highs = [max(low, 0) for low, _ in bands], [min(high, 1) for _, high in bands]
        axes.fill_between(places, lows, highs, color=style["color"], alpha=0.15, linewidth=0)
    axes.set(title=caption(panel.title), xlabel=panel.x_label, ylabel=panel.y_label)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    if panel.x_label == _BANDWIDTH:
        axes.set_xscale("log")
        ticks = places[:: ceil(len(places) / 6)]
        axes.set_xticks(ticks, map(format_rate, ticks), rotation=30, horizontalalignment="right")
        axes.minorticks_off()
