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


def share_shown(row: Row) -> float:
    """A link that can carry nothing in time must not look perfect, as 0 of 0 would make it."""
    return 0.0 if "link" in row and not row["optimum"] else float(row["share"])


def mean_tables(rows: list[Row]) -> list[tuple[str, list[Row]]]:
    """Each with its title, and a column for each scheduler."""
    on_slots, on_bytes = (
        [row for row in rows if ("link" in row) == kind] for kind in (False, True)
    )
    on_bytes = [row | {"share": share_shown(row)} for row in on_bytes]
    # The bound leaves out packets that cannot finish, so a share of it can hide heavy loss.
    delivered = [row for row in on_bytes if row["packets"] and "flows" not in row]
    flows = sorted(by_flow(rows), key=lambda row: (row["workload"], row["flow"]))
    tables = [
        ("The share of the optimum:" * bool(on_bytes or flows), _means(on_slots, "share")),
        ("The share of the upper bound:", _means(on_bytes, "share")),
        ("The share of the packets that was delivered:", _means(delivered, "delivered")),
        ("The share of each flow's packets that was delivered:", _means(flows, "delivered")),
    ]
    return [(title, table) for title, table in tables if table]


def _means(rows: list[Row], measure: str) -> list[Row]:
    keys = [key for key in ("workload", "flow", "link", "load") if any(key in row for row in rows)]
    groups: dict[Iterable[object], defaultdict[str, list[float]]] = {}
    for row in rows:
        of_group = groups.setdefault(tuple(row.get(key) for key in keys), defaultdict(list))
        of_group[row["scheduler"]].append(row[measure])
    return [
        dict(zip(keys, labels, strict=True))
        | {f" {name}": percent(mean(values), 2) for name, values in of_group.items()}
        for labels, of_group in groups.items()
    ]
