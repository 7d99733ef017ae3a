"""Runs any version's `switchd`, and writes a line to a file for each long turn of its event loop.

A line has the turn's start on the monotonic clock, and the CPU seconds of the loop's thread.
"""

import sys
from pathlib import Path
from time import monotonic, thread_time

import uvloop

from switchd.cli.main import main

GAP = 0.001
log = Path(sys.argv.pop(1)).open("w", buffering=1)  # noqa: SIM115


class TimedLoop(uvloop.Loop):
    def __init__(self):
        super().__init__()
        self.start, self.used = monotonic(), thread_time()
        self.call_soon(self.beat)

    def note(self):
        used = thread_time()
        if used - self.used > GAP:
            print(self.start, used - self.used, file=log)
        self.start, self.used = monotonic(), used

    def beat(self):
        self.note()
        self.call_later(GAP, self.beat)

    def close(self):
        self.note()
        super().close()


uvloop.new_event_loop = TimedLoop
main()
