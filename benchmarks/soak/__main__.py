"""Starts the runs side by side, each in a process, and exits with 1 if any fails."""

import argparse
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, as_completed

from benchmarks.soak.byte_link import ByteLinkRun
from benchmarks.soak.driver import soak
from benchmarks.soak.gateway import GatewayRun
from benchmarks.soak.slot_link import SlotLinkRun
from switchd.version import is_compiled

# Each with its percentage of the packets. A gateway's cost far more than the others'.
RUNS = {"slot_link": (SlotLinkRun, 60), "byte_link": (ByteLinkRun, 36), "gateway": (GatewayRun, 4)}


def result_of(name, packets):
    """Return None if the run fails, and print why."""
    kind, percent = RUNS[name]
    try:
        return soak(kind, packets * percent // 100)
    except BaseException:  # A missing program raises pytest's skip, which is no Exception.
        print(f"{name} FAILED\n{traceback.format_exc()}", flush=True)
        return None


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak")
    shares = ", ".join(f"{name} ({percent}%%)" for name, (_, percent) in RUNS.items())
    parser.add_argument("runs", nargs="*", metavar="RUN", help=f"any of {shares}; by default all")
    parser.add_argument("--packets", type=int, default=10**7, help="each run takes its share")
    options = parser.parse_args()
    if unknown := set(options.runs) - RUNS.keys():
        parser.error(f"there is no run {min(unknown)}; choose from {', '.join(RUNS)}")

    names, start, packets, failed = set(options.runs or RUNS), time.monotonic(), 0, []
    with ProcessPoolExecutor(len(names)) as pool:
        runs = {pool.submit(result_of, name, options.packets): name for name in names}
        for run in as_completed(runs):
            if (result := run.result()) is None:
                failed.append(runs[run])
                continue
            packets += result["packets"]
            print(f"{runs[run]} passed after {time.monotonic() - start:.0f} s")
            print(*(f"  {key}: {shown(value)}" for key, value in result.items()), sep="\n")
            sys.stdout.flush()
    if failed:
        sys.exit(f"FAILED: {', '.join(failed)}")
    build = "compiled" if is_compiled() else "plain"
    print(f"{packets:,} packets on the {build} build, and every count matched")


def shown(value):
    if isinstance(value, dict):
        return ", ".join(f"{count:,} {name}" for name, count in value.items())
    return f"{value:,}" if isinstance(value, int) else value


if __name__ == "__main__":
    main()
