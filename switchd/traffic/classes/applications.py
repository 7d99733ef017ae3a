"""What an unmarked packet is, going by its protocol, its ports and its first bytes."""

import re
from functools import lru_cache
from typing import NamedTuple

from switchd.traffic.classes.headers import TCP, UDP, Headers, number_at

PROTOCOL_NAMES = {number: str(number) for number in range(256)} | {
    **{1: "icmp", 2: "igmp", 4: "ipip", TCP: "tcp", UDP: "udp", 33: "dccp", 46: "rsvp"},
    **{47: "gre", 50: "esp", 58: "icmpv6", 88: "eigrp", 89: "ospf", 103: "pim", 112: "vrrp"},
    **{132: "sctp", 136: "udplite"},
}


class Application(NamedTuple):
    title: str
    flow: str | None  # Of a built-in class. None for best effort.
    transport: int | None = None  # The one that it usually runs on.
    ports: tuple[int, ...] = ()
    names: tuple[str, ...] = ()  # Wireshark's, where they are not the title.


RTP_AUDIO = Application(
    "RTP audio", "voice", UDP, (), ("rtpevent", "amr", "amrwb", "opus", "evs", "g723", "g729")
)
RTP_VIDEO = Application(
    "RTP video", "video", UDP, (), ("h261", "h263", "h263p", "h264", "h265", "vp8", "vp9", "av1")
)
RTCP = Application("RTCP", "signalling", UDP, (), ("srtcp",))
STUN = Application("STUN", "signalling", UDP, (), ("classicstun",))
SIP = Application("SIP", "signalling", None, (5060, 5061), ("sdp",))
MPEG_TS = Application("MPEG-TS", "streaming", UDP, (), ("mp2t",))
_QUIC = Application("QUIC", None, UDP, (443,), ("http3", "gquic"))

APPLICATIONS = (
    *(RTP_AUDIO, RTP_VIDEO, RTCP, STUN, SIP, MPEG_TS, _QUIC),
    Application("IAX2", "voice", UDP, (4569,)),
    Application("H.323", "signalling", None, (1719, 1720), ("h225", "h2250", "h245", "q931")),
    Application("MGCP", "signalling", UDP, (2427, 2727)),
    Application("Megaco", "signalling", None, (2944, 2945), ("h248",)),
    Application("Skinny", "signalling", TCP, (2000,)),
    Application("RTSP", "signalling", TCP, (554, 8554)),
    Application("DNS", "signalling", UDP, (53, 853)),
    Application("DHCP", "control", UDP, (67, 68, 546, 547), ("dhcpv6", "bootp")),
    Application("NTP", "control", UDP, (123,)),
    Application("PTP", "control", None, (319, 320), ("ptpv2",)),
    Application("BGP", "control", TCP, (179,)),
    Application("RIP", "control", UDP, (520, 521), ("ripv1", "ripv2", "ripng")),
    Application("BFD", "control", UDP, (3784, 3785, 4784), ("bfdcontrol",)),
    Application("LDP", "control", None, (646,)),
    *(
        Application(title, "control")
        for title in ("ARP", "EAPOL", "LACP", "OSPF", "EIGRP", "PIM", "VRRP", "RSVP")
    ),
    Application("IGMP", "control", None, (), ("igmpv2", "igmpv3")),
    Application("ICMP", "data"),
    Application("ICMPv6", "data"),
    Application("RTMP", "streaming", TCP, (1935,), ("rtmpt",)),
    Application("SSH", "data", TCP, (22,), ("sshv2",)),
    Application("Telnet", "data", TCP, (23,)),
    Application("RDP", "data", TCP, (3389,)),
    Application("VNC", "data", TCP, (5900,)),
    Application("SNMP", "data", UDP, (161, 162)),
    Application("MQTT", "data", TCP, (1883, 8883)),
    Application("CoAP", "data", UDP, (5683, 5684)),
    Application("Modbus", "data", TCP, (502,), ("mbtcp",)),
    Application("FTP", "bulk", TCP, (20, 21), ("ftpdata",)),
    Application("SMTP", "bulk", TCP, (25, 465, 587)),
    Application("IMAP", "bulk", TCP, (143, 993)),
    Application("POP", "bulk", TCP, (110, 995)),
    Application("SMB", "bulk", TCP, (445,), ("smb2",)),
    Application("NFS", "bulk", TCP, (2049,)),
    Application("rsync", "bulk", TCP, (873,)),
    Application("BitTorrent", "background", TCP, (6881,)),
    Application("HTTP", None, TCP, (80, 8080), ("http2",)),
    Application("TLS", None, TCP, (443,), ("ssl", "https", "tlsv1", "tlsv11", "tlsv12", "tlsv13")),
    Application("mDNS", None, UDP, (5353,)),
    Application("SSDP", None, UDP, (1900,)),
)


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _names_of(application: Application) -> tuple[str, ...]:
    return plain_name(application.title), *application.names


_BY_NAME = {name: each for each in APPLICATIONS for name in _names_of(each)}
_BY_PORT: dict[int | None, Application] = {p: each for each in APPLICATIONS for p in each.ports}
_NUMBERS = {name: number for number, name in PROTOCOL_NAMES.items() if not name.isdigit()}
_SIP_START = re.compile(rb"SIP/2\.0 \d\d\d |[A-Z]{3,9} (sips?|tel):")


@lru_cache(1024)
def label_names(label: str | None) -> tuple[str, ...]:
    """Split a label like `SIP/SDP` or `eth:ip:udp:rtp` into its names, outermost first."""
    if not label:
        return ()
    return (*filter(None, map(plain_name, re.split("[:/]", label))), plain_name(label))


def says_rtp(label: str | None) -> bool:
    return "rtp" in (names := label_names(label)) or "srtp" in names


def protocol_of(label: str) -> int | None:
    """Return the IP protocol that a label names, or that its application runs on."""
    names = label_names(label)
    if named := [_NUMBERS[name] for name in names if name in _NUMBERS]:
        return named[0]
    if says_rtp(label):
        return UDP
    return next((_BY_NAME[name].transport for name in names if name in _BY_NAME), None)


def by_headers(headers: Headers) -> Application | None:
    for name in reversed(label_names(headers.label)):
        if name in _BY_NAME:
            return _BY_NAME[name]
    first, second = headers.source_port, headers.destination_port
    if first is None and second is None:
        return None if headers.protocol is None else _BY_NAME.get(PROTOCOL_NAMES[headers.protocol])
    if first is not None and second is not None and second < first:
        first, second = second, first  # The lower port is more often the server's.
    for port in (first, second):
        if found := _BY_PORT.get(port):
            if headers.protocol == UDP and found.transport == TCP:
                return _QUIC if port == 443 else None
            return found
    return None


def by_payload(data: bytes, length: int) -> Application | None:
    """Recognise an application from a single UDP datagram, on any port."""
    if len(data) < 8:
        return None
    first = data[0]
    if first >> 6 == 2 and 200 <= data[1] <= 207 and 4 * number_at(data, 2) + 4 <= length:
        return RTCP
    if first < 4 and data[4:8] == b"\x21\x12\xa4\x42":
        return STUN
    if first == 0x47 and length % 188 == 0 and data[188:189] in (b"", b"\x47"):
        return MPEG_TS
    return SIP if _SIP_START.match(data) else None


def names_for_rules(headers: Headers, application: Application | None) -> set[str]:
    """Return every name by which a class's `protocol` matches this packet."""
    names = set(label_names(headers.label))
    if headers.protocol is not None:
        names.add(PROTOCOL_NAMES[headers.protocol])
    if headers.source is not None:
        names |= {"ip", "ipv4" if len(headers.source) == 4 else "ipv6"}
    if application is not None:
        names.add(plain_name(application.title))
        if application is RTP_AUDIO or application is RTP_VIDEO:
            names.add("rtp")
    return names
