"""What the runs check in the same way."""

import resource
import time
from statistics import median

import psutil

from switchd.lab.replay import replay
from tests.servers import clock_reading, slots_between

MIB = 2**20
STANDSTILL_SECONDS = 90  # It only ends a hang.
LEAST_SAMPLES = 9
# How much more the last third of a run may have than the first, by unit.
ALLOWED_GROWTH = {"MiB of memory": 8, "MiB on disk": 2, "open files": 5}


def wait_to_reach(read, goal):
    """Return the count once it has reached the goal. Only a standstill is a failure."""
    best, since = read(), time.monotonic()
    while best < goal:
        time.sleep(0.1)
        if (count := read()) > best:
            best, since = count, time.monotonic()
        assert time.monotonic() < since + STANDSTILL_SECONDS, f"stuck at {best:,} of {goal:,}"
    return best


def wait_to_drain(read):
    wait_to_reach(lambda: -read(), 0)


def check_clock(daemon, first):
    """Return the status, if its slot is right by our own clock."""
    low, high = slots_between(first, last := clock_reading(daemon))
    assert low <= last.status["slot"] - first.status["slot"] <= high, "the clock is off"
    return last.status


def limit_files(daemon, size):
    """Make each of the daemon's files end at this size, as on a full disk."""
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, size))


def load_schedulers(daemon, names):
    """Use each once, so that the modules that it imports do not pass for growth later."""
    for name in *names, "mix-r":
        daemon.change(scheduler=name)


def check_replay(recording, status):
    """Return the number of outcomes that were replayed. The status is the port's last."""
    replayed = replay(recording, allow_files=False)
    assert replayed["matches"], replayed["mismatch"]
    if replayed["complete"]:
        assert replayed["transmitted"] == status["transmitted"]
    else:
        assert "File too large" in status["recording"]["error"], status["recording"]
    return replayed["outcomes"]


def sizes_of(name, child):
    process = psutil.Process(child.process.pid)
    return {
        (name, "MiB of memory"): process.memory_info().rss / MIB,
        (name, "open files"): process.num_fds(),
    }


def flatness(samples):
    """Compare the medians of the first and the last third of the samples."""
    if len(samples) < LEAST_SAMPLES:
        return {"growth": "too short a run to judge"}
    third, result, grown = len(samples) // 3, {}, []
    for name, unit in samples[0]:
        sizes = [sample[name, unit] for sample in samples]
        early, late = median(sizes[:third]), median(sizes[-third:])
        key = f"{name}, {unit}"
        result[key] = f"{early:.4g} in the first third, {late:.4g} in the last"
        if late > early + ALLOWED_GROWTH[unit]:
            grown.append(f"{key}: {result[key]}, by way of {[round(size) for size in sizes]}")
    assert not grown, grown
    return result
