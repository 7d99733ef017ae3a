"""An aiomqtt publisher at QoS 1: PORT COUNT VERSION. It prints wall and CPU seconds."""

import asyncio
import sys
import time

import aiomqtt

AT_ONCE = 20  # As many as paho keeps in flight by default.
PAYLOAD = b"x" * 120  # About the size of a packet on `out`.


async def main(port, count, version):
    async def publish():
        for _ in range(count // AT_ONCE):
            await client.publish("switchd/port0/out", PAYLOAD, qos=1)

    protocol = aiomqtt.ProtocolVersion.V5 if version == "5" else aiomqtt.ProtocolVersion.V311
    async with aiomqtt.Client("127.0.0.1", port, protocol=protocol) as client:
        client.pending_calls_threshold = AT_ONCE
        start, used = time.perf_counter(), time.process_time()
        await asyncio.gather(*(publish() for _ in range(AT_ONCE)))
        print(time.perf_counter() - start, time.process_time() - used)


asyncio.run(main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]))
