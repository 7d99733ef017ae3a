"""A frame's headers, for each of tcpdump.org's link types that switchd reads."""

from collections.abc import Callable

from dpkt import pcap

from switchd.traffic.classes.headers import (
    SNAP,
    Headers,
    ethernet_at,
    ip_at,
    number_at,
    ppp_at,
    typed_at,
)

# Labels for Wi-Fi frames that carry no packet, and for those whose packet cannot be seen.
WIFI_NO_PACKET, WIFI_ENCRYPTED = "802.11", "802.11 encrypted"

Reader = Callable[[bytes], Headers]


def _little(data: bytes, at: int, width: int) -> int:
    return int.from_bytes(data[at : at + width], "little")


def _typed(type_at: int, payload_at: int) -> Reader:
    return lambda data: typed_at(data, number_at(data, type_at), payload_at)


def _bare(payload_at: int) -> Reader:
    return lambda data: ip_at(data, payload_at)


def _wifi(data: bytes, start: int = 0) -> Headers:
    if len(data) < start + 24 or data[start] & 0x0F != 0x08:  # Version 0, and a data frame.
        return Headers(label=WIFI_NO_PACKET)
    subtype, flags = data[start] >> 4, data[start + 1]
    at = start + (30 if flags & 3 == 3 else 24)  # A fourth address, between access points.
    priority, is_aggregate = None, False
    if subtype & 8 and at < len(data):
        priority, is_aggregate = data[at] & 7, bool(data[at] & 0x80)
        at += 6 if flags & 0x80 else 2
    if subtype & 4:  # A null frame, whose priority stands for no traffic.
        return Headers(label=WIFI_NO_PACKET)
    if flags & 0x40:
        return Headers(wifi_priority=priority, label=WIFI_ENCRYPTED)
    # Some drivers pad the header to four bytes, and a mesh adds a header of its own.
    for padding in (0, -(at - start) % 4):
        for mesh in (0, 6, 12, 18):
            if data.startswith(SNAP, body := at + padding + 14 * is_aggregate + mesh):
                headers = typed_at(data, number_at(data, body + 6), body + 8)
                return headers._replace(wifi_priority=priority)
    return Headers(wifi_priority=priority)


def _prism_or_avs(data: bytes) -> Headers:
    is_avs = data.startswith(b"\x80\x21\x10")
    return _wifi(data, int.from_bytes(data[4:8]) if is_avs else 144)


def _wrapped(length_at: int, length_width: int, type_at: int) -> Reader:
    """Return a reader for a header that gives its own length, and the link type inside."""

    def read(data: bytes) -> Headers:
        inner = _PLAIN.get(_little(data, type_at, 4))
        return inner(data[_little(data, length_at, length_width) :]) if inner else Headers()

    return read


def _netfilter_log(data: bytes) -> Headers:
    """Find the packet, attribute 9, in an NFLOG frame. It is taken to be little-endian."""
    at = 4
    while (length := _little(data, at, 2)) >= 4:
        if _little(data, at + 2, 2) == 9:
            return ip_at(data, at + 4)
        at += length + -length % 4
    return Headers()


_PLAIN: dict[int, Reader] = {
    1: ethernet_at,
    113: _typed(14, 16),  # Linux cooked
    276: _typed(0, 20),  # Linux cooked, version 2
    104: _typed(2, 4),  # Cisco HDLC
    **dict.fromkeys((0, 108), _bare(4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), _bare(0)),  # Raw IP
    **dict.fromkeys((9, 50), ppp_at),
    105: _wifi,
    127: lambda data: _wifi(data, _little(data, 2, 2)),  # Radiotap
    **dict.fromkeys((119, 163), _prism_or_avs),
    239: _netfilter_log,
}
READERS = _PLAIN | {192: _wrapped(2, 2, 4), 258: _wrapped(0, 4, 8)}  # PPI, and Apple's PKTAP.


def link_type_name(number: int) -> str:
    names = [
        name[4:]
        for name, value in vars(pcap).items()
        if name.startswith("DLT_") and value == number
    ]
    return f"{number} ({names[0]})" if names else str(number)
