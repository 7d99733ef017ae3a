"""A sweep's rows as tidy tables, and averaged over seeds."""

from collections import defaultdict
from collections.abc import Iterable

from switchd.lab.estimates import mean
from switchd.lab.rows import Row, flow_rows
from switchd.lab.wording import percent

_LABELS = ("workload", "load", "link", "bandwidth", "seed", "scheduler")


def totals(rows: list[Row]) -> list[Row]:
    return [{key: value for key, value in row.items() if key != "flows"} for row in rows]


def by_flow(rows: list[Row]) -> list[Row]:
    return [
        flow_row
        for row in rows
        for flow_row in flow_rows({k: row[k] for k in _LABELS if k in row}, row.get("flows", {}))
    ]


def has_share(row: Row) -> bool:
    """Return whether a row has a share to show. 0 of 0 would make a useless link look perfect."""
    return bool(row["optimum"])


def mean_tables(rows: list[Row]) -> list[tuple[str, list[Row]]]:
    """Make titled tables with a column for each scheduler. What arrived comes first."""
    timed = [row for row in rows if "delivered" in row and "flows" not in row]
    flows = sorted(by_flow(rows), key=lambda row: (row["workload"], row["flow"]))
    tables = []
    for whose, part in ("each flow's", flows), ("the", timed):
        tables.append(
            (f"The share of {whose} packets that was delivered:", _means(part, "delivered"))
        )
        # Rows from an older journal do not say what was in time.
        if any(row.get("in_time", row["delivered"]) != row["delivered"] for row in part):
            tables.append(
                (f"The share of {whose} packets that arrived in time:", _means(part, "in_time"))
            )
    shares = [row if has_share(row) else row | {"share": None} for row in rows]
    on_slots = [row for row in shares if "link" not in row]
    on_bytes = [row for row in shares if "link" in row]
    tables += [
        ("The share of the optimum:" if timed or flows else "", _means(on_slots, "share")),
        ("The share of the upper bound:", _means(on_bytes, "share")),
    ]
    return [(title, table) for title, table in tables if table]


def _means(rows: list[Row], measure: str) -> list[Row]:
    keys = [key for key in ("workload", "flow", "link", "load") if any(key in row for row in rows)]
    groups: dict[Iterable[object], defaultdict[str, list[float]]] = {}
    for row in rows:
        of_group = groups.setdefault(tuple(row.get(key) for key in keys), defaultdict(list))
        values = of_group[row["scheduler"]]
        if row.get(measure) is not None:
            values.append(row[measure])
    return [
        dict(zip(keys, labels, strict=True))
        | {
            f" {name}": percent(mean(values) if values else None, 2)
            for name, values in of_group.items()
        }
        for labels, of_group in groups.items()
    ]
