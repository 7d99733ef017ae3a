"""Passes over a trace's columns, which are compiled."""

from collections.abc import Iterable


def are_whole(values: Iterable[object], most: int) -> bool:
    return all(type(value) is int and 0 <= value <= most for value in values)


def is_sorted(times: Iterable[int]) -> bool:
    latest = 0
    for time in times:
        if time < latest:
            return False
        latest = time
    return True


def is_agreeable(arrivals: Iterable[int], deadlines: Iterable[int]) -> bool:
    """Say whether no packet expires before one that arrived in an earlier slot."""
    slot = floor = latest = 0
    for arrival, deadline in zip(arrivals, deadlines):  # noqa: B905
        if arrival > slot:
            slot, floor = arrival, latest
        if deadline and arrival + deadline < floor:
            return False
        latest = max(latest, arrival + deadline)
    return True


def busy_time(arrivals: Iterable[int], deadlines: Iterable[int]) -> int:
    """Return the time in which any of these packets, in order of arrival, may be waiting."""
    busy = covered = 0
    for arrival, deadline in zip(arrivals, deadlines):  # noqa: B905
        if (end := arrival + deadline) > covered:
            busy, covered = busy + end - max(arrival, covered), end
    return busy
