"""Helpers for declaring settings. Each option's default and help are in its field."""

import json
import re
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

# A comma parts two items, unless what follows is one more option of the scheduler before it.
_LIST_SEPARATOR = re.compile(r"[\s;]+|,(?![\w-]+=)")


class Group(BaseModel):
    """Settings that `serve --help` shows under one heading."""

    model_config = ConfigDict(extra="forbid")
    heading: ClassVar[str]


def option(default: Any, metavar: str, help: str, **field: Any) -> Any:
    """Declare a setting that is also a flag. One that is on or off has no metavar."""
    return Field(default, description=help, json_schema_extra={"metavar": metavar}, **field)


def _as_list(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith("["):
        return json.loads(value)
    return [item for item in _LIST_SEPARATOR.split(value) if item]


Listed = BeforeValidator(_as_list)

# A number in a config file is read as it would be after a flag, where most need a unit.
Text = Annotated[str, BeforeValidator(lambda x: str(x) if isinstance(x, int | float | Path) else x)]
