"""The output of iperf3, as text, as JSON and as `--json-stream`, from either end of a test."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from switchd.core.errors import InputError, quote
from switchd.core.link.bandwidth import MAX_LOG_TIME, LoggedBandwidth
from switchd.core.link.timetable import SECOND
from switchd.core.text.units import format_rate
from switchd.traffic.source import Warn, lines_of
from switchd.traffic.tables.dates import ZONED
from switchd.traffic.tables.json_rows import json_parts

MAX_JSON_LENGTH = 2**27
MAX_JSON_PARTS = 3_000_000  # A day of one stream has about 2,200,000.

_AMOUNT = r"(\d{1,15}(?:[.,]\d+)?) ([KMGT]?)(Bytes|bits)"
_TIME = r"(\d{1,9}[.,]\d+)"
_INTERVAL = re.compile(
    rf"\[ *(\d+|SUM)\](?:\[([RT]X-[CS])\])? +{_TIME}- *{_TIME} +sec +{_AMOUNT} +{_AMOUNT}/sec(.*)"
)
_JSON = re.compile(r'"(start": ?\s*\{|event": ?"(start|interval|error)"|intervals":\s*\[)')
_LOST = re.compile(r"(\d+)/ *([1-9]\d*)")


@dataclass
class _Test:
    """One direction of one test, as one end saw it."""

    direction: str
    is_sender: bool
    is_udp: bool = False
    date: int | None = None
    rates: dict[tuple[float, float], float] = field(default_factory=dict)  # By start and end.
    received: float | None = None  # The receiver's mean rate, from the summary.

    @property
    def mean(self) -> float:
        seconds = sum(end - start for start, end in self.rates)
        return sum(rate * (end - start) for (start, end), rate in self.rates.items()) / seconds


def is_iperf(top: str) -> bool:
    return bool(_JSON.search(top) or _INTERVAL.search(top))


def read_iperf(top: str, blocks: Iterator[str], note: Warn) -> dict[str, LoggedBandwidth]:
    """Return a link for each direction that was tested: `upload` is from client to server."""
    try:
        tests = _from_json(blocks, note) if _JSON.search(top) else _from_text(lines_of(blocks))
        by_direction: dict[str, list[_Test]] = {}
        for test in tests:
            test.rates = {span: rate for span, rate in test.rates.items() if span[1] > span[0]}
            if test.rates:
                by_direction.setdefault(test.direction, []).append(test)
        links = {name: _link(each, note) for name, each in by_direction.items()}
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError):
        raise InputError("it looks like the output of iperf3, but is damaged") from None
    if not links:
        raise InputError("this output of iperf3 has no intervals")
    return links


def _link(tests: list[_Test], note: Warn) -> LoggedBandwidth:
    dates = [test.date for test in tests if test.date is not None]
    is_dated = len(dates) == len(tests) and dates == sorted(dates)
    if len(tests) > 1:
        how = "each one's mean holds until the next" if is_dated else "they are played in a row"
        note(f"it has {len(tests):,} tests of the {tests[0].direction}; {how}")
    times, rates, now, mean = [], [], 0, 0.0
    for number, test in enumerate(tests):
        if is_dated and (begin := dates[number] - dates[0]) > now:
            times.append(now)
            rates.append(mean)
            now = begin
        share = _share_that_arrived(test, note)
        mean = test.mean * share
        for (start, end), rate in test.rates.items():
            times.append(now)
            rates.append(rate * share)
            now += max(round((end - start) * 10**6), 1) * 1000
    if now >= MAX_LOG_TIME:
        raise OverflowError
    # A log's last row lasts as long as the one before it, so the last interval makes two.
    link = LoggedBandwidth([*times, (times[-1] + now) // 2], [*rates, rates[-1]])
    link.start = (dates[0], ZONED) if is_dated else None
    return link


def _share_that_arrived(test: _Test, note: Warn) -> float:
    """Return the share of the test's rates that arrived. A sender counts all that it wrote."""
    better = "the receiver's own intervals are better: run iperf3 with --get-server-output"
    if test.is_udp:
        note("a UDP test shows no more than its -b offered, and its losses are not taken as --loss")
    if not test.is_sender:
        return 1
    if test.received is None:
        if test.is_udp:
            note(f"it shows only what was sent, which need not have arrived; {better}")
        return 1
    if test.received >= test.mean * (0.99 if test.is_udp else 0.9):
        return 1
    note(
        f"the sender wrote {format_rate(test.mean)} and {format_rate(test.received)} arrived, so "
        f"its intervals are scaled down to that; {better}"
    )
    return test.received / test.mean


def _with_receivers(client: list[_Test], server: list[_Test]) -> list[_Test]:
    """Put the server's view in place of the client's wherever the server received."""
    received = {test.direction: test for test in server if test.rates and not test.is_sender}
    for test in client:
        if test.direction in received:
            test.rates, test.is_sender = received[test.direction].rates, False
    return client


def _from_json(blocks: Iterator[str], note: Warn) -> list[_Test]:
    text, parts = "", 0
    for block in blocks:
        text += block
        if len(text) > MAX_JSON_LENGTH or (parts := parts + json_parts(block)) > MAX_JSON_PARTS:
            raise InputError(
                f"iperf3's JSON has at most {MAX_JSON_LENGTH:,} characters and "
                f"{MAX_JSON_PARTS:,} values; measure with a longer --interval"
            )
    decoder = json.JSONDecoder(object_hook=lambda keys: keys | {"streams": None}, strict=False)
    reports: list[dict[str, Any]] = []
    end = 0
    while (start := text.find("{", end)) >= 0:
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise InputError(f"line {error.lineno}: iperf3's JSON is cut off or damaged") from None
        if (event := value.get("event")) in (None, "start") or not reports:
            reports.append(value if event is None else {"intervals": []})
        if event == "interval":
            reports[-1]["intervals"].append(value["data"])
        elif event is not None:
            reports[-1][event] = value["data"]
    if errors := [quote(report["error"]) for report in reports if "error" in report]:
        if not any(report.get("intervals") for report in reports):
            raise InputError(f"iperf3 measured nothing: {errors[0]}")
        note(f"{len(errors):,} tests failed, which is not taken as an outage: {errors[0]}")
    return [test for report in reports for test in _tests_in(report)]


def _tests_in(report: dict[str, Any]) -> list[_Test]:
    start, totals, tests = report.get("start", {}), report.get("end", {}), []
    options, date = start.get("test_start", {}), start.get("timestamp", {}).get("timesecs")
    is_server = "accepted_connection" in start
    for suffix in ("", "_bidir_reverse"):
        sums = [
            each[f"sum{suffix}"] for each in report.get("intervals", ()) if f"sum{suffix}" in each
        ]
        is_download = bool(suffix or options.get("reverse"))
        test = _Test(
            "download" if is_download else "upload",
            is_sender=is_download == is_server,
            is_udp=options.get("protocol") == "UDP",
            date=date and int(date + options.get("omit", 0)) * SECOND,
            rates={
                (float(s["start"]), float(s["end"])): float(s["bits_per_second"])
                for s in sums
                if not s.get("omitted")
            },
        )
        # A server never learns what its client received, and writes 0.
        if not is_server and (total := totals.get(f"sum_received{suffix}")):
            test.received = float(total["bits_per_second"])
        elif not is_server and "lost_percent" in (total := totals.get(f"sum{suffix}", {})):
            test.received = total["bits_per_second"] * (1 - total["lost_percent"] / 100)
        tests.append(test)
    if "server_output_json" in report:
        return _with_receivers(tests, _tests_in(report["server_output_json"]))
    return _with_receivers(tests, _from_text(report.get("server_output_text", "").splitlines()))


def _from_text(lines: Iterable[str]) -> list[_Test]:
    """Cut the text into tests. What follows `Server output:` belongs to the test before it."""
    parts: list[list[str]] = [[]]
    for line in lines:
        begins = "Connecting to host" in line or "Server output:" in line
        if begins or ("Accepted connection" in line and any(map(_INTERVAL.search, parts[-1]))):
            parts.append([])
        parts[-1].append(line[:400])
    runs: list[list[_Test]] = []
    for part in parts:
        if runs and "Server output:" in part[0]:
            _with_receivers(runs[-1], _one_test(part))
        else:
            runs.append(_one_test(part))
    return [test for run in runs for test in run]


def _one_test(lines: list[str]) -> list[_Test]:
    is_server = any("Accepted connection" in line for line in lines)
    is_reverse = any("Reverse mode" in line for line in lines)
    is_udp = any("Datagrams" in line for line in lines)
    tests: dict[tuple[str, bool], _Test] = {}  # By direction, and whether of the [SUM] rows.
    latest: dict[tuple[str, str], float] = {}  # The start of each stream's last interval.
    for found in filter(None, map(_INTERVAL.search, lines)):
        stream, role, first, last, *amounts, rest = found.groups("")
        start, end = (float(time.replace(",", ".")) for time in (first, last))
        if "omitted" in rest:
            continue
        rate = _bits(*amounts[3:])
        if amounts[3].startswith("0") and end > start:  # With -f, the rate has too few digits.
            rate = _bits(*amounts[:3]) / (end - start)
        words = rest.split()
        is_summary = words[-1:] in (["sender"], ["receiver"])
        is_summary |= start <= latest.get((stream, role), -1) and not start
        # Only a sender's rows go on after the rate, but for the jitter of a UDP receiver.
        sends = bool(words) and "ms" not in words if is_server else not is_reverse
        if is_server and is_summary and not role:
            continue
        sends = role.startswith("TX") if role else sends
        direction = "download" if sends == is_server else "upload"
        test = tests.setdefault((direction, stream == "SUM"), _Test(direction, sends, is_udp))
        if not is_summary:
            latest[stream, role] = start
            test.rates[start, end] = test.rates.get((start, end), 0) + rate
        elif words[-1:] == ["receiver"] and not is_server:
            test.received = (test.received or 0) + rate
        elif words[-1:] != ["sender"] and (lost := _LOST.search(rest)):  # Before iperf 3.2.
            test.received = (test.received or 0) + rate * (1 - int(lost[1]) / int(lost[2]))
    return [t for (name, is_sum), t in tests.items() if is_sum or (name, True) not in tests]


def _bits(number: str, prefix: str, base: str) -> float:
    """Convert an amount to bits. In iperf3, bits go by thousands and bytes by 1,024."""
    power = " KMGT".index(prefix or " ")
    scale: int = 8 * 1024**power if base == "Bytes" else 1000**power
    return float(number.replace(",", ".")) * scale
