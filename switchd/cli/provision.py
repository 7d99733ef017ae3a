"""The answer of `provision`, as JSON, as rows for CSV, or to read."""

from switchd.cli.output import Format, print_flows, print_prose, print_result, print_table
from switchd.core.text.units import format_rate, format_share
from switchd.lab.flow_table import MOST_FLOWS, flow_table
from switchd.lab.rows import flow_rows
from switchd.lab.wording import Document, describe_late, describe_traffic, describe_wire, percent


def print_provision(document: Document, format: Format, per_flow: bool) -> None:
    if format is Format.TABLE:
        return _print_for_reading(document, per_flow)
    rows = [
        {key: value for key, value in result.items() if key not in ("all", "flows")}
        | {"falls_short_at": max(result["falls_short_at"], default=None)}
        for result in document["results"]
    ]
    if per_flow:
        rows = [
            row
            for result in document["results"]
            for row in flow_rows(
                {k: result[k] for k in ("scheduler", "holds_from")}, result["flows"]
            )
        ]
    print_result(format, document, rows)


def _print_for_reading(document: Document, per_flow: bool) -> None:
    results, flows = document["results"], document["flows"]
    whose = f"the packets of {' and of '.join(flows)}" if flows else "all packets"
    if document["each_flow"]:
        whose = "each flow's packets"
    print_prose(
        describe_traffic(document),
        *describe_wire(document["link"]),
        f"The bandwidth from which {format_share(document['deliver'])} of {whose} arrive in time:",
        "",
    )
    columns = {"holds from": "holds_from"}
    if any(result["sustained_from"] != result["holds_from"] for result in results):
        columns["to keep up"] = "sustained_from"
    print_table(
        [
            {"scheduler": result["scheduler"]}
            | {head: result[key] and format_rate(result[key]) for head, key in columns.items()}
            | {"in time": percent(_share_in_time(result, document), 2)}
            for result in results
        ]
    )
    print_prose("", "Each flow, where the scheduler's answer begins to hold:", "")
    arrived = [result | result["all"] for result in results]
    print_flows(flow_table(arrived, None if per_flow else MOST_FLOWS, first=flows))
    print_prose(
        "", *_remarks(document), "This holds for this trace, so leave a margin for other traffic."
    )


def _share_in_time(result: Document, document: Document) -> float:
    """Return the share in time of the worst flow that counts, or else of all packets."""
    flows = result["flows"] if document["each_flow"] else document["flows"]
    counted = [result["flows"][flow] for flow in flows] or [result["all"]]
    return float(min(figures["in_time"] for figures in counted))


def _remarks(document: Document) -> list[str]:
    results, remarks = document["results"], []
    answered = [result for result in results if result["holds_from"]]
    if len(answered) < len(results):
        remarks.append("Where no bandwidth is enough, the flows are those on a link without limit.")
    if answered and not document["flows"]:
        share, flow, name = min(
            (figures["in_time"], flow, result["scheduler"])
            for result in answered
            for flow, figures in result["flows"].items()
        )
        if share < document["deliver"]:
            remarks.append(
                f"The share is of all packets together: with {name}, {percent(share)} of {flow} is "
                "in time. --each-flow asks for it of every flow."
            )
    at_arrival = document["link"]["deadline_at"] == "arrival"
    remarks += describe_late([result["all"] for result in results], at_arrival)
    remarks += [
        f"{result['scheduler']} also reaches the share at {format_rate(result['bandwidth'])}, but "
        f"falls short again at {format_rate(result['falls_short_at'][-1])}."
        for result in results
        if result["falls_short_at"]
    ]
    return remarks
