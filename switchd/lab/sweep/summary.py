"""A sweep's rows averaged over seeds, and the plot of that."""

from collections import defaultdict
from math import ceil
from typing import BinaryIO

from switchd.lab.estimates import mean, mean_interval
from switchd.lab.sweep.cell import Row

PLOT_FORMATS = ("png", "svg", "pdf")

# The share in each seed, by workload, scheduler and load.
Shares = dict[str, dict[str, dict[float, list[float]]]]


def shares_of(rows: list[Row]) -> Shares:
    shares: Shares = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for row in rows:
        shares[row["workload"]][row["scheduler"]][row["load"]].append(row["share"])
    return shares


def mean_table(shares: Shares) -> list[Row]:
    return [
        {"workload": workload, "load": load}
        | {name: f"{mean(of[load]):.2%}" for name, of in schedulers.items()}
        for workload, schedulers in shares.items()
        for load in next(iter(schedulers.values()))
    ]


def plot(shares: Shares, file: BinaryIO, format: str) -> None:
    """A panel for each workload. A band is the 95% confidence interval over the seeds."""
    from matplotlib.ticker import PercentFormatter

    from switchd.lab.charts import caption, figure, line_style

    across = min(3, len(shares))
    down = ceil(len(shares) / across)
    with figure(2.2 + 4.2 * across, 0.3 + 3.4 * down) as chart:
        for place, (workload, schedulers) in enumerate(shares.items(), 1):
            axes = chart.add_subplot(down, across, place)
            for index, (name, by_load) in enumerate(schedulers.items()):
                loads, style = sorted(by_load), line_style(index)
                means = [mean(by_load[load]) for load in loads]
                axes.plot(loads, means, marker="o", markersize=4, label=caption(name, 30), **style)
                bands = [
                    mean_interval(by_load[load]) or (m, m)
                    for load, m in zip(loads, means, strict=True)
                ]
                lows, highs = [max(low, 0) for low, _ in bands], [min(high, 1) for _, high in bands]
                axes.fill_between(loads, lows, highs, color=style["color"], alpha=0.15, linewidth=0)
            axes.set(
                title=caption(workload),
                xlabel="load (packets a slot)",
                ylabel="share of the optimum",
            )
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        chart.legend(handles=list(axes.lines), loc="outside right upper")
        chart.savefig(file, format=format, dpi=130)
