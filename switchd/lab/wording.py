"""A comparison in sentences, for the terminal and the report alike."""

from collections import Counter
from math import isclose
from typing import Any

from switchd.core.link.timetable import MILLISECOND, SECOND
from switchd.core.text.escaping import printable
from switchd.core.text.units import (
    describe_effects,
    format_bytes,
    format_rate,
    format_share,
    format_time,
)
from switchd.traffic.load import format_gap

Document = dict[str, Any]

CLEARLY_BUSIER = 1.2  # The load while busy is shown if it is this many times the mean.

_LATE = "Some packets left the port in time but arrived late, because of the delay."
_TOO_SLOW = (
    "could not be sent in time even on an idle link. The bound leaves such packets out, and only "
    "a faster link or a longer deadline would help."
)
_TOO_FAR = (
    "could not arrive in time even on an idle link. The bound leaves such packets out. They need "
    "a longer deadline or a shorter delay, or a faster link if the delay leaves them any time."
)
_IN_DIP = (
    "could not finish at the rate of the moment, and the port gave up early, but the link then got "
    "faster. A sender that waits out a dip may deliver more."
)
_IN_OUTAGE = (
    "came and expired while the link carried nothing. The bound leaves such packets out. A faster "
    "link would not help them, but a deadline that outlasts the outage would."
)


def reference_name(document: Document) -> str:
    return "upper bound" if document["link"]["kind"] == "bytes" else "optimum"


def percent(share: float | None, digits: int = 1) -> str:
    """Format a share so that only all is shown as 100%, and only none as 0%."""
    if share is None:
        return "-"
    step = 10.0 ** -(digits + 2)
    return f"{min(max(share, step), 1 - step) if 0 < share < 1 else share:.{digits}%}"


def describe_traffic(document: Document) -> str:
    text = f"{counted(document['packets'], 'packet')} of weight {document['weight']:,.10g}"
    if "bytes" in document:
        size, length = format_bytes(document["bytes"]), round(document["seconds"] * SECOND)
        time = format_gap(length) if length > 7200 * SECOND else format_time(length)
        text += f": {size} in {time}, or {format_rate(document['traffic_rate'])}"
    else:
        text += f" over {counted(document['slots'], 'slot')}: {_load(document)}"
    return text


def _load(document: Document) -> str:
    load, busy = document["load"], document["busy_load"]
    if load is None:
        return "it carries nothing while packets arrive"
    mean, while_busy = (
        f"{value:,.0f}" if value >= 100 else f"{value:.3g}" for value in (load, busy)
    )
    is_busier = busy > CLEARLY_BUSIER * load
    return f"load {mean}, and {while_busy} while busy" if is_busier else f"load {mean}"


def describe_link(document: Document) -> list[str]:
    """Describe the link and the wire. A plain slot link gets no lines."""
    link, lines = document["link"], []
    changes = _with_changes(link, "changes") if link["changes"] else ""
    if link["kind"] == "bytes":
        text = format_rate(link["bandwidth"])
        if link["repeats_seconds"]:
            text += f" on average, repeating every {format_time(link['repeats_seconds'] * SECOND)}"
        if link["repeats_seconds"] and link["foresight"]:
            text += ", with foresight"
        text += changes
        if not isclose(document["link_rate"], link["bandwidth"], rel_tol=0.005):
            text += f" ({format_rate(document['link_rate'])} while packets arrive)"
        overhead = f", overhead {link['overhead']:,} B" if link["overhead"] else ""
        if link["carried_by"]:
            overhead += f", carried by {link['carried_by'].upper()}"
        lines.append(f"Link: {text}, MTU {link['mtu']:,} B{overhead}: {_load(document)}")
    elif changes:
        lines.append(f"Link: one packet a slot{changes}")
    return lines + describe_wire(link)


def describe_wire(link: Document) -> list[str]:
    """Describe the wire. It gets no line if packets arrive as they leave the port."""
    wire = []
    for name in ("delay", "jitter", "loss"):
        value = link.get(f"{name}_ms", link.get(name))
        if value is None:
            wire.append(f"{name} as logged")
        elif value:
            shown = format_share(value) if name == "loss" else format_time(value * MILLISECOND)
            wire.append(f"{name} {shown}")
    wire += describe_effects(link)
    if link["wire_changes"]:
        start = f"{', '.join(wire) or 'nothing'} at first"
        wire = [start + _with_changes(link, "wire_changes")]
    if link["deadline_at"] == "arrival":
        wire.append("deadlines at arrival")
    return [f"After the port: {', '.join(wire)}"] if wire else []


def _with_changes(link: Document, key: str) -> str:
    return f", with {counted(link[key], 'change' if link.get('scenario') else 'recorded change')}"


def describe_reference(document: Document) -> list[str]:
    """Say what the gains are held against."""
    best = document["optimum"]
    if document["link"]["kind"] == "slots":
        lines = [f"Class: {document['class']['name']}"]
        return lines if best is None else [*lines, f"Optimum: {best:,.10g}"]
    if best is None:
        return []
    if not best:
        return ["Upper bound: 0. No schedule could send any packet in time."]
    return [f"Upper bound: {best:,.7g}. No schedule can gain more, and the best may gain less."]


def describe_misses(document: Document) -> list[str]:
    """Explain the misses that the share of the bound does not show."""
    sentences = []
    in_outage: Counter[str] = Counter(document.get("in_outage"))
    too_slow: Counter[str] = Counter(document.get("cannot_finish"))
    too_slow -= in_outage
    at_arrival = document["link"]["deadline_at"] == "arrival"
    for cause, flows in (_IN_OUTAGE, in_outage), (_TOO_FAR if at_arrival else _TOO_SLOW, too_slow):
        if flows:
            named = [f"{printable(flow)}: {count:,}" for flow, count in flows.most_common(5)]
            if len(flows) > len(named):
                named.append("…")
            sentences.append(f"{counted(flows.total(), 'packet')} ({', '.join(named)}) {cause}")
    worst = max(document["results"], key=lambda result: result.get("given_up_in_dips", 0))
    if (given_up := worst.get("given_up_in_dips", 0)) >= max(1, document["packets"] / 100):
        name = printable(worst["scheduler"])
        sentences.append(f"With {name}, {counted(round(given_up), 'packet')} {_IN_DIP}")
    return sentences + describe_late(document["results"], at_arrival)


def describe_late(results: list[Document], at_arrival: bool) -> list[str]:
    """Explain why fewer packets were in time than were delivered, if that is so."""
    if all(result["in_time"] == result["delivered"] for result in results):
        return []
    return [_LATE if at_arrival else f"{_LATE} With --deadline-at arrival the port allows for it."]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def by_result(document: Document) -> list[Document]:
    return sorted(document["results"], key=lambda result: -float(f"{result['gain']:.11g}"))


def share_of(result: Document, document: Document) -> float | None:
    """Return the gain's share of the optimum, bound or weight offered; None if that is 0."""
    if document["optimum"] is None:
        return result["gain"] / document["weight"] if document["weight"] else None
    return result["share"] if document["optimum"] else None


def describe_arrivals(document: Document) -> str:
    """Say what arrived under the scheduler that did best, and which flow fared worst."""
    if not document["packets"]:
        return "The trace has no packets, so there is nothing to compare."
    best = max(by_result(document), key=_weight_in_time)
    if not any(result["in_time"] for result in document["results"]):
        return "No packet arrived in time."
    text = f"With {best['scheduler']}, {percent(best['in_time'])} of the packets arrived in time"
    if latency := best.get("latency_ms"):
        mean, p99 = (format_time(float(f"{latency[k]:.3g}") * MILLISECOND) for k in ("mean", "p99"))
        text += f". Those delivered took {mean} on average, with a 99th percentile of {p99}"
    flows = best["flows"]
    worst = min(flows, key=lambda flow: flows[flow]["in_time"])
    if len(flows) > 1 and flows[worst]["in_time"] < 1:
        text += f". The flow {worst} fared worst, with {percent(flows[worst]['in_time'])} in time"
    return f"{text}."


def _weight_in_time(result: Document) -> float:
    """Estimate the weight that arrived in time. The gain counts late and lost packets too."""
    weight = sum(
        flow["gain"] * flow["in_time"] * flow["packets"] / flow["transmitted"]
        for flow in result["flows"].values()
        if flow["transmitted"]
    )
    return float(f"{weight:.11g}")


def verdict(document: Document) -> str:
    """Say which scheduler sent the most weight."""
    if not document["packets"]:
        return ""
    results = by_result(document)
    first, last = results[0], results[-1]
    whole = "weight offered" if document["optimum"] is None else reference_name(document)
    share = f"{percent(share_of(first, document))} of the {whole}"
    best = [r["scheduler"] for r in results if isclose(r["gain"], first["gain"], rel_tol=1e-10)]
    if not first["gain"]:
        return "No packet was sent in time."
    if len(results) == 1:
        return f"{best[0]} sent {share}."
    if len(best) == len(results):
        return f"Every scheduler sent the same weight, {share}."
    names = f"{', '.join(best[:-1])} and {best[-1]}" if best[1:] else best[0]
    text = (
        f"{names} sent the most weight, {share}, against "
        f"{percent(share_of(last, document))} for {last['scheduler']}"
    )
    second = results[len(best)]
    if first["gain_interval"] and first["gain_interval"][0] < second["gain_interval"][1]:
        text += f", though the lead over {second['scheduler']} is within the spread of the runs"
    return f"{text}."
