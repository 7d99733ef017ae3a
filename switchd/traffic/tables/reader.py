"""Reading a table's packets. What cannot be read is an error that names its line and cause."""

from collections.abc import Iterator
from itertools import pairwise
from operator import sub
from typing import TYPE_CHECKING

from switchd.core.errors import InputError
from switchd.core.link.timetable import SECOND
from switchd.core.packet import DEFAULT_FLOW, MAX_DEADLINE
from switchd.traffic.source import Warn
from switchd.traffic.tables import columns, dates, doubts
from switchd.traffic.tables.cells import Numbers, has_mark
from switchd.traffic.tables.names import MAIN, plain
from switchd.traffic.tables.options import TableOptions, check_columns
from switchd.traffic.tables.rows import Batch, Table
from switchd.traffic.tables.split import split_table
from switchd.traffic.tables.times import EPOCH_SECONDS, NUMBER, Times
from switchd.traffic.timing import Traffic, format_duration
from switchd.traffic.trace import check_count

if TYPE_CHECKING:
    from switchd.traffic.classes.sorter import Sorter


def read_table(blocks: Iterator[str], options: TableOptions, warn: Warn) -> Traffic:
    table = split_table(blocks, options.naming, warn)
    try:
        check_columns(table.layout, options, warn)
    except InputError as error:
        raise InputError(f"line {table.header_line or 1}: {error}") from None
    reader = _Reader(table, options, warn)
    for batch in table.batches:
        reader.add(batch)
    return reader.finish()


class _Reader:
    def __init__(self, table: Table, options: TableOptions, warn: Warn) -> None:
        self._layout, self._options, self._warn = table.layout, options, warn
        self._columns = found = table.layout.found
        self._numbers = numbers = Numbers(options.decimal, table.delimiter)
        self._arrivals = Times(
            found["arrival"], numbers, is_moment=True, may_be_seconds=options.has_slot_length
        )
        self._deadlines: Times | None = None
        self._absolute: bool | None = None
        if column := found.get("deadline"):
            self._absolute = column.absolute
            if options.deadlines is not None:
                if column.absolute == (options.deadlines == "relative"):
                    raise InputError(f"the column {column.name} cannot be {options.deadlines}")
                self._absolute = options.deadlines == "absolute"
            self._deadlines = Times(
                column,
                numbers,
                is_moment=bool(self._absolute),
                may_be_seconds=options.has_slot_length,
            )
        self._gateway = options.gateway if table.layout.missing else None
        needs_sizes = options.needs_sizes or bool(self._gateway)
        self._sizes = columns.Sizes(table.layout, numbers, are_needed=needs_sizes)
        self._flows = None if self._gateway else found.get("flow")
        is_mosquitto = "tst" in table.layout.header or options.naming.in_order
        if (topic := found.get("topic")) and (is_mosquitto or topic.rank < 0) and not self._gateway:
            self._flows = self._flows or topic
        self._sorter = None
        if table.layout.missing and not self._gateway:
            self._sorter = options.make_sorter(self._flows is not None)
        self._traffic = Traffic(ids=[] if "id" in found else None)
        self._all_sizes: list[int | None] = []
        self._points_in_arrivals = False
        self._count = 0

    def add(self, batch: Batch) -> None:
        found, traffic = self._columns, self._traffic
        self._count += len(batch.lines)
        check_count(self._count)
        roles = (*MAIN, "size") if self._options.needs_sizes else MAIN
        self._numbers.learn_from(batch.columns[found[r].index] for r in roles if r in found)
        self._points_in_arrivals |= has_mark(batch.columns[found["arrival"].index][0])
        self._arrivals.extend(batch, None if self._absolute else found.get("date"))
        if "weight" in found:
            traffic.weights += columns.weights(batch, found["weight"], self._numbers)
        if self._deadlines:
            self._deadlines.extend(batch)
        if self._gateway:
            self._gateway.add(batch, self._layout)
        if self._flows:
            traffic.flows += columns.convert(
                batch, self._flows, lambda c: columns.label(c) or DEFAULT_FLOW
            )
        if traffic.ids is not None:
            traffic.ids += columns.convert(batch, found["id"], columns.label)
        self._all_sizes += (sizes := self._sizes.of(batch))
        if self._sorter:
            from switchd.traffic.tables.packet_headers import sort_rows

            doubts.refuse_totals(batch, self._layout)
            sort_rows(batch, self._layout, sizes, self._sorter)

    def finish(self) -> Traffic:
        traffic = self._traffic
        if not self._count:
            self._warn("the table has a header and no packets")
            return traffic
        self._arrivals.finish()
        self._arrivals.add_days(self._warn)
        if self._deadlines:
            self._finish_deadlines(self._deadlines)
        self._finish_arrivals()
        if traffic.ids is not None and not any(traffic.ids):
            traffic.ids = None
        if self._all_sizes.count(None) < len(self._all_sizes):
            traffic.sizes = self._all_sizes
        if self._sizes.were_rounded and self._options.needs_sizes:
            self._warn(
                "some sizes have fractions, and are rounded up to whole bytes; if they are in "
                "another unit, name it, as in size_kB"
            )
        if self._sorter:
            self._fill_from_classes(self._sorter)
        elif self._gateway:
            if traffic.weights or traffic.deadlines:
                self._warn("the table's own weights or deadlines are ignored: the rules give both")
            traffic.facts["kind"] = "table"
            self._gateway.fill(traffic, self._warn)
        traffic.flows = traffic.flows or [DEFAULT_FLOW] * self._count
        is_real = self._options.needs_sizes or self._layout.missing
        if is_real and self._is_logged() and traffic.timed_deadlines:
            doubts.warn_of_coarse_times(self._arrivals, min(traffic.deadlines), self._warn)
        return traffic

    def _is_logged(self) -> bool:
        """Say whether a program's clock gave the times. Typed whole seconds are meant as such."""
        arrivals = self._arrivals
        is_date = arrivals.kind != NUMBER or arrivals.values[0] > EPOCH_SECONDS * SECOND
        return arrivals.unit is not None and (is_date or "info" in self._columns)

    def _fill_from_classes(self, sorter: "Sorter") -> None:
        traffic = self._traffic
        if set(traffic.flows) == {DEFAULT_FLOW}:
            traffic.flows = []
        traffic.facts["kind"] = "table"
        lasting = ""
        if traffic.timed_arrivals:
            traffic.facts["seconds"] = (max(traffic.arrivals) - min(traffic.arrivals)) / SECOND
            lasting = f" over {traffic.facts['seconds']:.10g} s"
        traffic.notes.append(
            f"table of {self._count:,} packets{lasting}; it has no "
            f"{' or '.join(self._layout.missing)}, so each packet gets that of its class"
        )
        is_shown_time = "info" in self._columns or self._arrivals.column.name.startswith("_ws.")
        if is_shown_time and self._arrivals.kind == NUMBER:
            doubts.warn_of_gaps(self._arrivals, self._warn)
        sorter.fill(traffic, self._warn)

    def _finish_arrivals(self) -> None:
        traffic, arrivals = self._traffic, self._arrivals
        traffic.arrivals, traffic.timed_arrivals = arrivals.values, arrivals.unit is not None
        first, name = min(arrivals.values), arrivals.column.name
        doubts.refuse_day_numbers(arrivals, first, max(arrivals.values))
        self._refuse_midnight()
        if self._points_in_arrivals and traffic.timed_deadlines and not traffic.timed_arrivals:
            self._warn(
                "arrivals are all whole, so they are read as slots. For "
                "seconds, name the column time"
            )
        if arrivals.unit is None:
            return
        if arrivals.kind != NUMBER or not 0 <= first <= EPOCH_SECONDS * SECOND:
            traffic.arrivals = [time - first for time in arrivals.values]
            if arrivals.kind != NUMBER:
                traffic.start = first, str(arrivals.kind)
            elif first > 0:
                traffic.start = first, dates.ZONED
        if arrivals.is_finer_unix_time:
            unit = format_duration(arrivals.unit).lstrip("1")
            traffic.notes.append(f"{name} is read as Unix time in {unit}")
        elif arrivals.column.unit is None and arrivals.kind == NUMBER and not arrivals.has_units:
            traffic.notes.append(f"{name} has fractions, so it is read as seconds")
        elif doubts.may_be_finer_than_seconds(arrivals):
            traffic.guess(
                f"{name} has only whole numbers and no unit, and is read as seconds; "
                "for milliseconds, name the column time_ms"
            )

    def _finish_deadlines(self, deadlines: Times) -> None:
        traffic, name = self._traffic, deadlines.column.name
        deadlines.finish()
        if self._absolute:
            self._make_relative(deadlines)
        elif self._absolute is None:
            doubts.check_relative_deadlines(self._arrivals, deadlines, self._warn)
        traffic.deadlines, traffic.timed_deadlines = deadlines.values, deadlines.unit is not None
        traffic.deadlines_are_ends = traffic.timed_deadlines and bool(self._absolute)
        if traffic.timed_deadlines:
            return
        if self._arrivals.unit is not None and not deadlines.column.names_unit:
            traffic.guess(
                f"{name} is read as a number of slots, though the arrivals are times; "
                "for milliseconds, name the column deadline_ms"
            )
        if late := deadlines.values.count(0):
            self._warn(
                f"{late:,} rows have deadline 0, the first on line "
                f"{self._arrivals.line_of(deadlines.values.index(0))}, "
                "and are dropped as late. A deadline counts the slot of arrival, so 1 means "
                '"this slot or never"; if you count from 0, add 1 to each'
            )

    def _make_relative(self, ends: Times) -> None:
        arrivals = self._arrivals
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
        if (arrivals.kind or NUMBER) != (ends.kind or NUMBER):
            raise InputError(f"{ends.column.name} is {ends.kind}, and the arrival is not")
        ends.values = spans = list(map(sub, ends.values, arrivals.values))
        if (least := min(spans)) < 0:
            raise InputError(
                f"line {self._arrivals.line_of(spans.index(least))}: "
                f"{ends.column.name} is before the arrival"
            )
        if ends.unit is None and (most := max(spans)) > MAX_DEADLINE:
            line = arrivals.line_of(spans.index(most))
            raise InputError(f"line {line}: the deadline is over {MAX_DEADLINE:g}")

    def _refuse_midnight(self) -> None:
        if self._arrivals.kind == dates.TIME_OF_DAY:
            for row, (before, after) in enumerate(pairwise(self._arrivals.values), 1):
                if before - after > 12 * 3600 * SECOND:
                    line = self._arrivals.line_of(row)
                    raise InputError(f"line {line}: the time passes midnight; give dates too")
