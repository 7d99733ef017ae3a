"""A packet's headers, from the columns of a table that give them."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import repeat
from typing import Any

from switchd.core.errors import InputError
from switchd.traffic.classes import Headers, rtp
from switchd.traffic.classes.applications import protocol_of
from switchd.traffic.classes.headers import TCP, UDP, packed_address
from switchd.traffic.classes.sorter import Sorter
from switchd.traffic.tables.columns import convert
from switchd.traffic.tables.header import Layout
from switchd.traffic.tables.names import Column, plain
from switchd.traffic.tables.rows import Batch

_CODE_POINTS = {
    **dict.fromkeys(("default", "be", "df", "besteffort"), 0),
    **dict.fromkeys(("le", "lowereffort"), 1),
    **dict.fromkeys(("ef", "efphb", "expeditedforwarding"), 46),
    **dict.fromkeys(("va", "voiceadmit"), 44),
    **{f"{stem}{n}": 8 * n for stem in ("cs", "classselector") for n in range(8)},
    **{
        f"{stem}{kind}{drop}": 8 * kind + 2 * drop
        for stem in ("af", "assuredforwarding")
        for kind in (1, 2, 3, 4)
        for drop in (1, 2, 3)
    },
}
# How Wireshark's names for the priorities of IEEE 802.1Q begin.
_PRIORITIES = ("best", "background", "excellent", "critical", "video", "voice", "inter", "network")

_PORT = r"(?:[\w-]+ ?\()?(\d{1,5})\)?"
_PORTS_IN_SUMMARY = re.compile(rf"(?:\[[^\]]*\] )*{_PORT}\s+[^\w\s]\S*\s+{_PORT}\s+(?:\[|Len=)")
_RTP_IN_SUMMARY = re.compile(
    r"PT=([^,]{0,80}), +SSRC=0x([0-9A-Fa-f]{1,8}), +Seq=(\d{1,5}), +Time=(\d{1,10})"
)
_VIDEO = re.compile(r"(?i)h\.?26\d|vp[89]|av1|jpeg|video|transport|mp4v")
_AUDIO = re.compile(r"(?i)g\.?7\d\d|pcm|gsm|opus|amr|speex|ilbc|audio|noise|event")
_USUAL_HEADERS = 42  # Bytes of Ethernet, IPv4 and UDP.

Values = tuple[Any, ...]  # A cell has several in a tunnel, the outermost first.


def sort_rows(batch: Batch, layout: Layout, sizes: Sequence[int | None], sorter: Sorter) -> None:
    def values(role: str, read: Callable[[str], Values]) -> Sequence[Values]:
        """Read each row's values from the first of the role's columns that is not empty."""
        merged: Sequence[Values] = [()] * len(batch.lines)
        for column in _columns(layout, role, sorter.classifier.inner):
            own = convert(batch, column, lambda cell: read(cell.strip()) if cell.strip() else ())
            merged = [first or second for first, second in zip(merged, own, strict=True)]
        return merged

    def texts(role: str) -> Sequence[str]:
        return batch.columns[layout.found[role].index] if role in layout.found else blank

    blank = [""] * len(batch.lines)
    rows = zip(
        values("dscp", _each(_code_point)),
        values("tos", _each(lambda text: _whole(text, 255) >> 2)),
        values("vlan_priority", _priorities),
        values("wifi_priority", _each(lambda text: _whole(text, 15) & 7)),
        _protocols(batch, layout, sorter.classifier.inner),
        values("source", _each(packed_address)),
        values("destination", _each(packed_address)),
        values("source_port", _each(_port)),
        values("destination_port", _each(_port)),
        values("port", _each(_port)),
        texts("info"),
        texts("udp_payload"),
        sizes or repeat(None),
        strict=False,
    )
    for dscp, tos, vlan, wifi, protocols, src, dst, sport, dport, ports, info, data, size in rows:
        protocol, label = protocols
        is_inner = sorter.classifier.inner or "erspan" in (label or "").lower()
        at = -1 if is_inner else 0
        if len(dscp) > 1 or len(tos) > 1 or len(src) > 1:
            sorter.classifier.opened += is_inner
            sorter.unopened += not is_inner
        if not (sport or dport):
            if not ports and (found := _PORTS_IN_SUMMARY.match(info)):
                ports = tuple(min(int(port), 65535) for port in found.groups())
            sport, dport = ports[::2], ports[1::2]
        payload = _payload(data, info) if data or "SSRC" in info else b""
        marks = [each[at] if each else None for each in (dscp or tos, vlan, wifi)]
        ends = [each[at] if each else None for each in (src, dst, sport, dport)]
        length = len(payload) if data else max((size or 0) - _USUAL_HEADERS, 0)
        sorter.add(Headers._make((*marks, protocol, *ends, label, payload, length, None, False)))


def _columns(layout: Layout, role: str, inner: bool) -> list[Column]:
    """Return a role's columns, the preferred first. Of UDP and TCP ports, TCP's are inner."""
    return sorted(layout.every.get(role, []), key=lambda c: c.name.startswith("tcp") != inner)


def _protocols(
    batch: Batch, layout: Layout, inner: bool
) -> Iterator[tuple[int | None, str | None]]:
    """Yield each row's IP protocol number, and the table's own name for its protocol."""
    named = [batch.columns[column.index] for column in layout.every.get("protocol", [])]
    for role in ("source_port", "destination_port", "port"):
        for column in _columns(layout, role, inner):
            if number := {"udp": UDP, "tcp": TCP}.get(column.name[:3]):
                named.append([cell.strip() and str(number) for cell in batch.columns[column.index]])
    return map(_protocol, repeat(inner), *named) if named else repeat((None, None))


@lru_cache(4096)
def _protocol(inner: bool, *cells: str) -> tuple[int | None, str | None]:
    texts = [text for cell in cells if (text := cell.strip()[:200])]
    lists = [text.split(",") for text in texts if re.fullmatch("[0-9]{1,3}(,[0-9]{1,3})*", text)]
    numbers = [int(each[-1 if inner else 0]) for each in lists]
    label = "/".join(text for text in texts if not re.fullmatch("[,0-9]*", text)) or None
    if numbers and numbers[0] < 256:
        return numbers[0], label
    return (protocol_of(label) if label else None), label


def _each(read: Callable[[str], Any]) -> Callable[[str], Values]:
    return lambda cell: tuple(read(part.strip()) for part in cell.split(",") if part.strip())


def _whole(text: str, most: int) -> int:
    found = re.fullmatch(r"(?:.*\()?(?:0[xX]([0-9a-fA-F]{1,8})|([0-9]{1,8})(?:\.0+)?)\)?", text)
    if not found or (value := int(found[1], 16) if found[1] else int(found[2])) > most:
        raise InputError(f"is not a whole number from 0 to {most}")
    return value


def _port(text: str) -> int | None:
    """Parse a port. None for a service's name, or for a log's sign that there is none."""
    with suppress(InputError):
        return _whole(text, 65535)
    return None


def _code_point(text: str) -> int:
    return _CODE_POINTS[plain(text)] if plain(text) in _CODE_POINTS else _whole(text, 63)


def _priorities(cell: str) -> Values:
    named = [number for number, name in enumerate(_PRIORITIES) if cell.lower().startswith(name)]
    return tuple(named) or _each(lambda text: _whole(text, 7))(cell)


def _payload(digits: str, summary: str) -> bytes:
    """Return a payload from tshark's hex, or else an RTP header from Wireshark's summary."""
    with suppress(ValueError):
        if digits:
            return bytes.fromhex(digits.partition(",")[0].replace(":", ""))
    if not (found := _RTP_IN_SUMMARY.search(summary)):
        return b""
    kind = 34 if _VIDEO.search(found[1]) else 0 if _AUDIO.search(found[1]) else 96
    source = int(found[2], 16).to_bytes(4)
    return rtp.HEADER.pack(0x80, kind, int(found[3]) % 2**16, int(found[4]) % 2**32, source)
