"""A comparison as tables: flat rows for CSV, and shorter ones with a few lines of prose to read."""

from typing import Any

from switchd.cli.output import Format, print_csv, print_result, print_table

Document = dict[str, Any]


def print_comparison(document: Document, format: Format, per_flow: bool) -> None:
    if format is Format.JSON:
        print_result(format, document, [])
    elif format is Format.CSV:
        print_csv(
            _flow_rows(document)
            if per_flow
            else [_full_row(r, document) for r in document["results"]]
        )
    else:
        _print_for_reading(document, per_flow)


def _full_row(result: Document, document: Document) -> Document:
    low, high = result["gain_interval"] or (None, None)
    return {
        **{key: result[key] for key in ("scheduler", "gain", "share", "ratio", "transmitted")},
        "optimum": document["optimum"],
        "gain_low": low,
        "gain_high": high,
        **{f"dropped_{reason}": count for reason, count in result["dropped"].items()},
        **{f"delay_{name}": value for name, value in result["delay"].items()},
        "guarantee": result["guarantee"],
        "n": result.get("n"),
    }


def _flow_rows(document: Document) -> list[Document]:
    return [
        {"scheduler": result["scheduler"], "flow": flow, **sums}
        for result in document["results"]
        for flow, sums in result["flows"].items()
    ]


def _print_for_reading(document: Document, per_flow: bool) -> None:
    print(
        f"{document['packets']:,} packets of weight {document['weight']:,.10g} over "
        f"{document['slots']:,} slots: load {document['load']:.3g}"
    )
    print(f"Class: {document['class']['name']}")
    if document["optimum"] is not None:
        print(f"Optimum: {document['optimum']:,.10g}")
    print()
    print_table([_short_row(result, document) for result in document["results"]])
    print()
    for result in document["results"]:
        if "n" in result:
            ratio = result["ratio_for_n"]
            print(
                f"{result['scheduler']} met N = {result['n']}, for which its ratio is {ratio:.4f}."
            )
    if any(result["dropped"]["overflow"] for result in document["results"]):
        print(
            "The optimum has no buffer limit, and no guarantee holds where the buffer overflowed."
        )
    if per_flow:
        print()
        print_table([row | {"loss": f"{row['loss']:.1%}"} for row in _flow_rows(document)])


def _short_row(result: Document, document: Document) -> Document:
    def rounded(value: float | None, digits: int) -> str | None:
        return None if value is None else f"{value:,.{digits}f}"

    is_large = (document["optimum"] or document["weight"]) >= 1000
    row = {
        "scheduler": result["scheduler"],
        "gain": round(result["gain"]) if is_large else result["gain"],
    }
    if interval := result["gain_interval"]:
        row["± (95%)"] = float(f"{(interval[1] - interval[0]) / 2:.3g}")
    if document["optimum"] is not None:
        row |= {"share": f"{result['share']:.2%}", "ratio": rounded(result["ratio"], 4)}
    row |= {"guarantee": rounded(result["guarantee"], 4), "sent": round(result["transmitted"])}
    for reason in result["dropped"]:
        if reason == "expired" or any(other["dropped"][reason] for other in document["results"]):
            row[reason] = round(result["dropped"][reason])
    return row | {"mean delay": rounded(result["delay"]["mean"], 1), "p99": result["delay"]["p99"]}
