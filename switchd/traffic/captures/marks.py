"""A frame's priority marks: the DSCP of its outermost IP header, and its outermost VLAN priority.

Only headers are walked, so a frame cut short by the snapshot length still gives its marks.
"""

from collections.abc import Callable

from dpkt import ethernet, pcap

Marks = tuple[int | None, int | None]

_IP = (ethernet.ETH_TYPE_IP, ethernet.ETH_TYPE_IP6)
_VLAN = (ethernet.ETH_TYPE_8021Q, ethernet.ETH_TYPE_8021AD, 0x9100, 0x9200)
_MPLS = (ethernet.ETH_TYPE_MPLS, ethernet.ETH_TYPE_MPLS_MCAST)
_SNAP = b"\xaa\xaa\x03\x00\x00\x00"
_PPP_PROTOCOLS = {0x21: _IP[0], 0x57: _IP[1], 0x281: _MPLS[0]}


def _number(data: bytes, at: int) -> int:
    return int.from_bytes(data[at : at + 2])


def _dscp(data: bytes, at: int) -> int | None:
    if len(data) < at + 2:
        return None
    start = _number(data, at)
    return {4: start >> 2 & 63, 6: start >> 6 & 63}.get(start >> 12)


def _after_type(data: bytes, kind: int, at: int) -> Marks:
    """`kind` is the EtherType of what begins at `at`."""
    priority = None
    while at < len(data) and kind not in _IP:
        if kind in _VLAN:
            priority = data[at] >> 5 if priority is None else priority
            kind, at = _number(data, at + 2), at + 4
        elif kind in _MPLS:
            is_last, at = _number(data, at + 1) & 1, at + 4
            if (
                is_last and data[at : at + 2] == b"\0\0"
            ):  # A pseudowire: a control word, then Ethernet.
                kind, at = _number(data, at + 16), at + 18
            elif is_last:
                kind = _IP[0]  # Nothing says so; the version field will.
        elif kind == ethernet.ETH_TYPE_PPPoE:
            kind, at = _PPP_PROTOCOLS.get(_number(data, at + 6), 0), at + 8
        elif kind <= 1500 and data[at : at + 6] == _SNAP:
            kind, at = _number(data, at + 6), at + 8
        else:
            return None, priority
    return _dscp(data, at), priority


def _typed(type_at: int, payload_at: int) -> Callable[[bytes], Marks]:
    return lambda data: _after_type(data, _number(data, type_at), payload_at)


def _bare(payload_at: int) -> Callable[[bytes], Marks]:
    return lambda data: (_dscp(data, payload_at), None)


def _ppp(data: bytes) -> Marks:
    at = 2 if data.startswith(b"\xff\x03") else 0
    return _after_type(data, _PPP_PROTOCOLS.get(_number(data, at), 0), at + 2)


# By the link types of tcpdump.org.
READERS: dict[int, Callable[[bytes], Marks]] = {
    1: _typed(12, 14),  # Ethernet
    113: _typed(14, 16),  # Linux cooked
    276: _typed(0, 20),  # Linux cooked, version 2
    104: _typed(2, 4),  # Cisco HDLC
    **dict.fromkeys((0, 108), _bare(4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), _bare(0)),  # Raw IP
    **dict.fromkeys((9, 50), _ppp),
}


def link_type_name(number: int) -> str:
    names = [
        name[4:]
        for name, value in vars(pcap).items()
        if name.startswith("DLT_") and value == number
    ]
    return f"{number} ({names[0]})" if names else str(number)
