"""ns.py's static-priority server, with three classes at load 1.5: PACKETS."""

import sys
from functools import partial
from random import Random

import simpy
from ns.packet.dist_generator import DistPacketGenerator
from ns.packet.sink import PacketSink
from ns.scheduler.sp import SPServer

slots = int(sys.argv[1]) / 1.5
env = simpy.Environment()
server = SPServer(env, rate=8000, priorities=[1, 2, 3])
server.out = PacketSink(env, rec_arrivals=False, rec_waits=False)
sources = []
for flow in range(3):
    gap = partial(Random(flow).expovariate, 0.5)
    sources.append(DistPacketGenerator(env, str(flow), gap, lambda: 1000, flow_id=flow))
    sources[-1].out = server
env.run(until=slots)
print(sum(source.packets_sent for source in sources))
