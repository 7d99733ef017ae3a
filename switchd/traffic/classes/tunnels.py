"""Finding the packet inside a tunnel."""

from collections.abc import Callable

from switchd.traffic.classes.headers import (
    GRE,
    MPLS,
    UDP,
    Headers,
    ethernet_at,
    ip_at,
    number_at,
    ppp_at,
    typed_at,
)

MAX_DEPTH = 8

_ETHERNET, _PPP, _ERSPAN, _ERSPAN_3 = 0x6558, 0x880B, 0x88BE, 0x22EB

Opener = Callable[[bytes], Headers | None]


def _carried(data: bytes, kind: int, at: int) -> Headers:
    return ethernet_at(data, at) if kind == _ETHERNET else typed_at(data, kind, at)


def _gre(data: bytes) -> Headers:
    flags, kind = number_at(data, 0), number_at(data, 2)
    at = 4 + 4 * (flags & 0xB000).bit_count()  # A checksum, a key and a sequence number.
    if kind == _ERSPAN:  # Type I has no sequence number, and no header of its own.
        return ethernet_at(data, at + 8 if flags & 0x1000 else at)
    if kind == _ERSPAN_3:
        last = number_at(data, at + 10)
        return (ip_at if last >> 10 & 31 == 2 else ethernet_at)(data, at + 12 + 8 * (last & 1))
    if kind == _PPP:  # PPTP, which may add an acknowledgement.
        return ppp_at(data, at + 4 * bool(flags & 0x80))
    return _carried(data, kind, at)


def _vxlan(data: bytes) -> Headers | None:
    if not data[0] & 0x08:
        return None
    names_ip = data[0] & 0x04 and data[3] in (1, 2)  # The generic protocol extension.
    return (ip_at if names_ip else ethernet_at)(data, 8)


def _geneve(data: bytes) -> Headers | None:
    return None if data[0] >> 6 else _carried(data, number_at(data, 2), 8 + 4 * (data[0] & 63))


def _gtp(data: bytes) -> Headers | None:
    if data[0] >> 4 != 3 or data[1] != 255:  # Version 1, and a user's packet.
        return None
    at = 12 if data[0] & 7 else 8
    # Each extension gives its length first, and the next one's type last.
    while data[0] & 4 and at < len(data) and data[at - 1] and data[at]:
        at += 4 * data[at]
    return ip_at(data, at)


def _ip(data: bytes) -> Headers:
    return ip_at(data, 0)


def _mpls(data: bytes) -> Headers:
    return typed_at(data, MPLS, 0)


_BY_PROTOCOL: dict[int | None, tuple[str, Opener]] = {
    GRE: ("GRE", _gre),
    **dict.fromkeys((4, 41), ("IP in IP", _ip)),
    137: ("MPLS in IP", _mpls),
}
_BY_PORT: dict[int | None, tuple[str, Opener]] = {
    **dict.fromkeys((4789, 4790, 8472), ("VXLAN", _vxlan)),
    6081: ("Geneve", _geneve),
    2152: ("GTP-U", _gtp),
    4754: ("GRE", _gre),
    6635: ("MPLS in UDP", _mpls),
}


def tunnel_of(headers: Headers) -> tuple[str, Opener] | None:
    """Return the name of a packet's tunnel and a function that opens it, or None."""
    if headers.protocol != UDP:
        return _BY_PROTOCOL.get(headers.protocol)
    is_gtp = headers.source_port == 2152  # The others choose their source port by a hash.
    return _BY_PORT.get(2152 if is_gtp else headers.destination_port)


def innermost(headers: Headers, *, every_kind: bool) -> Headers:
    """Return the headers of the innermost packet, opening all tunnels if `every_kind`.

    ERSPAN is always opened, since it only carries a copy of the frame that was captured.
    """
    for _ in range(MAX_DEPTH):
        data = headers.payload
        is_copy = headers.protocol == GRE and number_at(data, 2) in (_ERSPAN, _ERSPAN_3)
        tunnel = (every_kind or is_copy) and tunnel_of(headers)
        if not tunnel or len(data) < 8 or headers.is_later_fragment:
            break
        inner = tunnel[1](data)
        if inner is None or (inner.dscp, inner.vlan_priority, inner.label) == (None, None, None):
            break
        headers = inner
    return headers
