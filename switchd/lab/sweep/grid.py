"""A sweep file, and the cells that it spans."""

from collections.abc import Iterator
from dataclasses import replace
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from switchd.core.errors import InputError
from switchd.core.port import Overflow
from switchd.files.config import Number, Whole
from switchd.lab.sweep.cell import Cell
from switchd.traffic.files import Reading
from switchd.traffic.link import read_link
from switchd.traffic.source import Warn
from switchd.traffic.timing import Traffic, in_slots
from switchd.traffic.workloads import MAX_LOAD, MIN_LOAD, arrivals

MAX_RUNS = 1_000_000
USUAL_LOAD = 1.5

_Once = AfterValidator(lambda values: [v for i, v in enumerate(values) if v not in values[:i]])


def _as_seeds(value: Any) -> Any:
    return list(range(min(value, MAX_RUNS + 1))) if type(value) is int else value


class TraceFile(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    path: str
    name: str | None = None
    slot: str | None = None
    speed: Number = 1
    link: str | None = None
    classes: str | None = None
    deadlines: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_a_bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

    def reading(self, folder: Path) -> Reading:
        link, classes = (
            None if name is None else folder / name for name in (self.link, self.classes)
        )
        return Reading(
            self.slot, self.speed, link, classes, self.deadlines, self.decimal, self.encoding
        )


class Grid(BaseModel):
    model_config = ConfigDict(extra="forbid")

    schedulers: Annotated[list[str], _Once] = Field(min_length=1)
    workloads: Annotated[list[str], _Once] = []
    traces: list[TraceFile] = []
    loads: Annotated[list[Annotated[Number, Field(ge=MIN_LOAD, le=MAX_LOAD)]], _Once] = []
    seeds: Annotated[list[Annotated[Whole, Field(ge=0)]], BeforeValidator(_as_seeds)] = Field(
        [0], min_length=1
    )
    slots: Whole = Field(2000, ge=1)
    capacity: Whole | None = Field(None, ge=1)
    overflow: Overflow = "drop-lightest"

    @model_validator(mode="after")
    def _is_a_grid(self) -> Self:
        names = self.workloads + [trace.name or trace.path for trace in self.traces]
        if not names:
            raise ValueError("give workloads, traces or both")
        if len(set(names)) < len(names):
            raise ValueError("a trace is given twice; give each a name")
        self.seeds = list(dict.fromkeys(self.seeds))
        if len(names) * len(self.schedulers) * len(self.loads or [0]) * len(self.seeds) > MAX_RUNS:
            raise ValueError(f"a sweep has at most {MAX_RUNS:,} runs")
        return self

    def cells(self, folder: Path, warn: Warn) -> Iterator[Cell]:
        """Files are found from `folder`, and read here, so that workers need not have them."""
        buffer = self.capacity, self.overflow
        for workload, load, seed in product(self.workloads, self.loads or [USUAL_LOAD], self.seeds):
            arrivals(workload, load, seed)  # A slip shows now, not on a worker.
            yield Cell(workload, load, seed, *buffer, slots=self.slots)
        for file in self.traces:
            path, reading = folder / file.path, file.reading(folder)
            traffic = reading.traffic(path, warn)
            own = reading.trace(traffic, path, warn)
            if not len(own):
                raise InputError(f"{path} has no packets")
            for load in self.loads or [own.load]:
                trace = own
                if self.loads:
                    paced = replace(reading, speed=_speed_for(load, own.load, traffic, reading))
                    trace = paced.trace(traffic, path, lambda message: None)
                digest = sha256(
                    repr((trace.arrivals, trace.weights, trace.deadlines, trace.flows)).encode()
                )
                for seed in self.seeds:
                    yield Cell(
                        file.name or file.path,
                        load,
                        seed,
                        *buffer,
                        trace=trace,
                        digest=digest.hexdigest(),
                    )


def _speed_for(load: float, own_load: float, traffic: Traffic, reading: Reading) -> float:
    if reading.link is None:
        return reading.speed * load / own_load
    # A link's capacity is uneven, so search, on the first and the last packet alone.
    link, slot = read_link(reading.link), reading.slot_length()
    ends = [min(traffic.arrivals), max(traffic.arrivals)]
    pair = Traffic(ends, [1, 1], [1, 1], ["", ""], timed_arrivals=traffic.timed_arrivals)
    low, high = (reading.speed * load / own_load * factor for factor in (1e-3, 1e3))
    for _ in range(40):
        speed = (low * high) ** 0.5
        span = in_slots(pair, slot, speed, link, lambda message: None).span
        low, high = (speed, high) if len(traffic.arrivals) < load * span else (low, speed)
    return high
