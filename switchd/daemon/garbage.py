"""When Python's garbage collector runs. Left to itself, it stalls the clock on a full buffer.

Packets are many and in no cycles, so looking at them is wasted. Young objects are therefore looked
at often, while they are few, and all objects only when memory has grown for another reason.
"""

import asyncio
import gc
import sys

from switchd.daemon.engine.player import Player

YOUNG_OBJECTS, NEVER = 5000, 2**30
YOUNG_SECONDS, CHECKS_APART = 0.1, 50
BLOCKS_PER_PACKET = 12  # For each port and the optimum; on the high side.
GROWTH = 1.25


async def collect_garbage(player: Player) -> None:
    gc.freeze()  # The imported modules stay for good.
    gc.set_threshold(YOUNG_OBJECTS, 0, NEVER)
    usual = sys.getallocatedblocks()
    while True:
        for _ in range(CHECKS_APART):
            await asyncio.sleep(YOUNG_SECONDS)
            gc.collect(1)  # The threshold counts growth, and there is none while packets turn over.
            while player.is_mid_slot:  # A heavy slot can make millions of objects a second.
                await asyncio.sleep(0.001)
                gc.collect(1)
        if not player.long_work.locked() and _blocks_beside_packets(player) > GROWTH * usual:
            gc.collect()
            usual = max(usual, _blocks_beside_packets(player))


def _blocks_beside_packets(player: Player) -> int:
    packets = 0
    for run in (engine.run for engine in player.engines):
        packets += sum(port.pending_packets for port in run.ports)
        packets += len(run.delivery.wire) + len(run.shadows.optimum or ())
    return sys.getallocatedblocks() - BLOCKS_PER_PACKET * packets
