"""From a test's Python values to the flags, files and requests that a daemon takes."""

import json
import warnings
from collections.abc import Mapping
from datetime import timedelta
from os import PathLike
from pathlib import Path
from typing import Any

from switchd.core.link.bandwidth import Bandwidth
from switchd.core.text.units import time_text

Json = dict[str, Any]


def plain(value: Any) -> Any:
    """Return a timedelta as text with a unit, and anything else as it is."""
    return time_text(value) if isinstance(value, timedelta) else value


def classes_as_toml(classes: Mapping[str, Any] | list[Any]) -> str:
    """Write a classes file from its own keys, a list of classes, or classes by their flows."""
    table: Mapping[str, Any]
    if not isinstance(classes, Mapping):
        table = {"classes": classes}
    else:
        table = {key: x for key, x in classes.items() if key in ("classes", "default", "auto")}
        if named := {key: x for key, x in classes.items() if key not in table}:
            more = [{"flow": key, **x} if isinstance(x, Mapping) else x for key, x in named.items()]
            table = {**table, "classes": [*table.get("classes", ()), *more]}
    return "".join(f"{_toml(key)} = {_toml(value)}\n" for key, value in table.items())


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{_toml(str(key))} = {_toml(x)}" for key, x in value.items() if x is not None)
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str)


def change_request(changes: Json) -> tuple[Json, Json]:
    """Return the body of a PATCH, and apart from it the bandwidth files that it named, read.

    A key such as `back_loss` is taken as that of `serve`, and goes into `back`.
    """
    body = {key: plain(x) for key, x in changes.items() if not key.startswith("back_")}
    back = {key.removeprefix("back_"): x for key, x in changes.items() if key not in body}
    if isinstance(given := body.get("back"), Mapping) or (back and given is None):
        body["back"] = {key: plain(x) for key, x in {**(given or {}), **back}.items()}
    reading: Json = {key: body.pop(key) for key in list(body) if key.startswith("bandwidth_")}
    files = {}
    for name, keys in (("file", body), ("back_file", body.get("back"))):
        if isinstance(keys, dict) and (file := _read_file(keys.get("bandwidth"), reading)):
            # Of a log with both directions, the download is the way back.
            path, out, download = *file, file[1].download
            if download and "bandwidth" not in body.setdefault("back", {}):
                files["back_file"] = {"name": path.name, "bandwidth": download.as_json()}
                body["back"]["bandwidth"] = None
            own = (download or out) if name == "back_file" else out
            files[name], keys["bandwidth"] = {"name": path.name, "bandwidth": own.as_json()}, None
    if reading and not files:
        warnings.warn(f"{next(iter(reading))} changes nothing without a file", stacklevel=3)
    return body, files


def _read_file(bandwidth: object, reading: Json) -> tuple[Path, Bandwidth] | None:
    if not isinstance(bandwidth, str | PathLike) or bandwidth == "same":
        return None
    from switchd.traffic.link_options import LinkOptions

    options = LinkOptions.of(bandwidth=bandwidth, **reading)
    if (path := options.bandwidth_file) is None:
        return None
    doubts: list[str] = []
    read = options.read_bandwidth(doubts.append)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=4)
    return None if read is None else (path, read)
