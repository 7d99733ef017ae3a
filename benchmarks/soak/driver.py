"""Takes a run through its faults, until it has had its packets.

A run is made with (folder, cleanup, packets, fault_seconds), and has these members.

    traffic     The `Repeating` steps that send and receive.
    faults      Functions that each cause a fault and end it.
    packets()   How many there have been.
    check()     Checks what must hold after any fault.
    sizes()     What must not grow, by name. It is empty while bounded things are still filling.
    finish()    Checks the final counts, once the traffic has ended, and returns them.
    logs()      What its switchd processes have logged.
"""

import tempfile
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path

from benchmarks.soak.checks import flatness, wait_to_reach

MOST_FAULTS = 100
LEAST_PACKETS_FOR_A_FAULT = 300


def soak(kind, packets, fault_seconds=1):
    """However few the packets, each fault comes at least once."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        run = kind(Path(folder), cleanup, packets, fault_seconds)
        try:
            faults, samples = _cause_faults(run, packets)
            counts = run.finish()
            assert "Traceback" not in run.logs()
            return {"packets": run.packets(), "faults": faults, **counts, **flatness(samples)}
        except Exception as error:
            error.add_note(f"The end of the log:\n{run.logs()[-4000:]}")
            raise


def _cause_faults(run, packets):
    def packets_so_far():
        for step in run.traffic:
            step.check()
        return run.packets()

    apart, samples = max(packets // MOST_FAULTS, LEAST_PACKETS_FOR_A_FAULT), []
    with ExitStack() as traffic:
        for step in run.traffic:
            traffic.enter_context(step)
        count = wait_to_reach(packets_so_far, LEAST_PACKETS_FOR_A_FAULT)
        for faults, fault in enumerate(cycle(run.faults), 1):
            try:
                fault()
                count = wait_to_reach(packets_so_far, count + apart)
                run.check()
            except Exception as error:
                error.add_note(f"At fault {faults}, {fault.__name__}, after {count:,} packets.")
                raise
            if sizes := run.sizes():
                samples.append(sizes)
            if faults >= len(run.faults) and count >= packets:
                break
    return faults, samples
