"""Charts as SVG that stretches to the page's width, while its text and lines keep their size.

A plotting library draws for one size, and its text becomes too small to read on a phone.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from itertools import groupby
from math import ceil, floor, log10

from matplotlib.ticker import MaxNLocator

from switchd.core.text.escaping import printable

Label = Callable[[float], str]
Point = tuple[float, float]

_LETTERS_ACROSS = 40  # Of the labels under a chart, on a phone.


def text(words: str) -> str:
    return escape(printable(words))


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: dict[float, str]
    is_log: bool = False

    def place(self, value: float) -> float:
        """Return how far along the axis a value lies, from 0 to 100."""
        if self.is_log:
            return 100 * log10(max(value, self.low) / self.low) / log10(self.high / self.low)
        return 100 * (min(value, self.high) - self.low) / (self.high - self.low)


def _ticks(low: float, high: float, most: int, whole: bool) -> list[float]:
    locator = MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole)
    return [float(tick) for tick in locator.tick_values(low, high)]


def span_axis(low: float, high: float, label: Label, whole: bool = False) -> Axis:
    """Make an axis over just this range, with as many labels as fit across a phone."""
    for most in range(7, 0, -1):
        ticks = {x: label(x) for x in _ticks(low, high, most, whole) if low <= x <= high}
        if len(ticks) * (1 + max(map(len, ticks.values()), default=0)) <= _LETTERS_ACROSS:
            break
    return Axis(low, high, ticks)


def value_axis(values: Iterable[float], label: Label, whole: bool = False) -> Axis:
    """Make an axis from 0 to a round number that holds all the values."""
    ticks = _ticks(0, max(values, default=0) or 1, 4, whole)
    return Axis(0, ticks[-1], {tick: label(tick) for tick in ticks if tick >= 0})


def wide_axis(values: Sequence[float], label: Label, whole: bool = False) -> Axis:
    """Make a logarithmic axis if the values span over two powers of ten, and else a plain one."""
    if not values or not 0 < 100 * min(values) < max(values):
        return value_axis(values, label, whole)
    powers = range(floor(log10(min(values))), ceil(log10(max(values))) + 1)
    ticks = {10.0**power: label(10.0**power) for power in powers[:: ceil(len(powers) / 5)]}
    return Axis(10.0 ** powers[0], 10.0 ** powers[-1], ticks, is_log=True)


class Plot:
    """One chart. Each `style` is a CSS class. `shaded` are ranges of x."""

    def __init__(self, x: Axis, y: Axis, shaded: Iterable[Point] = ()) -> None:
        self._x, self._y = x, y
        self._shapes: list[str] = []
        bands = [[(a, y.low), (a, y.high), (b, y.high), (b, y.low)] for a, b in shaded]
        self._add("outage", bands)

    def line(self, style: str, points: Iterable[Point]) -> None:
        self._add(f"line {style}", [points])

    def steps(self, style: str, edges: Sequence[float], values: Sequence[float]) -> None:
        """Draw each value as level from one edge to the next."""
        self.line(style, _corners(edges, values))

    def bars(self, style: str, edges: Sequence[float], values: Sequence[float]) -> None:
        """Fill the area under the values, leaving out those that are 0."""
        outlines = []
        for steps in _stretches([value or None for value in values]):
            top = _corners(edges[steps.start :], values[steps.start : steps.stop])
            outlines.append([(edges[steps.start], 0), *top, (edges[steps.stop], 0)])
        self._add(f"bars {style}", outlines)

    def samples(self, style: str, points: Sequence[tuple[float, float | None]]) -> None:
        """Join the points, except across a value of None. One that is joined to none is a dot."""
        lines = [
            [(x, y) for x, y in points[part.start : part.stop] if y is not None]
            for part in _stretches([y for _, y in points])
        ]
        self._add(f"line {style}", [line for line in lines if len(line) > 1])
        self._add(f"line dots {style}", [[line[0], line[0]] for line in lines if len(line) == 1])

    def _add(self, style: str, outlines: Sequence[Iterable[Point]]) -> None:
        x, y = self._x.place, self._y.place
        path = "".join(
            "M" + " ".join(f"{10 * x(a):.1f},{100 - y(b):.1f}" for a, b in points)
            for points in outlines
        )
        if path.strip("M"):
            self._shapes.append(f'<path class="{style}" d="{path}"/>')

    def svg(self, description: str, style: str = "") -> str:
        """Return the chart. The style `strip` is for a low one without labels."""
        marks = []
        for value, label in self._x.ticks.items():
            at = self._x.place(value)
            marks.append(f'<line x1="{at:.2f}%" x2="{at:.2f}%" y2="100%"/>')
            side = "x last" if at > 90 and len(label) > 7 else "x"
            if style != "strip":
                marks.append(f'<text class="{side}" x="{at:.2f}%" y="100%" dy="15">{label}</text>')
        for value, label in self._y.ticks.items():
            at = 100 - self._y.place(value)
            marks.append(f'<line y1="{at:.2f}%" y2="{at:.2f}%" x2="100%"/>')
            marks.append(f'<text class="y" x="-6" y="{at:.2f}%" dy="4">{label}</text>')
        shapes = f'<svg viewBox="0 0 1000 100" preserveAspectRatio="none">{"".join(self._shapes)}'
        return (
            f'<svg class="plot {style}" role="img" aria-label="{text(description)}">'
            f"{''.join(marks)}{shapes}</svg></svg>\n"
        )


def _corners(edges: Sequence[float], values: Sequence[float]) -> list[Point]:
    corners, step = [], 0
    for value, equal in groupby(values):
        start, step = step, step + len(list(equal))
        corners += [(edges[start], value), (edges[step], value)]
    return corners


def _stretches(values: Sequence[float | None]) -> list[range]:
    """Return the ranges of indexes over which there are values."""
    groups = groupby(range(len(values)), lambda index: values[index] is not None)
    indexes = [list(group) for has_values, group in groups if has_values]
    return [range(group[0], group[-1] + 1) for group in indexes]
