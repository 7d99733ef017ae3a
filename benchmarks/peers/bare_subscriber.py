"""An aiomqtt subscriber that only counts: PORT COUNT VERSION. It prints wall and CPU seconds."""

import asyncio
import sys
import time

import aiomqtt


async def main(port, count, version):
    protocol = aiomqtt.ProtocolVersion.V5 if version == "5" else aiomqtt.ProtocolVersion.V311
    async with aiomqtt.Client("127.0.0.1", port, protocol=protocol) as client:
        await client.subscribe("switchd/port0/in/#", qos=1)
        print("subscribed", flush=True)
        seen = 0
        async for _ in client.messages:
            seen += 1
            if seen == 1:
                start, used = time.perf_counter(), time.process_time()
            elif seen == count:
                print(time.perf_counter() - start, time.process_time() - used)
                return


asyncio.run(main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]))
