"""The frames of a pcap or pcapng file.

dpkt gives the layouts. Its own readers are not used, since they turn times into doubles, and apply
the first interface's link type and clock to every interface.
"""

import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import dpkt
from dpkt import pcap, pcapng

from switchd.core.errors import InputError
from switchd.core.timetable import SECOND

MAX_RECORD_BYTES = 2**24

Read = Callable[[int], bytes]
Frame = tuple[int, int, bytes, int]  # Nanoseconds, link type, data, length on the wire.


class CutOff(Exception):
    """The file ends in the middle of a record."""


def frames(start: bytes, read: Read) -> Iterator[Frame]:
    try:
        yield from (_pcapng if start[0] == 0x0A else _pcap)(read)
    except (dpkt.Error, struct.error, ValueError, IndexError) as error:
        reason = error if isinstance(error, InputError) else "a block does not parse"
        raise InputError(f"the capture is damaged: {reason}") from None


def _exactly(read: Read, size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD_BYTES:
        raise InputError(f"a record claims {size:,} bytes")
    if len(data := read(size)) < size:
        raise CutOff
    return data


def _headers(read: Read, size: int) -> Iterator[bytes]:
    while data := read(size):
        if len(data) < size:
            raise CutOff
        yield data


def _pcap(read: Read) -> Iterator[Frame]:
    data = _exactly(read, pcap.FileHdr.__hdr_len__)
    magic = pcap.FileHdr(data).magic
    header = (pcap.FileHdr if data[0] == 0xA1 else pcap.LEFileHdr)(data)
    tick = 1 if magic in (pcap.TCPDUMP_MAGIC_NANO, pcap.PMUDPCT_MAGIC_NANO) else 1000
    link_type = header.linktype & 0xFFFF  # The upper bits tell of frame check sequences.
    layout = struct.Struct(pcap.MAGIC_TO_PKT_HDR[magic].__hdr_fmt__)
    for record in _headers(read, layout.size):
        seconds, ticks, length, on_wire, *_ = layout.unpack(record)
        yield seconds * SECOND + ticks * tick, link_type, _exactly(read, length), on_wire


class _Interface(NamedTuple):
    link_type: int
    ticks_per_second: int
    offset: int


def _pcapng(read: Read) -> Iterator[Frame]:
    order, time = "<", 0
    interfaces: list[_Interface] = []
    for head in _headers(read, 12):
        if head.startswith(b"\n\r\r\n"):  # A new section, with its own byte order and interfaces.
            order, interfaces = ">" if head[8] == 0x1A else "<", []
        kind, length = struct.unpack_from(order + "II", head)
        block = head + _exactly(read, length - len(head))
        if block[-4:] != block[4:8]:
            raise InputError("a block's two lengths differ")
        if kind == pcapng.PCAPNG_BT_IDB:
            interfaces.append(_interface(_layout("InterfaceDescriptionBlock", order)(block), order))
        elif kind in (pcapng.PCAPNG_BT_EPB, pcapng.PCAPNG_BT_PB):
            packet = _layout(
                "EnhancedPacketBlock" if kind == pcapng.PCAPNG_BT_EPB else "PacketBlock", order
            )()
            packet.unpack_hdr(block)
            link_type, ticks_per_second, offset = interfaces[packet.iface_id]
            time = (packet.ts_high << 32 | packet.ts_low) * SECOND // ticks_per_second + offset
            yield time, link_type, block[28 : 28 + packet.caplen], packet.pkt_len
        elif kind == pcapng.PCAPNG_BT_SPB:  # It has no time of its own.
            yield (
                time,
                interfaces[0].link_type,
                block[12:-4],
                struct.unpack_from(order + "I", block, 8)[0],
            )


def _layout(name: str, order: str) -> Any:
    return getattr(pcapng, name + "LE" * (order == "<"))


def _interface(block: Any, order: str) -> _Interface:
    options = {option.code: option.data for option in block.opts}
    resolution = options.get(pcapng.PCAPNG_OPT_IF_TSRESOL, b"\x06")[0]
    (offset,) = struct.unpack(order + "q", options.get(pcapng.PCAPNG_OPT_IF_TSOFFSET, bytes(8)))
    ticks = (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)
    return _Interface(block.linktype, ticks, offset * SECOND)
