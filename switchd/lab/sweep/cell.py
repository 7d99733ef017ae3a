"""One trace of a sweep, and a worker's job on it. The result depends on nothing else."""

from dataclasses import dataclass
from typing import Any

from switchd.core.errors import InputError
from switchd.core.port import Overflow
from switchd.lab.comparison import Setup, compare
from switchd.traffic.generation import generate
from switchd.traffic.trace import Trace
from switchd.version import __version__

Row = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    """A workload to generate for `slots`, or a `trace` with a `digest` of its packets."""

    name: str
    load: float
    seed: int
    capacity: int | None
    overflow: Overflow
    slots: int = 0
    trace: Trace | None = None
    digest: str = ""

    def identity(self) -> tuple[object, ...]:
        return (
            self.name,
            self.load,
            self.seed,
            self.capacity,
            self.overflow,
            self.slots,
            self.digest,
        )


def run_cell(cell: Cell, specs: list[str], version: str) -> list[Row]:
    if version != __version__:
        raise InputError(f"a worker has switchd {__version__}, and the sweep needs {version}")
    trace = cell.trace or generate(cell.name, load=cell.load, slots=cell.slots, seed=cell.seed)
    document = compare(trace, specs, Setup(cell.seed, 1, cell.capacity, cell.overflow))
    return [
        {
            "packets": document["packets"],
            "optimum": document["optimum"],
            **{key: result[key] for key in ("gain", "share", "ratio", "transmitted")},
            "dropped": sum(result["dropped"].values()),
            "delay_mean": result["delay"]["mean"],
        }
        for result in document["results"]
    ]
