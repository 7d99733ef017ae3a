"""Microseconds a packet at load 1.5, and the result, in any release.

The arguments are `SCHEDULER slot|byte SLOTS`, or `bound byte ROWS`.
"""

import sys
from dataclasses import replace
from functools import partial
from random import Random
from time import process_time

from switchd import generate, optimum, simulate
from switchd.traffic.trace import as_trace

spec, link, count = sys.argv[1:]
random = Random(1)
if spec == "bound":  # Ten messages a second, in three classes, each with a deadline of an hour.
    trace = as_trace(
        (100 * n, random.choice([1, 5, 100]), 3_600_000, None, None, random.randint(100, 1400))
        for n in range(int(count))
    )
    work = partial(optimum, bandwidth="40kbit")
else:
    trace, options = generate("poisson", slots=int(count)), {}
    if link == "byte":  # The mean packet lasts one slot.
        trace = replace(trace, sizes=[random.randint(500, 1500) for _ in range(len(trace))])
        options = {"bandwidth": "8Mbit"}

    def work(trace):
        return simulate(trace, spec, **options).gain

    work([])  # The scheduler's imports are not timed.
start = process_time()
result = work(trace)
print((process_time() - start) / len(trace) * 1e6, result)
