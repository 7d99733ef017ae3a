"""Forwarders that queue and count nothing: `udp PORT TARGET_PORT LOOP` or `tun FD FD LOOP`."""

import asyncio
import os
import sys


class Forward(asyncio.DatagramProtocol):
    def __init__(self, out):
        self.out = out

    def datagram_received(self, data, address):
        self.out.sendto(data)


def copy(source, target):
    try:
        for _ in range(64):
            os.write(target, os.read(source, 65535))
    except BlockingIOError:
        pass


async def main(kind, near, far):
    loop = asyncio.get_running_loop()
    if kind == "udp":
        connect = loop.create_datagram_endpoint
        out, _ = await connect(asyncio.DatagramProtocol, remote_addr=("127.0.0.1", far))
        await connect(lambda: Forward(out), local_addr=("127.0.0.1", near))
    else:
        loop.add_reader(near, copy, near, far)
    print("ready", flush=True)
    await asyncio.Event().wait()


if sys.argv[4] == "uvloop":
    from uvloop import run
else:
    from asyncio import run
run(main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))
