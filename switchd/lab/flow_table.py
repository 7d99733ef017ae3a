"""The table that every result begins with: for each flow, what arrived, in time, and how late."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from switchd.lab.wording import Document, percent

MOST_FLOWS = 12
ALL_FLOWS = "(all)"


class FlowRow(NamedTuple):
    flow: str
    cells: dict[str, str]  # By heading.
    in_time: float


class FlowTable(NamedTuple):
    rows: list[FlowRow]
    remarks: list[str]


def flow_table(results: list[Document], most: int | None, first: Sequence[str] = ()) -> FlowTable:
    """Make a row for each flow and result, and then for all flows together.

    The results are for the same packets. If they name their `scheduler`, the rows do too.
    Of more than `most` flows only so many are shown, and always those of `first`.
    """
    offered = results[0].get("flows", {})
    shown = sorted({*first, *chosen_flows(results, most)} if offered else ())
    rows = [
        _row(flow, result, result["flows"][flow], offered[flow]["packets"])
        for flow in shown
        for result in results
    ]
    if len(offered) > 1:
        packets = sum(flow["packets"] for flow in offered.values())
        rows += [_row(ALL_FLOWS, result, result, packets) for result in results]
    elif "flows" not in results[0]:  # They were not asked for.
        packets = results[0]["transmitted"] + sum(results[0]["dropped"].values())
        rows += [_row(ALL_FLOWS, result, result, packets) for result in results]
    remarks = []
    if len(shown) < len(offered):
        remarks.append(
            f"These are {len(shown)} of {len(offered):,} flows: the largest, and those that fared "
            "worst. --per-flow prints all."
        )
    return FlowTable(rows, remarks)


def chosen_flows(results: list[Document], most: int | None) -> list[str]:
    """Choose the largest flows and those that fared worst, which are often light ones."""
    offered = results[0]["flows"]
    if most is None or len(offered) <= most:
        return list(offered)
    by_size = sorted(offered, key=lambda f: -offered[f].get("weight", offered[f]["packets"]))
    largest, others = by_size[: most // 2], by_size[most // 2 :]
    others.sort(key=lambda flow: sum(result["flows"][flow]["in_time"] for result in results))
    return largest + others[: most - len(largest)]


def _row(flow: str, result: Document, figures: Mapping[str, Any], packets: float) -> FlowRow:
    cells = {"scheduler": result["scheduler"]} if "scheduler" in result else {}
    cells |= {
        "packets": f"{packets:,.0f}",
        "delivered": percent(figures["delivered"]),
        "in time": percent(figures["in_time"]),
    }
    if latency := figures.get("latency_ms"):
        cells |= {f"{key} ms": _milliseconds(latency[key]) for key in ("mean", "p99")}
    else:
        delay = figures.get("delay_slots") or figures["delay"]
        cells |= {"mean slots": _rounded(delay["mean"], 1), "p99 slots": _rounded(delay["p99"], 0)}
    return FlowRow(flow, cells, figures["in_time"])


def _rounded(value: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:,.{digits}f}"


def _milliseconds(value: float | None) -> str:
    return _rounded(value, 0 if value is None or value >= 100 else 1 if value >= 1 else 3)
