"""What a column's name means, whatever its letter case, spacing or punctuation."""

import re
from functools import lru_cache
from typing import NamedTuple

from switchd.core.link.timetable import SECOND
from switchd.core.text.units import TIME_UNITS

MAIN = ("arrival", "weight", "deadline")
LABELS = ("flow", "id")

# Roles that tell a packet's class. Each may have several columns, as for IPv4 and IPv6.
FOR_CLASSES = {
    "dscp": "dscp ip.dsfield.dscp ipv6.tclass.dscp ip_dscp dscp_value ip_dscp_value "
    "differentiated_services_codepoint",
    "tos": "tos ip.tos ip.dsfield ipv6.tclass differentiated_services_field",
    "vlan_priority": "vlan_priority pcp",
    "wifi_priority": "wifi_priority wlan.qos.priority",
    "protocol": "protocol proto _ws.col.protocol frame.protocols ip.proto ipv6.nxt",
    "source": "source src src_ip source_ip source_address src_addr ip.src ipv6.src _ws.col.source "
    "_ws.col.def_src address",
    "destination": "destination dst dest dst_ip dest_ip destination_ip destination_address "
    "dst_addr ip.dst ipv6.dst _ws.col.destination _ws.col.def_dst",
    "source_port": "source_port src_port sport udp.srcport tcp.srcport",
    "destination_port": "destination_port dst_port dest_port dport udp.dstport tcp.dstport",
    "port": "port udp.port tcp.port",
    "info": "info _ws.col.info",
    "udp_payload": "udp.payload",
}

_USUAL_TIME_UNITS = "s sec secs second seconds ms msec milliseconds us μs ns"
_SIZE_UNITS = {
    1: "b byte bytes octets",
    1000: "kb kbyte kbytes kilobytes",
    1024: "kib",
    10**6: "mb mbyte mbytes megabytes",
    2**20: "mib",
    10**9: "gb",
    0.125: "bit bits",
    125: "kbit kbits",
    125_000: "mbit mbits",
}
SIZE_UNITS = {word: unit for unit, words in _SIZE_UNITS.items() for word in words.split()}


class Column(NamedTuple):
    role: str
    unit: int | None = None  # Of a time, in nanoseconds; None for slots.
    absolute: bool | None = None  # Of a deadline. None if its name leaves that open.
    # Of two columns with one role, the lower rank is used. So a table that has the usual names,
    # which are of rank 0, may use any of the others for something else.
    rank: int = 0
    names_unit: bool = False
    scale: float = 1  # Of a size, in bytes.
    day_first: bool | None = None
    unit_name: str = ""  # In a link's log, as it is written.
    name: str = ""
    index: int = 0  # type: ignore[assignment]


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _known_names() -> dict[str, Column]:
    names = {role: Column(role) for role in ("weight", *LABELS)}

    def add(stems: str, column: Column) -> None:
        for stem in stems.split():
            names.setdefault(plain(stem), column)

    def add_times(stems: str, column: Column) -> None:
        add(stems, column)
        for stem in stems.split():
            add(f"{stem}slot {stem}slots", column._replace(unit=None, names_unit=True))
            for word, unit in TIME_UNITS.items():
                rank = column.rank or int(word not in _USUAL_TIME_UNITS.split())
                named = column._replace(unit=unit, rank=rank, names_unit=True)
                add(stem + word, named)
                add(f"{stem}in{word}", named._replace(rank=rank or 1))

    in_seconds = Column("arrival", SECOND)
    add_times("arrival release", Column("arrival"))
    add_times("time timestamp arrivaltime releasetime datetime", in_seconds)
    add("seconds", in_seconds._replace(names_unit=True))
    add("time_dmy", in_seconds._replace(rank=1, day_first=True))
    add("time_mdy", in_seconds._replace(rank=1, day_first=False))
    add_times("ts tst epoch unixtime", in_seconds._replace(rank=2))
    exported = (
        "frame.time_epoch frame.time_relative frame.time_utc frame.time _ws.col.time "
        "_ws.col.cls_time utc_time absolute_time relative_time epoch_time"
    )
    for rank, name in enumerate(exported.split(), 3):
        add(name, in_seconds._replace(rank=rank))
    add_times("deadline", Column("deadline"))
    add_times("relativedeadline lifespan", Column("deadline", absolute=False))
    add_times("expires absolutedeadline", Column("deadline", absolute=True))

    sizes = (
        "size bytes length",
        "frame.len frame_length frame_size packet_length packet_size pkt_size pkt_len len "
        "message_size msg_size",
        "_ws.col.length _ws.col.packet_length",
        "payload_size payload_bytes payload_len payload_length ip.len",
    )
    for rank, stems in enumerate(sizes):
        add(stems, Column("size", rank=rank))
        for stem in stems.split():
            for word, scale in SIZE_UNITS.items():
                column = Column("size", rank=rank, names_unit=True, scale=scale)
                add(f"{stem}{word} {stem}in{word}", column)
    add("payload", Column("payload"))
    add("payload_hex", Column("payload", scale=0.5))
    for role in ("topic", "qos", "retain", "mid", "properties"):
        add(role, Column(role))
    add("date", Column("date"))
    for role, stems in FOR_CLASSES.items():
        add(stems, Column(role))
    return names


_KNOWN = _known_names()


@lru_cache(4096)
def _meaning(name: str) -> Column | None:
    return _KNOWN.get(plain(name))


def meaning(name: str) -> Column | None:
    return _meaning(name) if len(name) < 200 else _KNOWN.get(plain(name))


def role_of(name: str) -> str | None:
    column = meaning(name)
    return None if column is None else column.role


def names_gaps(name: str) -> bool:
    """Say whether a column seems to hold the time from one packet to the next."""
    return bool(re.search("delta|interarrival|interpacket|^iat|^gap", plain(name)))


def with_unit_of(column: Column, name: str) -> Column:
    """Give a column the unit that ends a name like `Stamp (ms)`, unless it has its own."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold())
    if column.names_unit or len(words) < 2:
        return column
    if column.role == "size" and words[-1] in SIZE_UNITS:
        return column._replace(scale=SIZE_UNITS[words[-1]], names_unit=True)
    if column.role in ("arrival", "deadline") and words[-1] in TIME_UNITS:
        return column._replace(unit=TIME_UNITS[words[-1]], names_unit=True)
    return column
