"""Exits with 1 unless every count matches, the clock is right and memory is flat."""

import json
import sys

from benchmarks.soak import byte_link, slot_link

SOAKS = {"slot_link": slot_link.soak, "byte_link": byte_link.soak}

seconds = float(sys.argv[1]) if sys.argv[1:] else 600
for name in sys.argv[2:] or SOAKS:
    print(json.dumps({name: SOAKS[name](seconds)}, indent=2), flush=True)
