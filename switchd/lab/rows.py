"""Results as flat rows, for CSV."""

from typing import Any

Row = dict[str, Any]


def flat(row: Row) -> Row:
    """Flatten one level: `{"delay": {"mean": 1}}` becomes `{"delay_mean": 1}`."""
    cells: Row = {}
    for key, value in row.items():
        cells |= (
            {f"{key}_{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
        )
    return cells


def flow_rows(labels: Row, flows: dict[str, Row]) -> list[Row]:
    return [flat({**labels, "flow": flow, **sums}) for flow, sums in flows.items()]
