"""What a packet's headers say, from Ethernet up to the ports.

Nothing here raises, and a frame that the snapshot length cut short gives as much as it holds.
"""

from collections.abc import Hashable
from functools import lru_cache
from ipaddress import IPv6Address, ip_address
from struct import Struct
from typing import NamedTuple

TCP, UDP, GRE = 6, 17, 47
IPV4, IPV6, MPLS = 0x0800, 0x86DD, 0x8847  # EtherTypes.
SNAP = b"\xaa\xaa\x03\x00\x00\x00"

_VLAN = (0x8100, 0x88A8, 0x9100, 0x9200)
_PPPOE = 0x8864
_PPP_PROTOCOLS = {0x21: IPV4, 0x57: IPV6, 0x281: MPLS}
_NOT_IP = {0x0806: "arp", 0x888E: "eapol", 0x88CC: "lldp", 0x88F7: "ptp", 0x8809: "lacp"}
_WITH_PORTS = (TCP, UDP, 33, 132, 136)  # Also DCCP, SCTP and UDP-Lite.
_FRAGMENT, _AUTHENTICATION = 44, 51
_EXTENSIONS = (0, 43, _FRAGMENT, _AUTHENTICATION, 60)
_MOST_EXTENSIONS = 16

_IPV4 = Struct("!BxHHHxB2x4s4s").unpack_from
_IPV6 = Struct("!4xHBx16s16s").unpack_from
_PORTS = Struct("!HH").unpack_from


class Headers(NamedTuple):
    """The fields of a packet's headers. One that it lacks or that cannot be read is None."""

    dscp: int | None = None
    vlan_priority: int | None = None
    wifi_priority: int | None = None
    protocol: int | None = None  # The IP protocol number.
    source: bytes | None = None  # 4 or 16 bytes.
    destination: bytes | None = None
    source_port: int | None = None
    destination_port: int | None = None
    label: str | None = None  # A name for its protocol, such as a table's "RTP".
    # The fields above are alike for all packets of a stream. Those below are not.
    payload: bytes = b""  # What follows the TCP or UDP header, or else the IP headers.
    length: int = 0  # Of the payload as it was sent.
    datagram: int | None = None  # If it is a fragment, the id that it shares with the others.
    is_later_fragment: bool = False

    @property
    def stream(self) -> Hashable:
        """The protocol, addresses and ports; None if it has no address or port.

        No fragment has ports here, not even the first, so that a datagram stays in one stream.
        """
        if self.datagram is not None:
            return *self[3:6], None, None
        return self[3:8] if self.source or self.source_port is not None else None


STREAM_FIELDS = Headers._fields.index("payload")


def number_at(data: bytes, at: int) -> int:
    """Read a 16-bit number in network order, or as much of it as there is."""
    return int.from_bytes(data[at : at + 2])


@lru_cache(4096)
def packed_address(text: str) -> bytes | None:
    """Return an IP address as bytes, or None. A dual-stack `::ffff:192.0.2.1` is IPv4."""
    try:
        address = ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return ((isinstance(address, IPv6Address) and address.ipv4_mapped) or address).packed


def udp_headers(
    source: tuple[str, int], destination: tuple[str, int], payload: bytes, dscp: int | None = None
) -> Headers:
    """Return a datagram's headers, from addresses as a socket gives them."""
    ends = packed_address(source[0]), packed_address(destination[0]), source[1], destination[1]
    return Headers(dscp, None, None, UDP, *ends, None, payload, len(payload))


def ip_headers(packet: bytes) -> Headers:
    """Read the headers of a whole IP packet. A malformed one has none, not even a mark."""
    size, first = len(packet), packet[0] if packet else 0
    if first >> 4 == 4:
        is_sound = 20 <= (first & 15) * 4 <= int.from_bytes(packet[2:4]) <= size
    else:
        is_sound = first >> 4 == 6 and 40 + number_at(packet, 4) <= size
    return ip_at(packet, 0) if is_sound else Headers()


def ip_at(data: bytes, at: int, priority: int | None = None) -> Headers:
    """Read the headers of the IP packet at offset `at`, in a frame with this VLAN priority."""
    size = len(data)
    version = data[at] >> 4 if at + 2 <= size else 0
    datagram, is_later = None, False
    if version == 4:
        dscp = data[at + 1] >> 2
        if at + 20 > size or data[at] & 15 < 5:
            return Headers(dscp, priority)
        first, length, identity, fragment, protocol, source, destination = _IPV4(data, at)
        end, at = at + length if length else size, at + (first & 15) * 4  # 0 under offload.
        if fragment & 0x3FFF:
            datagram, is_later = identity, bool(fragment & 0x1FFF)
    elif version == 6:
        dscp = number_at(data, at) >> 6 & 63
        if at + 40 > size:
            return Headers(dscp, priority)
        length, protocol, source, destination = _IPV6(data, at)
        end, at = at + 40 + length if length else size, at + 40
    else:
        return Headers(None, priority)

    skipped = 0
    while protocol in _EXTENSIONS and not is_later and at + 8 <= size:
        if (skipped := skipped + 1) > _MOST_EXTENSIONS:
            break
        if protocol == _FRAGMENT:
            datagram, is_later = int.from_bytes(data[at + 4 : at + 8]), number_at(data, at + 2) > 7
            length = 8
        else:
            length = (data[at + 1] + 2) * 4 if protocol == _AUTHENTICATION else data[at + 1] * 8 + 8
        protocol, at = data[at], at + length

    source_port = destination_port = None
    if protocol in _WITH_PORTS and not is_later and at + 4 <= size and at + 4 <= end:
        source_port, destination_port = _PORTS(data, at)
        at += (data[at + 12] >> 4) * 4 if protocol == TCP and at + 12 < size else 8
    return Headers(
        dscp, priority, None, protocol, source, destination, source_port, destination_port, None,
        data[at:end], end - at if end > at else 0, datagram, is_later,
    )  # fmt: skip


def typed_at(data: bytes, kind: int, at: int) -> Headers:
    """Read the headers at offset `at`, of EtherType `kind`. The outermost VLAN tag counts."""
    priority = None
    while kind != IPV4 and kind != IPV6 and at < len(data):
        if kind in _VLAN:
            priority = data[at] >> 5 if priority is None else priority
            kind, at = number_at(data, at + 2), at + 4
        elif kind in (MPLS, MPLS + 1):
            is_last, at = number_at(data, at + 1) & 1, at + 4
            if is_last and data[at : at + 2] == b"\0\0":
                # A pseudowire: a control word, then Ethernet.
                kind, at = number_at(data, at + 16), at + 18
            elif is_last:
                kind = IPV4  # Nothing says so; the version field will.
        elif kind == _PPPOE:
            kind, at = _PPP_PROTOCOLS.get(number_at(data, at + 6), 0), at + 8
        elif kind <= 1500 and data[at : at + 6] == SNAP:
            kind, at = number_at(data, at + 6), at + 8
        else:
            return Headers(None, priority, label=_NOT_IP.get(kind))
    return ip_at(data, at, priority)


def ethernet_at(data: bytes, at: int = 0) -> Headers:
    if (kind := data[at + 12 : at + 14]) == b"\x08\x00":  # Most frames, by the shortest way.
        return ip_at(data, at + 14)
    return typed_at(data, int.from_bytes(kind), at + 14)


def ppp_at(data: bytes, at: int = 0) -> Headers:
    if data.startswith(b"\xff\x03", at):  # The address and control fields.
        at += 2
    width = 1 if data[at : at + 1] in (b"\x21", b"\x57") else 2  # The protocol may be compressed.
    return typed_at(data, _PPP_PROTOCOLS.get(int.from_bytes(data[at : at + width]), 0), at + width)
