"""The model of a sweep file, which checks its keys and values."""

from math import prod
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from switchd.core.port.port import Overflow
from switchd.files.config import Number, Whole
from switchd.traffic.files import Reading
from switchd.traffic.link_options import BYTE_OPTIONS, LOG_OPTIONS, LinkOptions
from switchd.traffic.wire_options import WIRE_OPTIONS
from switchd.traffic.workloads import MAX_LOAD, MIN_LOAD

MAX_RUNS = 1_000_000

_Once = AfterValidator(lambda values: [v for i, v in enumerate(values) if v not in values[:i]])


def _as_seeds(value: Any) -> Any:
    if isinstance(value, str) and value.isdecimal() and len(value) < 20:
        value = int(value)
    return list(range(min(value, MAX_RUNS + 1))) if type(value) is int else value


# A bare number becomes text, and so is refused as it is on the command line: it has no unit.
_Text = Annotated[str, BeforeValidator(lambda v: str(v) if type(v) in (int, float) else v)]
_OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list) else [value])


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
    columns: str | None = None
    inner: bool = False
    deadline: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_a_bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

    def reading(self, folder: Path, slot: str | None, link: LinkOptions) -> Reading:
        """Return how to read this file. `slot` is the grid's, for a trace that gives none."""
        return Reading(
            **self.model_dump(exclude={"path", "name", "slot", "link", "classes"}),
            **link.for_reading(),
            slot=self.slot or slot,
            link=None if self.link is None else folder / self.link,
            classes=self.classes if self.classes in (None, "auto") else folder / str(self.classes),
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
    slots: Whole | None = Field(None, ge=1)
    duration: _Text | None = None
    capacity: Whole | None = Field(None, ge=1)
    overflow: Overflow = "drop-lightest"
    per_flow: bool = False
    bandwidths: Annotated[list[_Text], _OneOrMore, _Once] = []
    bandwidth_columns: str | None = None
    bandwidth_step: _Text | None = None
    mtu: Whole | None = None
    overhead: Whole | None = None
    size: Whole | None = None
    delay: _Text | None = None
    jitter: _Text | None = None
    loss: _Text | None = None
    loss_burst: _Text | None = None
    duplicate: _Text | None = None
    reorder: _Text | None = None
    corrupt: _Text | None = None
    deadline_at: str | None = None
    carried_by: str | None = None
    foresight: bool | None = None
    profile: _Text | None = None
    scenario: _Text | None = None
    slot: _Text | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_one_name_for_bandwidths(cls, value: Any) -> Any:
        if not isinstance(value, dict) or "bandwidth" not in value:
            return value
        if "bandwidths" in value:
            raise ValueError("give bandwidth or bandwidths, not both")
        return {"bandwidths" if key == "bandwidth" else key: item for key, item in value.items()}

    @model_validator(mode="after")
    def _is_a_grid(self) -> Self:
        names = self.workloads + [trace.name or trace.path for trace in self.traces]
        if not names:
            raise ValueError("give workloads, traces or both")
        if len(set(names)) < len(names):
            raise ValueError("a trace is given twice; give each a name")
        self.seeds = list(dict.fromkeys(self.seeds))
        sides = names, self.schedulers, self.loads, self.bandwidths, self.seeds
        if prod(len(side) or 1 for side in sides) > MAX_RUNS:
            raise ValueError(f"a sweep has at most {MAX_RUNS:,} runs")
        return self

    def link_options(self, bandwidth: str | None) -> LinkOptions:
        others = {
            name: getattr(self, name)
            for name in (*BYTE_OPTIONS, *LOG_OPTIONS, *WIRE_OPTIONS, "deadline_at")
        }
        return LinkOptions.of(
            bandwidth=bandwidth, profile=self.profile, scenario=self.scenario, **others
        )
