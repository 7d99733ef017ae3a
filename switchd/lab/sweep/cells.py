"""The cells that a grid spans. Files are read here, so that workers need not have them."""

from collections.abc import Iterator
from dataclasses import fields, replace
from functools import lru_cache
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import Any

from switchd.core.errors import InputError
from switchd.core.link.bandwidth import Bandwidth
from switchd.core.text.units import format_rate
from switchd.lab.comparison import Setup
from switchd.lab.conditions import Conditions, conditions_for
from switchd.lab.log_timing import fit_log, warn_of_loop
from switchd.lab.sweep.cell import Cell
from switchd.lab.sweep.grid import Grid, TraceFile
from switchd.lab.tcp_limit import warn_of_tcp
from switchd.traffic.files import Reading
from switchd.traffic.generation import USUAL_LOAD, Recipe, recipe_for
from switchd.traffic.link_options import LinkOptions
from switchd.traffic.mahimahi import read_link
from switchd.traffic.sized_workloads import SizedWorkload
from switchd.traffic.source import Warn
from switchd.traffic.timing import Traffic, in_slots, parse_duration
from switchd.traffic.workloads import create_workload

USUAL_SLOTS = 2000

Links = dict[str | None, LinkOptions]  # By the name in the grid; None if it has no bandwidths.


def cells_of(grid: Grid, folder: Path, warn: Warn) -> Iterator[Cell]:
    """Make the grid's cells. Its files are found from `folder`."""
    warn = lru_cache(None)(warn)  # Each doubt is said once, and not for every cell.
    links: Links = {}
    for name in grid.bandwidths:
        options = grid.link_options(name)
        if options.bandwidth_file is not None:
            options = replace(options, bandwidth=folder / name)
        elif any(grid.link_options(other).bandwidth_file for other in grid.bandwidths):
            options = options.with_bandwidth(name)  # The options for a log are for the others.
        links[name] = options.with_file_read(warn)
    links = links or {None: grid.link_options(None)}
    for workload in grid.workloads:
        yield from _of_workload(grid, workload, links, warn)
    for file in grid.traces:
        yield from _of_trace(grid, file, folder, links, warn)
    if not grid.workloads and (grid.slots or grid.duration):
        warn("slots and duration change nothing: they are for workloads")
    if grid.overflow != "drop-lightest" and grid.capacity is None:
        warn("overflow changes nothing without capacity")


def _of_workload(grid: Grid, workload: str, links: Links, warn: Warn) -> Iterator[Cell]:
    """Make a workload's cells. With sizes and no loads, every link gets the same traffic."""
    model = create_workload(workload, USUAL_LOAD)
    own_rate = model.bandwidth if isinstance(model, SizedWorkload) else None
    slot = None if grid.slot is None else parse_duration(grid.slot)
    for load, (name, link) in product(grid.loads or [USUAL_LOAD], links.items()):
        if own_rate and link.bandwidth is None:
            link = replace(link, bandwidth=own_rate)
        conditions = conditions_for(slot, link, warn)
        recipe = Recipe(workload, load, 0, grid.slots or USUAL_SLOTS)
        if conditions.link is not None or grid.duration is not None:
            made_for = replace(link, bandwidth=own_rate) if own_rate and not grid.loads else link
            recipe = recipe_for(
                workload, load, 0, made_for, warn,
                slots=grid.slots, duration=grid.duration, slot=grid.slot, usual_slots=USUAL_SLOTS,
            )  # fmt: skip
        recipe.arrivals()  # A slip shows now, and not on a worker.
        recipe.check_count()
        warn_of_loop(conditions, warn, recipe.slots)
        if conditions.link is not None and conditions.has_loss:
            conditions.check_pieces(sample := recipe.trace(), warn)
            warn_of_tcp(sample, conditions, warn)
        if conditions.link is not None and recipe.bandwidth:
            load *= recipe.bandwidth / _rate_of(conditions.link.bandwidth)
        details = _details(conditions, grid, recipe if recipe.slot else None)
        for seed in grid.seeds:
            setup, traffic = _setup(grid, seed, conditions), replace(recipe, seed=seed)
            yield Cell(workload, load, _link_name(name, conditions), setup, traffic, "", details)


def _of_trace(
    grid: Grid, file: TraceFile, folder: Path, links: Links, warn: Warn
) -> Iterator[Cell]:
    path = folder / file.path
    reading = file.reading(folder, grid.slot, next(iter(links.values())))
    traffic = reading.traffic(path, warn)
    own = reading.trace(traffic, path, warn)
    for remark in traffic.notes:
        warn(f"{file.path}: {remark}")
    if not len(own):
        raise InputError(f"{path} has no packets")
    timetable = None if reading.link is None else read_link(reading.link)
    loads: list[float | None] = [*grid.loads] or [None]
    for wanted, (name, link) in product(loads, links.items()):
        conditions = conditions_for(own.slot, link, warn, traffic, timetable)
        conditions.check_pieces(own, warn)
        warn_of_tcp(own, conditions, warn)
        trace, load = own, own.load
        if wanted is None:
            conditions = fit_log(conditions, own, warn)
        if conditions.link is not None:
            seconds = own.span * conditions.slot_seconds
            load = 8 * conditions.bytes_of(own) / seconds / _rate_of(conditions.link.bandwidth)
        if wanted is not None:
            paced = replace(reading, speed=_speed_for(wanted, load, traffic, reading))
            trace, load = paced.trace(traffic, path, lambda message: None), wanted
            conditions = fit_log(conditions, trace, warn)
        digest = _digest((trace.arrivals, trace.weights, trace.deadlines, trace.flows))
        columns: list[object] = [trace.sizes, trace.streams, trace.in_order, trace.replaces]
        if any(later := [trace.urgent, trace.newest_first, trace.every]):  # Later than journals.
            columns += later
        details = _details(conditions, grid, *columns)
        for seed in grid.seeds:
            setup, link_name = _setup(grid, seed, conditions), _link_name(name, conditions)
            yield Cell(file.name or file.path, load, link_name, setup, trace, digest, details)


def _setup(grid: Grid, seed: int, conditions: Conditions) -> Setup:
    return Setup(seed, 1, grid.capacity, grid.overflow, True, grid.per_flow, False, conditions)


def _rate_of(bandwidth: Bandwidth) -> float:
    if not bandwidth.rate:
        raise InputError("a load is a share of the bandwidth, so that must be above 0")
    return bandwidth.rate


def _link_name(name: str | None, conditions: Conditions) -> str | None:
    if conditions.link is None:
        return None
    return name or conditions.scenario or format_rate(conditions.link.bandwidth.rate)


def _digest(value: object) -> str:
    return sha256(repr(value).encode()).hexdigest()


def _details(conditions: Conditions, grid: Grid, *traffic: object) -> str:
    if conditions == Conditions() and not grid.per_flow and not any(traffic):
        return ""
    links = [conditions.link, *conditions.changes]
    bandwidths = [link.bandwidth.as_json() for link in links if link and link.bandwidth]
    timetable = conditions.timetable and vars(conditions.timetable)
    details = replace(conditions, timetable=None), bandwidths, timetable, grid.per_flow, traffic
    later = _later_fields(conditions)
    if (link := conditions.link) is not None:
        # Journals of 0.2.0 were made with foresight, and do not say so.
        is_blind = not link.foresight and any(b["kind"] != "steady" for b in bandwidths)
        later |= _later_fields(replace(link, foresight=is_blind))
    return _digest((*details, later) if later else details)


def _later_fields(value: Any) -> dict[str, object]:
    """Return the fields that are set, of those that the repr omits for old journals' sake."""
    hidden = {f: getattr(value, f.name) for f in fields(value) if not f.repr}
    return {
        field.name: given for field, given in hidden.items() if given and given != field.default
    }


def _speed_for(load: float, own_load: float, traffic: Traffic, reading: Reading) -> float:
    if reading.link is None:
        return reading.speed * load / own_load
    # A link's capacity is uneven, so search, on the first and the last packet alone.
    link, slot = read_link(reading.link), reading.slot_length()
    ends = [min(traffic.arrivals), max(traffic.arrivals)]
    pair = Traffic(ends, [1, 1], [1, 1], ["", ""], timed_arrivals=traffic.timed_arrivals)
    low, high = (reading.speed * load / own_load * factor for factor in (1e-3, 1e3))
    for _ in range(40):
        speed = (low * high) ** 0.5
        span = in_slots(pair, slot, speed, link, lambda message: None).span
        low, high = (speed, high) if len(traffic.arrivals) < load * span else (low, speed)
    return high
