"""An aiomqtt subscriber that only counts, and prints its messages a second: PORT COUNT."""

import asyncio
import sys
import time

import aiomqtt


async def main(port, count):
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("switchd/port0/in/#", qos=1)
        print("subscribed", flush=True)
        seen = 0
        async for _ in client.messages:
            seen += 1
            if seen == 1:
                start = time.perf_counter()
            elif seen == count:
                print(count / (time.perf_counter() - start))
                return


asyncio.run(main(int(sys.argv[1]), int(sys.argv[2])))
