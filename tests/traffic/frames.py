"""Packets and captures, built byte by byte."""

import struct
import subprocess
from functools import partial
from ipaddress import ip_address

from switchd.traffic.files import Reading
from tests.support import program

START = 1_700_000_000 * 10**9
MACS = bytes([2] * 12)


def ipv4(dscp):
    return struct.pack("!BBHIBBH", 0x45, dscp << 2 | 1, 28, 0, 64, 253, 0) + bytes(range(1, 17))


def ipv6(dscp):
    return struct.pack("!IHBB", 6 << 28 | dscp << 22 | 5, 0, 59, 64) + bytes(32)


def ip(payload, protocol=17, dscp=0, source="192.0.2.1", destination="198.51.100.2", fragment=0):
    """IPv4 or IPv6, as the addresses are."""
    ends = ip_address(source).packed + ip_address(destination).packed
    if len(ends) == 32:
        return (
            struct.pack("!IHBB", 6 << 28 | dscp << 22, len(payload), protocol, 64) + ends + payload
        )
    head = struct.pack(
        "!BBHHHBBH", 0x45, dscp << 2, 20 + len(payload), 7, fragment, 64, protocol, 0
    )
    return head + ends + payload


def udp(payload=bytes(20), source=40000, destination=5004):
    return struct.pack("!4H", source, destination, 8 + len(payload), 0) + payload


def tcp(source=40000, destination=443):
    return struct.pack("!HHIIHHI", source, destination, 1, 1, 0x5010, 1000, 0)


def rtp(kind, sequence, timestamp, size=160, source=0x1234):
    return struct.pack("!BBHII", 0x80, kind, sequence % 2**16, timestamp % 2**32, source) + bytes(
        size
    )


def ethernet(payload, kind=0x0800, *tags):
    return (
        MACS
        + b"".join(struct.pack("!HH", t, p << 13 | 7) for t, p in tags)
        + kind.to_bytes(2)
        + payload
    )


def pcap(frames, link=1, order="<", nano=False):
    data = struct.pack(
        order + "IHHiIII", 0xA1B23C4D if nano else 0xA1B2C3D4, 2, 4, 0, 0, 65535, link
    )
    for time, frame in frames:
        seconds, rest = divmod(START + time, 10**9)
        data += struct.pack(
            order + "IIII", seconds, rest // (1 if nano else 1000), len(frame), len(frame)
        )
        data += frame
    return data


def pcapng_block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    length = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + length + body + length


def pcapng(interfaces, frames, order="<"):
    """Interfaces are (link type, digits of time), and frames (interface, time, data)."""

    block = partial(pcapng_block, order=order)
    data = block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))
    for link, digits in interfaces:
        data += block(1, struct.pack(order + "HHIHHB3xI", link, 0, 65535, 9, 1, digits, 0))
    for interface, time, frame in frames:
        ticks = divmod((START + time) // 10 ** (9 - interfaces[interface][1]), 2**32)
        data += block(
            6, struct.pack(order + "5I", interface, *ticks, len(frame), len(frame)) + frame
        )
    return data


def spaced(*frames):
    return [(n * 1_234_567, frame) for n, frame in enumerate(frames)]


def tshark(path, *arguments):
    command = [program("tshark"), "-n", "-r", path, *arguments]
    return subprocess.check_output(command, encoding="utf-8", stderr=subprocess.DEVNULL)


def fields(*names):
    return ["-T", "fields", *(word for name in names for word in ("-e", name))]


def read_with_remarks(path, **options):
    """The traffic, and all that the user is told of it."""
    warnings = []
    traffic = Reading(**options).traffic(path, warnings.append)
    return traffic, "\n".join([*(f"warning: {text}" for text in warnings), *traffic.notes])
