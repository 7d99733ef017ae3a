"""One direction of TUN traffic: packets are read from one device, and written to the other."""

import os
from collections.abc import Hashable
from typing import Final, final

from switchd.daemon.transports.ip.base import LARGEST_PACKET, REMEMBERED_HEADERS
from switchd.daemon.transports.ip.device import Device
from switchd.daemon.transports.ip.direction import Direction, Route
from switchd.daemon.transports.ip.packets import is_ecn_capable, with_congestion_mark
from switchd.daemon.transports.ip.pcap import Capture
from switchd.daemon.turns import READS_PER_TURN
from switchd.traffic.classes import ip_headers

# `os.read` would allocate this much for each packet and then shrink it, which fragments the heap.
_BUFFER: Final = memoryview(bytearray(LARGEST_PACKET))
_BUFFERS: Final = [_BUFFER]
_TCP_OR_UDP: Final = {b"\x06", b"\x11"}
_ICMPV6: Final = 58
_UNASKED: Final = {b"\x83", b"\x84", b"\x85", b"\x8f"}  # Router solicitation, multicast reports.


@final
class TunReader:
    """Classes a device's packets and admits them. With `goes_by_marks`, it caches the classes."""

    def __init__(
        self, way: Direction, source: Device, target: Device, capture: Capture, goes_by_marks: bool
    ) -> None:
        self._way, self.source, self._target = way, source, target
        self._capture, self._goes_by_marks = capture, goes_by_marks
        self._known: dict[Hashable, Route] = {}
        self.bypassed = 0  # The kernel's own IPv6 messages, which skip the port.

    def read(self) -> bool:
        """Take the packets of one turn. Returns False if the device has been removed."""
        for _ in range(READS_PER_TURN):
            try:
                packet = _BUFFER[: os.readv(self.source.fd, _BUFFERS)].tobytes()
            except BlockingIOError:
                break
            except OSError:
                return False
            if _is_unasked(packet):
                self.bypassed += 1
                self._target.write(packet)
            else:
                self._way.admit(packet, self._route(packet))
        return True

    def _route(self, packet: bytes) -> Route:
        # All of a plain IPv4 header but its id and checksum, and then the ports.
        key: Hashable = len(packet), packet[:4], packet[6:10], packet[12:24]
        if (route := self._known.get(key)) is not None:
            return route
        headers = ip_headers(packet)
        service = self._way.classifier.classify(headers)
        route = Route(service, headers.stream, self._write, is_ecn_capable(packet))
        is_plain = (
            packet[:1] == b"\x45" and packet[9:10] in _TCP_OR_UDP and headers.datagram is None
        )
        if is_plain and self._goes_by_marks:
            if len(self._known) >= REMEMBERED_HEADERS:
                self._known.clear()
            self._known[key] = route
        return route

    def _write(self, packet: bytes, marked: bool) -> str | None:
        packet = with_congestion_mark(packet) if marked else packet
        if (failure := self._target.write(packet)) is None:
            self._capture.add_packet(packet)
        return failure


def _is_unasked(packet: bytes) -> bool:
    """Say whether IPv6 sends this packet, to a link-local group, just because a device is up."""
    if len(packet) < 40 or packet[0] >> 4 != 6 or packet[24:26] != b"\xff\x02":
        return False
    headers = ip_headers(packet)
    return headers.protocol == _ICMPV6 and headers.payload[:1] in _UNASKED
