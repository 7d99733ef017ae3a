"""`--pcap`: the UDP and IP packets that came out of the link, in both directions, as a file."""

import time
from struct import pack
from typing import BinaryIO, ClassVar

from switchd.core.errors import InputError
from switchd.daemon.observers.file_writer import FileStatus, FileWriter
from switchd.daemon.transports.ip.packets import End, udp_packet
from switchd.protocol.limits import CAPTURE_QUEUE_BYTES

PACKETS_PER_WRITE = 100
_BYTES_PER_ITEM = 200  # What a waiting packet takes in memory, beside its data.
_RAW_IP, _SNAPSHOT_LENGTH = 101, 2**18
_FILE_HEADER = pack("<IHH8xII", 0xA1B2C3D4, 2, 4, _SNAPSHOT_LENGTH, _RAW_IP)

# The time in nanoseconds and the data; and for a bare datagram, its two ends and its mark.
_Item = tuple[int, bytes, tuple[End, End, int] | None]


class Capture(FileWriter[_Item]):
    """Takes packets from any transport. It does nothing until it has a file."""

    status_types: ClassVar = {"pcap": FileStatus | None}

    def __init__(self) -> None:
        super().__init__("pcap", "packets", _encode, PACKETS_PER_WRITE, CAPTURE_QUEUE_BYTES, _cost)

    def write_to(self, file: BinaryIO) -> None:
        try:
            file.write(_FILE_HEADER)
        except OSError as error:
            file.close()
            raise InputError(f"cannot write {file.name}: {error.strerror}") from None
        super().write_to(file)

    def add_packet(self, packet: bytes) -> None:
        if self.has_file:
            self.add((time.time_ns(), packet, None))

    def add_datagram(self, source: End, destination: End, mark: int, payload: bytes) -> None:
        if self.has_file:
            self.add((time.time_ns(), payload, (source, destination, mark)))


def _cost(item: _Item) -> int:
    return len(item[1]) + _BYTES_PER_ITEM


def _encode(items: list[_Item]) -> bytes:
    parts = []
    for nanoseconds, data, datagram in items:
        packet = data if datagram is None else udp_packet(*datagram, data)
        seconds, microseconds = divmod(nanoseconds // 1000, 10**6)
        parts += [pack("<IIII", seconds, microseconds, len(packet), len(packet)), packet]
    return b"".join(parts)
