"""The colours of schedulers in every chart, and the style of a sweep's plot."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from switchd.core.text.escaping import printable

# The first six are Okabe and Ito's, which people who are colour-blind can tell apart.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#8c8c00", "#8560d0")
_DASHES = ("-", "--", ":", "-.")

_STYLE: Any = {
    "text.parse_math": False,  # A name with dollar signs is not a formula.
    "svg.fonttype": "none",
    "svg.hashsalt": "switchd",  # The same results give the same file.
    "font.size": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
}


@contextmanager
def figure(width: float, height: float) -> Iterator[Figure]:
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure((width, height), layout="constrained")


def line_style(index: int) -> dict[str, Any]:
    lap, colour = divmod(index, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _DASHES[lap % len(_DASHES)]}


def caption(name: str, limit: int = 44) -> str:
    name = printable(name)
    name = name if len(name) <= limit else f"…{name[1 - limit :]}"
    return f" {name}" if name.startswith("_") else name  # A legend would leave that one out.
