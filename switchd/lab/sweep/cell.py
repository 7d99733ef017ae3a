"""One trace of a sweep on one link, and a worker's job on it. Nothing else affects the result."""

from dataclasses import dataclass
from typing import Any

from switchd.core.errors import InputError
from switchd.lab.comparison import Setup, compare
from switchd.lab.rows import Row
from switchd.traffic.generation import Recipe
from switchd.traffic.trace import Trace
from switchd.version import __version__


@dataclass(frozen=True)
class Cell:
    name: str
    load: float
    link_name: str | None  # As the grid gives it. None for a slot link.
    setup: Setup
    traffic: Recipe | Trace
    digest: str  # Of a trace's arrivals, weights, deadlines and flows.
    details: str  # A digest of all else that the result depends on. Empty if there is nothing.

    def identity(self) -> tuple[object, ...]:
        """Identify the cell, but for `details`. Journals use this key, so it must not change."""
        setup, slots = self.setup, self.traffic.slots if isinstance(self.traffic, Recipe) else 0
        return self.name, self.load, setup.seed, setup.capacity, setup.overflow, slots, self.digest

    @property
    def is_plain(self) -> bool:
        """Whether it asks for nothing but totals on a slot link."""
        conditions = self.setup.conditions
        return not (conditions.is_timed or conditions.changes or self.setup.with_flows)

    def labels(self) -> Row:
        labels: Row = {"workload": self.name, "load": self.load}
        if (link := self.setup.conditions.link) is not None:
            labels |= {"link": self.link_name, "bandwidth": link.bandwidth.rate}
        return labels | {"seed": self.setup.seed}


def run_cell(cell: Cell, specs: list[str], version: str) -> list[Row]:
    if version != __version__:
        raise InputError(f"a worker has switchd {__version__}, and the sweep needs {version}")
    trace = cell.traffic.trace() if isinstance(cell.traffic, Recipe) else cell.traffic
    cell.setup.conditions.check_pieces(trace)
    document = compare(trace, {str(n): spec for n, spec in enumerate(specs)}, cell.setup)
    return [_row(cell, document, result) for result in document["results"]]


def _row(cell: Cell, document: dict[str, Any], result: dict[str, Any]) -> Row:
    row = {
        "packets": document["packets"],
        "optimum": document["optimum"],
        **{key: result[key] for key in ("gain", "share", "ratio", "transmitted")},
        "dropped": sum(result["dropped"].values()),
        "delay_mean": result["delay"]["mean"],
    }
    if cell.setup.conditions.is_timed:
        row["optimum_kind"] = document["optimum_kind"]
        keys = "delivered", "lost", "throughput", "duplicated", "reordered", "corrupted"
        row |= {key: result[key] for key in keys if key in result}
        row |= {f"latency_ms_{key}": result["latency_ms"][key] for key in ("mean", "p99")}
        row["in_time"] = result["in_time"]
    return row | ({"flows": result["flows"]} if cell.setup.with_flows else {})
