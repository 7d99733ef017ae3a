"""UDP sockets that read and set a datagram's marks, and reply from the address that was used."""

import socket
import sys
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any, NamedTuple

from switchd.core.errors import InputError, quote
from switchd.daemon.transports.ip.base import LARGEST_PACKET
from switchd.protocol.broker import bracketed

Address = tuple[Any, ...]  # As a socket gives it: the host, the port, and for IPv6 two more.
Ancillary = tuple[int, int, bytes]

HAS_MARKS = hasattr(socket.socket, "recvmsg")  # Not on Windows.
BUFFER_BYTES = 2 * 2**20  # To ride out a burst or a stall. The system may grant less.

_ANCILLARY_BYTES = 160
_BUFFER = memoryview(bytearray(LARGEST_PACKET))  # Quicker than allocating that much for each read.
_BUFFERS = [_BUFFER]
_IP, _IPV6 = socket.IPPROTO_IP, getattr(socket, "IPPROTO_IPV6", 41)
# Python 3.11 lacks these names.
_IP_PKTINFO = {"linux": 8, "darwin": 26}.get(sys.platform)
_SO_MEMINFO, _MEMINFO_DROPS = 55, slice(32, 36)

_IP_RECVTOS = getattr(socket, "IP_RECVTOS", None)
_IPV6_TCLASS = getattr(socket, "IPV6_TCLASS", None)
_IPV6_PKTINFO = getattr(socket, "IPV6_PKTINFO", None)
_MARKS = {(_IP, socket.IP_TOS), (_IP, _IP_RECVTOS), (_IPV6, _IPV6_TCLASS)}


class Endpoint(NamedTuple):
    family: socket.AddressFamily
    address: Address

    @property
    def ip(self) -> IPv4Address | IPv6Address:
        ip = ip_address(self.address[0].partition("%")[0])
        return (isinstance(ip, IPv6Address) and ip.ipv4_mapped) or ip

    @property
    def port(self) -> int:
        return int(self.address[1])

    def __str__(self) -> str:
        return f"{bracketed(self.address[0])}:{self.port}"


def resolve(host: str, port: int) -> Endpoint:
    """Look up a host. IPv4 is preferred, since UDP cannot try one address and then another."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is not a valid name")
        raise InputError(f"cannot find the host {quote(host)}: {cause}") from None
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return Endpoint(family, address)


def is_local(endpoint: Endpoint) -> bool:
    try:
        with socket.socket(endpoint.family, socket.SOCK_DGRAM) as probe:
            probe.bind((endpoint.address[0], 0, *endpoint.address[2:]))
    except OSError:
        return False
    return True


def set_option(sock: socket.socket, level: int, option: int | None, value: int) -> None:
    """Set an option, if this system has it."""
    if option is not None:
        with suppress(OSError):
            sock.setsockopt(level, option, value)


class MarkedSocket:
    """A UDP socket that reads and sets marks. A mark is the DSCP and the two ECN bits."""

    def __init__(self, family: socket.AddressFamily) -> None:
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        self.mark = 0
        self._is_ipv6 = family == socket.AF_INET6
        for buffer in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            set_option(self.socket, socket.SOL_SOCKET, buffer, BUFFER_BYTES)
        # An IPv6 socket carries IPv4 too, under the IPv4 options.
        set_option(self.socket, _IP, _IP_RECVTOS, 1)
        if self._is_ipv6:
            set_option(self.socket, _IPV6, socket.IPV6_V6ONLY, 0)
            set_option(self.socket, _IPV6, getattr(socket, "IPV6_RECVTCLASS", None), 1)

    def report_destinations(self) -> None:
        """Have the kernel say which local address each datagram was sent to."""
        set_option(self.socket, _IP, _IP_PKTINFO, 1)
        if self._is_ipv6:
            set_option(self.socket, _IPV6, getattr(socket, "IPV6_RECVPKTINFO", None), 1)

    def receive(self) -> tuple[bytes, list[Ancillary], Address]:
        if HAS_MARKS:
            size, ancillary, _, sender = self.socket.recvmsg_into(_BUFFERS, _ANCILLARY_BYTES)
            return _BUFFER[:size].tobytes(), ancillary, sender
        data, sender = self.socket.recvfrom(LARGEST_PACKET)
        return data, [], sender

    def set_mark(self, mark: int) -> None:
        self.mark = mark
        set_option(self.socket, _IP, socket.IP_TOS, mark)
        if self._is_ipv6:
            set_option(self.socket, _IPV6, _IPV6_TCLASS, mark)

    def kernel_drops(self) -> int | None:
        """Count the datagrams that the kernel has dropped, or return None if it cannot say."""
        if sys.platform == "linux":  # SO_RXQ_OVFL would give the count only with a later datagram.
            with suppress(OSError):
                info = self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.stop)
                return int.from_bytes(info[_MEMINFO_DROPS], sys.byteorder)
        return None


def mark_in(ancillary: tuple[Ancillary, ...] | list[Ancillary]) -> int:
    for level, kind, data in ancillary:
        if (level, kind) in _MARKS:
            return int.from_bytes(data, sys.byteorder)
    return 0


def reply_source(ancillary: tuple[Ancillary, ...]) -> tuple[Ancillary, ...]:
    """Build the ancillary data that sends a reply from the address that a datagram came to."""
    found: dict[tuple[int, int | None], bytes] = {entry[:2]: entry[2] for entry in ancillary}
    if _IP_PKTINFO and (info := found.get((_IP, _IP_PKTINFO))):
        # Linux gives a local address even for a broadcast. The route picks the interface.
        local = info[4:8] if any(info[4:8]) else info[8:12]
        return ((_IP, _IP_PKTINFO, bytes(4) + local + bytes(4)),)
    if _IPV6_PKTINFO and (info := found.get((_IPV6, _IPV6_PKTINFO))):
        asked = IPv6Address(info[:16])
        if not asked.is_multicast:
            return ((_IPV6, _IPV6_PKTINFO, info if asked.is_link_local else info[:16] + bytes(4)),)
    return ()
