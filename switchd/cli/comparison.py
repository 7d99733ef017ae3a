"""A comparison as tables: flat rows for CSV, and shorter ones with a few lines of prose to read."""

from switchd.cli.output import (
    Format,
    print_csv,
    print_flows,
    print_prose,
    print_result,
    print_table,
)
from switchd.core.text.units import format_rate
from switchd.lab.flow_table import MOST_FLOWS, flow_table
from switchd.lab.rows import flat, flow_rows
from switchd.lab.wording import (
    Document,
    describe_late,
    describe_link,
    describe_misses,
    describe_reference,
    describe_traffic,
    percent,
    reference_name,
    share_of,
)

_ALTERED = "duplicated", "reordered", "corrupted"
_LATER_KEYS = (
    *("delivered", "lost", "latency_ms"),
    *("transmitted_bytes", "wasted_bytes", "throughput", "in_time", *_ALTERED),
)


def print_comparison(document: Document, format: Format, per_flow: bool) -> None:
    if format is Format.JSON:
        results = [_without_timeline(result) for result in document["results"]]
        print_result(format, _without_timeline(document) | {"results": results}, [])
    elif format is Format.CSV:
        print_csv(_flow_rows(document) if per_flow else _full_rows(document))
    else:
        _print_for_reading(document, per_flow)


def print_arrivals(result: Document, at_arrival: bool) -> None:
    """Print every flow of one port's run, as `Arrivals.result` gives them."""
    if result["flows"]:
        print_flows(
            flow_table([result], None)._replace(remarks=describe_late([result], at_arrival))
        )
        print()


def _without_timeline(part: Document) -> Document:
    """Leave out what only the report's charts read, since its form is not public."""
    return {key: value for key, value in part.items() if key != "over_time"}


def _reasons(document: Document) -> list[str]:
    return list(dict.fromkeys(why for result in document["results"] for why in result["dropped"]))


def _full_rows(document: Document) -> list[Document]:
    rows = []
    for result in document["results"]:
        low, high = result["gain_interval"] or (None, None)
        row = {key: result[key] for key in ("scheduler", "gain", "share", "ratio", "transmitted")}
        row |= {"optimum": document["optimum"], "gain_low": low, "gain_high": high}
        row["dropped"] = {why: result["dropped"].get(why, 0) for why in _reasons(document)}
        row |= {"delay": result["delay"], "guarantee": result["guarantee"], "n": result.get("n")}
        row["optimum_kind"] = document["optimum_kind"]
        rows.append(flat(row | {key: result[key] for key in _LATER_KEYS if key in result}))
    return rows


def _flow_rows(document: Document) -> list[Document]:
    return [
        row
        for result in document["results"]
        for row in flow_rows({"scheduler": result["scheduler"]}, result["flows"])
    ]


def _print_for_reading(document: Document, per_flow: bool) -> None:
    results = document["results"]
    print_prose(describe_traffic(document), *describe_link(document), "")
    table = flow_table(results, None if per_flow else MOST_FLOWS)
    print_flows(table._replace(remarks=table.remarks + describe_misses(document)))
    print()
    if reference := describe_reference(document):
        print_prose(*reference, "")
    print_table([_short_row(result, document) for result in results], fit=True)
    if remarks := _remarks(document):
        print_prose("", *remarks)


def _remarks(document: Document) -> list[str]:
    results = document["results"]
    remarks = [
        f"{result['scheduler']} met N = {result['n']}, for which its ratio is "
        f"{result['ratio_for_n']:.4f}."
        for result in results
        if "n" in result
    ]
    if any(result["dropped"]["overflow"] for result in results):
        remarks.append(
            "The buffer overflowed, and the bound is for one with no limit."
            if document["link"]["kind"] == "bytes"
            else "The optimum has no buffer limit, and no guarantee holds after an overflow."
        )
    if any(result.get("lost") for result in results):
        remarks.append("Packets lost after the port count towards the gain, but not as delivered.")
    for result in results:
        if altered := [f"{result[how]:,.0f} {how}" for how in _ALTERED if result.get(how)]:
            remarks.append(f"On the wire, with {result['scheduler']}: {', '.join(altered)}.")
    if document["optimum"] and any(result["dropped"].get("superseded") for result in results):
        remarks.append(f"The {reference_name(document)} may send packets that were superseded.")
    return remarks


def _rounded(value: float | None, digits: int) -> str | None:
    return None if value is None else f"{value:,.{digits}f}"


def _short_row(result: Document, document: Document) -> Document:
    best, gain = document["optimum"], result["gain"]
    whole_digits = len(f"{best or document['weight']:.0f}")
    row = {"scheduler": result["scheduler"], "gain": round(gain) if whole_digits > 3 else gain}
    if interval := result["gain_interval"]:
        row["± (95%)"] = float(f"{(interval[1] - interval[0]) / 2:.3g}")
    share = percent(share_of(result, document), 2)
    if "throughput" in result:
        if whole_digits < 7:  # As many digits as the bound has, or a gain could seem to exceed it.
            row["gain"] = float(f"{gain:.7g}")
        if best:
            row["of bound"] = share
        row["throughput"] = format_rate(float(f"{result['throughput']:.3g}"))
    else:
        if best:
            row |= {"share": share, "ratio": _rounded(result["ratio"], 4)}
        row["guarantee"] = _rounded(result["guarantee"], 4)
    row["sent"] = round(result["transmitted"])
    for reason in _reasons(document):
        has_any = any(other["dropped"].get(reason) for other in document["results"])
        if has_any or reason == "expired":
            row[reason] = round(result["dropped"].get(reason, 0))
    if any(other.get("lost") for other in document["results"]):
        row["lost"] = round(result["lost"])
    return row
