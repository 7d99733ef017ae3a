"""Which weight, deadline and flow a frame's marks stand for.

The classes follow RFC 4594 and IEEE 802.1Q. Their weights and deadlines are this project's choice.
"""

from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from switchd.core.packet import MAX_DEADLINE_MS, MAX_LABEL_LENGTH, MAX_WEIGHT
from switchd.files.config import Number, Whole, read_config

Marks = tuple[int | None, int | None]

_OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list) else [value])


class Service(BaseModel):
    model_config = ConfigDict(extra="forbid")

    flow: str = Field(min_length=1, max_length=MAX_LABEL_LENGTH)
    weight: Number = Field(gt=0, le=MAX_WEIGHT)
    deadline_ms: Number = Field(gt=0, le=MAX_DEADLINE_MS)


class TrafficClass(Service):
    dscp: Annotated[list[Annotated[Whole, Field(ge=0, le=63)]], _OneOrMore] = []
    vlan_priority: Annotated[list[Annotated[Whole, Field(ge=0, le=7)]], _OneOrMore] = []

    @model_validator(mode="after")
    def _has_marks(self) -> Self:
        if not self.dscp and not self.vlan_priority:
            raise ValueError("a class needs dscp or vlan_priority")
        return self


class ClassFile(BaseModel):
    model_config = ConfigDict(extra="forbid")

    classes: list[TrafficClass] = []
    default: Service = Service(flow="best-effort", weight=1, deadline_ms=500)


_USUAL = [
    TrafficClass(flow=flow, weight=weight, deadline_ms=deadline, dscp=dscp, vlan_priority=priority)
    for flow, weight, deadline, dscp, priority in (
        ("control", 10, 200, [48, 56], [6, 7]),
        ("voice", 8, 60, [44, 46], [5]),
        ("signalling", 6, 200, [40], []),
        ("video", 5, 150, [32, 34, 36, 38], [4]),
        ("streaming", 4, 300, [24, 26, 28, 30], [3]),
        ("data", 3, 400, [16, 18, 20, 22], [2]),
        ("bulk", 2, 1000, [10, 12, 14], []),
        ("background", 0.5, 2000, [1, 8], [1]),
    )
]


class ClassMap:
    def __init__(self, path: Path | None) -> None:
        file = ClassFile() if path is None else read_config(path, ClassFile)
        classes = _USUAL + file.classes[::-1]  # So that the file's first wins.
        self._by_dscp = {mark: kind for kind in classes for mark in kind.dscp}
        self._by_priority = {mark: kind for kind in classes for mark in kind.vlan_priority}
        self._default = file.default

    def service(self, marks: Marks) -> Service:
        dscp, priority = (-1 if mark is None else mark for mark in marks)
        return self._by_dscp.get(dscp) or self._by_priority.get(priority) or self._default
