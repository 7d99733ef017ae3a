"""Reading a trace from a CSV file."""

import csv
from pathlib import Path
from typing import Any

from switchd.core.errors import InputError
from switchd.traffic.trace import Trace


def read_trace(path: Path) -> Trace:
    rows: list[tuple[Any, ...]] = []
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            reader = csv.DictReader(file)
            for row in reader:
                numbers = int(row["arrival"]), float(row["weight"]), int(row["deadline"])
                rows.append((*numbers, row.get("flow") or "default", row.get("id") or None))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except KeyError as error:
        raise InputError(f"{path} has no column {error}") from None
    except (ValueError, TypeError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    rows.sort(key=lambda row: row[0])
    return Trace(*([row[column] for row in rows] for column in range(5)))
