"""An asyncio loop that sleeps to each millisecond, and prints its p99 lateness: SECONDS."""

import asyncio
import sys
import time


async def main(seconds):
    start, lateness = time.monotonic(), []
    for slot in range(1, seconds * 1000):
        due = start + slot / 1000
        await asyncio.sleep(due - time.monotonic())
        lateness.append(time.monotonic() - due)
    print(sorted(lateness)[int(0.99 * len(lateness))])


asyncio.run(main(int(sys.argv[1])))
