"""Loading the settings. A flag beats the environment, which beats the config file."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from switchd.core.errors import InputError, unknown
from switchd.core.text.units import looks_like_rate
from switchd.daemon.settings import Settings
from switchd.daemon.settings.way_back import SAME
from switchd.files.config import explain, read_toml

ENV_PREFIX = "SWITCHD_"
_SUGGESTED = [key for key in Settings.model_fields if key != "helper_key"]  # That one is internal.


def load_settings(flags: dict[str, Any], warn: Callable[[str], None]) -> Settings:
    """Load the settings. `flags` holds only what the command line gave."""
    environment = _from_environment(warn)
    config = (environment | flags).get("config")
    values: dict[str, Any] = {}
    sources: dict[str, str] = {}
    layers: list[tuple[dict[str, Any], Callable[[str], str]]] = [
        (_from_file(Path(config)) if config else {}, lambda key: f"{config}: {key}"),
        (environment, lambda key: ENV_PREFIX + key.upper()),
        (flags, lambda key: "--" + key.replace("_", "-")),
    ]
    for layer, name_of in layers:
        if layer.keys() & {"token", "token_file"}:  # Two ways to give one setting.
            values.pop("token", None)
            values.pop("token_file", None)
        values |= {key: value for key, value in layer.items() if key != "config"}
        sources |= {key: name_of(key) for key in layer}
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        place, message = explain(error, Settings)
        key = re.split(r"[.\[]", place)[0]
        place = sources.get(key, key) + place.removeprefix(key)
        raise InputError(f"{place}: {message}" if place else message) from None


def can_reload(flags: dict[str, Any]) -> bool:
    """Say whether there is a config file that can be read again, which a pipe cannot."""
    config = flags.get("config") or os.environ.get(f"{ENV_PREFIX}CONFIG")
    return bool(config and Path(config).is_file())


def _from_file(path: Path) -> dict[str, Any]:
    table = read_toml(path)
    for key, value in table.items():
        if (field := Settings.model_fields.get(key)) is None:
            raise InputError(f"{path}: {unknown('key', key, _SUGGESTED)}")
        if isinstance(value, str) and _names_a_file(key, field.annotation, value):
            table[key] = path.parent / Path(value).expanduser()
    return table


def _names_a_file(key: str, kind: object, value: str) -> bool:
    if key == "classes":
        return value != "auto"
    if key in ("bandwidth", "back_bandwidth"):
        return value != SAME and not looks_like_rate(value)
    return kind == Path | None


def _from_environment(warn: Callable[[str], None]) -> dict[str, Any]:
    values = {}
    for name, value in os.environ.items():
        if name.startswith(ENV_PREFIX) and value:  # Compose passes what is unset as empty.
            key = name.removeprefix(ENV_PREFIX).lower()
            if key in Settings.model_fields or key == "config":
                values[key] = value
            elif key not in ("build", "workbook_mb"):  # For the installation, and for any command.
                warn(f"{name} is ignored: {unknown('setting', key, [*_SUGGESTED, 'config'])}")
    return values
