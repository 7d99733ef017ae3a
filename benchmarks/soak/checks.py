"""What every soak checks."""

from statistics import median

from tests.servers import clock_reading, slots_between


def check_clock(daemon, first):
    """Returns the status."""
    low, high = slots_between(first, last := clock_reading(daemon))
    assert low <= last.status["slot"] - first.status["slot"] <= high, "the clock is off"
    return last.status


def flatness(sizes):
    if len(sizes) < 9:
        return {"memory": "too short a run to judge"}
    third = len(sizes) // 3
    early, late = median(sizes[:third]), median(sizes[-third:])
    assert late < 1.1 * early, f"memory grew from {early:.0f} to {late:.0f} MiB"
    return {
        "memory": f"{early:.1f} MiB in the first third, {late:.1f} in the "
        f"last, {max(sizes):.1f} at most"
    }
