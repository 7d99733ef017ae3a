"""A table's packets, or an error that names the line and the cause. Never a silent misread."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import chain, islice, pairwise
from math import fsum, inf, log
from operator import ge, gt, sub
from statistics import correlation

from switchd.core.errors import InputError
from switchd.core.packet import DEFAULT_FLOW, MAX_DEADLINE
from switchd.core.timetable import SECOND
from switchd.traffic.source import Warn
from switchd.traffic.tables import columns
from switchd.traffic.tables.cells import Numbers
from switchd.traffic.tables.columns import EPOCH_SECONDS, Times
from switchd.traffic.tables.header import REQUIRED, find_columns, misspelling, plain, role_of
from switchd.traffic.tables.rows import Batch, Table, split_table
from switchd.traffic.timing import Traffic
from switchd.traffic.trace import check_count


def read_table(
    blocks: Iterator[str],
    deadlines: str | None,
    decimal: str | None,
    has_slot_length: bool,
    needs_sizes: bool,
    warn: Warn,
) -> Traffic:
    table = split_table(blocks)
    reader = _Reader(table, deadlines, Numbers(decimal, table.delimiter), has_slot_length, warn)
    for batch in table.batches:
        reader.add(batch)
        reader.add_sizes(batch, needs_sizes)
    return reader.finish()


class _Reader:
    def __init__(
        self,
        table: Table,
        deadlines: str | None,
        numbers: Numbers,
        has_slot_length: bool,
        warn: Warn,
    ) -> None:
        try:
            self._columns = found = find_columns(table.header)
        except InputError as error:
            raise InputError(f"line {table.header_line}: {error}") from None
        for name in table.header[:100]:
            if "flow" not in found and not role_of(name) and (hint := misspelling(name, ["flow"])):
                warn(f"{hint} It is ignored.")
        self._absolute = found["deadline"].absolute
        if deadlines is not None:
            if self._absolute == (deadlines == "relative"):
                raise InputError(f"the column {found['deadline'].name} cannot be {deadlines}")
            self._absolute = deadlines == "absolute"
        self._numbers, self._warn = numbers, warn
        self._arrivals = Times(
            found["arrival"], numbers, is_moment=True, may_be_seconds=has_slot_length
        )
        self._deadlines = Times(
            found["deadline"],
            numbers,
            is_moment=bool(self._absolute),
            may_be_seconds=has_slot_length,
        )
        self._traffic = Traffic(
            ids=[] if "id" in found else None, sizes=[] if "size" in found else None
        )
        self._points_in_arrivals = False
        self._lines: list[Sequence[int]] = []

    def add(self, batch: Batch) -> None:
        found, traffic = self._columns, self._traffic
        check_count(len(traffic.weights) + len(batch.lines))
        if self._numbers.mark is None:
            cells = [batch.columns[found[role].index] for role in REQUIRED]
            self._numbers.learn(chain(*(c for c in cells if _has_mark("".join(c)))))
        self._lines.append(batch.lines)
        self._points_in_arrivals |= _has_mark(batch.columns[found["arrival"].index][0])
        self._arrivals.extend(batch)
        traffic.weights += columns.weights(batch, found["weight"], self._numbers)
        self._deadlines.extend(batch)
        if "flow" in found:
            traffic.flows += columns.convert(
                batch, found["flow"], lambda c: columns.label(c) or DEFAULT_FLOW
            )
        else:
            traffic.flows += [DEFAULT_FLOW] * len(batch.lines)
        if traffic.ids is not None:
            traffic.ids += columns.convert(batch, found["id"], columns.label)

    def add_sizes(self, batch: Batch, are_needed: bool) -> None:
        if self._traffic.sizes is not None:
            try:
                self._traffic.sizes += columns.sizes(batch, self._columns["size"], self._numbers)
            except InputError:
                if are_needed:
                    raise
                self._traffic.sizes = None

    def finish(self) -> Traffic:
        traffic, arrivals, deadlines = self._traffic, self._arrivals, self._deadlines
        if not traffic.weights:
            self._warn("the table has a header and no packets")
            return traffic
        if self._absolute:
            self._make_relative()
        elif self._absolute is None:
            self._question_deadlines()
        traffic.arrivals, traffic.deadlines = arrivals.values, deadlines.values
        traffic.timed_arrivals = arrivals.unit is not None
        traffic.timed_deadlines = deadlines.unit is not None
        traffic.deadlines_are_ends = traffic.timed_deadlines and bool(self._absolute)
        first = min(arrivals.values)
        self._refuse_day_numbers(first)
        self._refuse_midnight()
        if self._points_in_arrivals and traffic.timed_deadlines and not traffic.timed_arrivals:
            self._warn(
                "arrivals are all whole, so they are read as slots. For "
                "seconds, name the column time"
            )
        if traffic.timed_arrivals and (
            arrivals.kind != "a number" or first > EPOCH_SECONDS * SECOND
        ):
            traffic.arrivals = [time - first for time in arrivals.values]
        if not traffic.timed_deadlines and (late := deadlines.values.count(0)):
            self._warn(
                f"{late:,} rows have deadline 0, the first on line "
                f"{self._line_of(deadlines.values.index(0))}, "
                "and are dropped as late. A deadline counts the slot of arrival, so 1 means "
                '"this slot or never"; if you count from 0, add 1 to each'
            )
        if traffic.ids is not None and not any(traffic.ids):
            traffic.ids = None
        return traffic

    def _make_relative(self) -> None:
        arrivals, ends = self._arrivals, self._deadlines
        if (arrivals.unit is None) != (ends.unit is None):
            slots, timed = (ends, arrivals) if ends.unit is None else (arrivals, ends)
            if timed.unit != SECOND or slots.column.name.lower().rstrip("s)").endswith("slot"):
                raise InputError(
                    f"{slots.column.name} must name its unit, as {timed.column.name} does"
                )
            if any(time % SECOND for time in timed.values) and len(timed.values) > 1:
                raise InputError(
                    f"{slots.column.name} is all whole numbers, so it could be slots or seconds; "
                    f"if seconds, name it {plain(slots.column.name)}_s"
                )
            slots.unit, slots.values = SECOND, [value * SECOND for value in slots.values]
        if (arrivals.kind or "a number") != (ends.kind or "a number"):
            raise InputError(f"{ends.column.name} is {ends.kind}, and the arrival is not")
        ends.values = spans = list(map(sub, ends.values, arrivals.values))
        if (least := min(spans)) < 0:
            raise InputError(
                f"line {self._line_of(spans.index(least))}: "
                f"{ends.column.name} is before the arrival"
            )
        if ends.unit is None and (most := max(spans)) > MAX_DEADLINE:
            raise InputError(
                f"line {self._line_of(spans.index(most))}: the deadline is over {MAX_DEADLINE:g}"
            )

    def _refuse_day_numbers(self, first: int) -> None:
        """A spreadsheet that has lost a date's format saves it as days since 1900."""
        arrivals, name = self._arrivals, self._arrivals.column.name
        in_doubt = arrivals.unit == SECOND and not plain(name).endswith(("s", "sec", "second"))
        last = max(arrivals.values) if in_doubt and arrivals.kind == "a number" else inf
        if first > 40_000 * SECOND and last < min(55_000 * SECOND, first + 400 * SECOND):
            raise InputError(
                f"the column {name} may hold a spreadsheet's day numbers; save them as dates like "
                "2026-12-20 09:30:00.250, or name the column time_s if they are seconds"
            )

    def _refuse_midnight(self) -> None:
        if self._arrivals.kind == "a time of day":
            for row, (before, after) in enumerate(pairwise(self._arrivals.values), 1):
                if before - after > 12 * 3600 * SECOND:
                    raise InputError(
                        f"line {self._line_of(row)}: the time passes midnight; give dates too"
                    )

    def _question_deadlines(self) -> None:
        """Stop if they are all but surely absolute, and warn if they may well be."""
        step = len(self._arrivals.values) // 2000 + 1
        arrivals, deadlines = self._arrivals.values[::step], self._deadlines.values[::step]
        if self._deadlines.unit is None and self._arrivals.unit is not None:
            deadlines = [value * self._arrivals.unit for value in deadlines]
        doubt = (
            f"the column {self._deadlines.column.name} looks absolute: it grows with the arrivals. "
            "A deadline counts from its packet's arrival. Say which is meant, with "
            "--deadlines absolute or --deadlines relative"
        )
        if _look_absolute(arrivals, deadlines):
            raise InputError(doubt)
        varied = min(len(set(arrivals)), len(set(deadlines))) > 3
        chance = min(max(2 / len(arrivals) ** 0.5, 0.3), 0.8)  # About two standard errors.
        if (
            varied
            and all(map(gt, deadlines, arrivals))
            and correlation(arrivals, deadlines) > chance
        ):
            self._warn(f"{doubt}. It is read as relative")

    def _line_of(self, row: int) -> int:
        return next(islice(chain.from_iterable(self._lines), row, None))


def _has_mark(text: str) -> bool:
    return "." in text or "," in text


def _look_absolute(arrivals: list[int], deadlines: list[int]) -> bool:
    """Whether deadlines keep ahead of arrivals in a way that chance would hardly give."""
    count, ahead = len(arrivals), sum(map(ge, deadlines, arrivals))
    if count < 3 or max(arrivals) < 5 or ahead < 0.95 * count:
        return False
    gaps = sorted(map(sub, deadlines, arrivals))
    ordered = sorted(deadlines)
    edge = count // 20
    if 2 * (gaps[-1 - edge] - gaps[edge]) < ordered[-1 - edge] - ordered[edge]:
        return True
    if ahead < count:
        return False
    # The chance that every arrival would get a later deadline, were they dealt out at random.
    return fsum(log(1 - bisect_left(ordered, arrival) / count) for arrival in arrivals) < log(1e-3)
