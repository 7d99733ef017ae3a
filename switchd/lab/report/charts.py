"""The charts of a report. Each result has the CSS class `s` and its index, as in `s0`."""

from collections.abc import Iterator
from itertools import pairwise

from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.core.text.units import format_bytes, format_rate, format_time
from switchd.lab.flow_table import MOST_FLOWS, chosen_flows
from switchd.lab.report.plot import Axis, Label, Plot, span_axis, text, value_axis, wide_axis
from switchd.lab.wording import Document, counted, percent, reference_name

# A unit of time with its seconds, for a timeline that lasts at least so many seconds.
_UNITS = (("d", 86400, 5 * 86400), ("h", 3600, 4 * 3600), ("min", 60, 900), ("s", 1, 2))
_BRIDGED_STEPS = 4
_TRAFFIC_HEADROOM = 2  # Bursts are cut off near this many times the link's rate, or they hide it.


class Charts:
    """Draws a comparison that has curves."""

    def __init__(self, document: Document) -> None:
        self._document, self._over_time = document, document["over_time"]
        self._results = {f"s{index}": result for index, result in enumerate(document["results"])}
        self._counts_bytes = document["link"]["kind"] == "bytes"
        self._is_timed = "timeline_seconds" in document
        self._delay_label = _milliseconds if self._is_timed else _number
        self.flows = sorted(chosen_flows(document["results"], MOST_FLOWS))
        times = self._times = self._over_time["edges"]
        unit, scale, span = "", 1.0, times[-1] - times[0]
        if has_seconds := self._over_time["has_seconds"]:
            unit, scale = next((u[:2] for u in _UNITS if span >= u[2]), ("ms", 0.001))
        self._edges = [time / scale for time in times]
        self._middles = [(start + end) / 2 for start, end in pairwise(self._edges)]
        self._outages = [(start / scale, end / scale) for start, end in self._over_time["outages"]]
        self._axis = span_axis(
            self._edges[0], self._edges[-1], lambda x: f"{x:,.14g} {unit}".strip(), not has_seconds
        )

    def about_time(self) -> str:
        lengths = [end - start for start, end in pairwise(self._times)]
        steps = min(lengths), max(lengths)
        if self._over_time["has_seconds"]:
            step = " to ".join(dict.fromkeys(format_time(step * SECOND) for step in steps))
        else:
            step = " to ".join(dict.fromkeys(counted(step, "slot") for step in steps))
        words, outages = f"Each point is the mean over a step of {step}", self._outages
        if not self._over_time["has_seconds"]:
            words = f"Time is in slots. {words}"
        if self._over_time["is_slot_assumed"]:
            words += ". The length of a slot is not known, and is taken as 1 ms"
        return f"{words}. The link was down where it is shaded." if outages else f"{words}."

    def link(self) -> str:
        lengths = [end - start for start, end in pairwise(self._times)]
        bits, label = (8, format_rate) if self._counts_bytes else (1, _number)
        link, traffic = (
            [bits * amount / length for amount, length in zip(amounts, lengths, strict=True)]
            for amounts in (
                self._over_time["capacity"],
                self._results["s0"]["over_time"]["offered"],
            )
        )
        shown = min(max(traffic), _TRAFFIC_HEADROOM * max(link)) or max(traffic)
        plot = self._plot(y := value_axis([*link, shown], label))
        plot.bars("traffic", self._edges, traffic)
        plot.steps("reference", self._edges, link)
        remark = "The line is the link, and the grey area the traffic offered"
        if not self._counts_bytes:
            remark += f", in packets a {'second' if self._over_time['has_seconds'] else 'slot'}"
        if max(traffic) > y.high:
            remark += f", which peaks off the chart at {label(float(f'{max(traffic):.3g}'))}"
        return _figure("Link rate", plot.svg("The link's rate and the traffic"), f"{remark}.")

    def backlog(self) -> str:
        units: dict[str, Label] = {"packets": _number}
        if self._counts_bytes:
            units["bytes"] = format_bytes
        figures = []
        for unit, label in units.items():
            lines = {style: r["over_time"][f"backlog_{unit}"] for style, r in self._best_last()}
            plot = self._plot(value_axis([1, *map(max, lines.values())], label, whole=True))
            for style, values in lines.items():
                plot.samples(style, list(zip(self._middles, values, strict=True)))
            figures.append(_figure(f"Backlog in {unit}", plot.svg(f"The {unit} that were pending")))
        return "".join(figures)

    def flow(self, flow: str) -> str:
        """Draw a flow's delay over time, and under it a strip of each scheduler's misses."""
        lines = {style: r["over_time"]["flows"][flow]["delay"] for style, r in self._best_last()}
        delays = [delay for values in lines.values() for delay in values if delay is not None]
        plot = self._plot(y := wide_axis(delays, self._delay_label, not self._is_timed))
        packets = self._results["s0"]["over_time"]["flows"][flow]["packets"]
        # A line passes over a few steps without packets, and breaks at a longer silence.
        steps = [
            step
            for step, count in enumerate(packets)
            if count or not any(packets[max(0, step - _BRIDGED_STEPS) : step])
        ]
        for style, values in lines.items():
            plot.samples(style, [(self._middles[step], values[step]) for step in steps])
        title = "Delay" if self._is_timed else "Delay in slots"
        if y.is_log:
            title += ", on a logarithmic scale"
        delay = _figure(title, plot.svg(f"The delay of {flow} over time")) if delays else ""
        return f'<section class="flow"><h3>{text(flow)}</h3>{delay}{self._misses(flow)}</section>'

    def _misses(self, flow: str) -> str:
        strips, without = [], []
        for style, result in self._results.items():
            steps, name = result["over_time"]["flows"][flow], result["scheduler"]
            if not any(steps["missed"]):
                without.append(name)
                continue
            shares = [a / (b or 1) for a, b in zip(steps["missed"], steps["packets"], strict=True)]
            plot = self._plot(Axis(0, 1, {}))
            plot.bars("came", self._edges, [bool(count) for count in steps["packets"]])
            plot.bars(style, self._edges, shares)
            share = percent(sum(steps["missed"]) / sum(steps["packets"]))
            strip = plot.svg(f"When {name} missed packets of {flow}", "strip")
            label = f'<span title="{text(name)}"><em>{text(name)}</em> {share}</span>'
            strips.append(f'<div class="missed {style}">{label}{strip}</div>')
        if not strips:
            return "<p>Every packet arrived in time.</p>"
        labels = Plot(self._axis, Axis(0, 1, {})).svg("Time", "ruler")
        remark = f"None with {', '.join(without)}." if without else ""
        return _figure("Share missed", "".join(strips) + labels, remark)

    def delay_spread(self, flow: str) -> str:
        """Draw the share of a flow's packets that had arrived within each delay."""
        curves = {
            style: (delays, result["flows"][flow]["delivered"])
            for style, result in self._best_last()
            if (delays := result["over_time"]["flows"][flow]["percentiles"])[0] is not None
        }
        if not curves:
            return _figure(flow, "", "No packet arrived.")
        ends = [delay for delays, _ in curves.values() for delay in (delays[0], delays[-1])]
        x = wide_axis(ends, self._delay_label, not self._is_timed)
        plot = Plot(x, Axis(0, 1, {0: "0%", 0.5: "50%", 1: "100%"}))
        for style, (delays, delivered) in curves.items():
            shares = [delivered * index / (len(delays) - 1) for index in range(len(delays))]
            plot.steps(style, [delays[0], *delays, x.high], [0, *shares[1:], delivered])
        return _figure(flow, plot.svg(f"The distribution of the delay of {flow}"))

    def gain(self) -> str:
        best, reference = self._document["optimum_curve"], reference_name(self._document)
        gains = {style: result["curve"] for style, result in self._best_last()}
        if not best:
            return self._weights("Weight sent", gains)
        gaps = {
            style: [max(0, ideal - real) for ideal, real in zip(best, curve, strict=True)]
            for style, curve in gains.items()
        }
        remark = f"The dashed line is the {reference} for the weight sent until then."
        sent = self._weights("Weight sent", gains | {"reference dashed": best}, remark)
        return sent + self._weights(f"Weight behind the {reference}", gaps)

    def _weights(self, title: str, curves: dict[str, list[float]], remark: str = "") -> str:
        # A gap of a packet or two is noise, and must not fill the chart.
        least = self._document["weight"] * 5 / max(5, self._document["packets"])
        plot = self._plot(value_axis([least, *map(max, curves.values())], _number))
        for style, curve in curves.items():
            plot.line(style, zip(self._edges, curve, strict=True))
        return _figure(title, plot.svg(f"{title}, over time"), remark)

    def _plot(self, y: Axis) -> Plot:
        return Plot(self._axis, y, self._outages)

    def _best_last(self) -> Iterator[tuple[str, Document]]:
        """Return the results in the order of drawing, which puts the first on top."""
        return reversed(self._results.items())


def _figure(title: str, chart: str, remark: str = "") -> str:
    caption = f"<figcaption><strong>{text(title)}</strong> {text(remark)}</figcaption>"
    return f"<figure>{caption}{chart}</figure>\n"


def _number(value: float) -> str:
    return f"{value:,.8g}" if 1e-4 <= value < 1e7 else f"{value:.3g}"


def _milliseconds(value: float) -> str:
    return format_time(value * MILLISECOND) if value else "0"
