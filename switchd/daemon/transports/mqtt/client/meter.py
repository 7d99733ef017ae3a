"""Counting the bytes of a broker's connections, and writing a large packet no faster than a cap."""

import socket
from time import monotonic
from typing import Protocol

from switchd.daemon.transports.mqtt.client.sockets import ip_bytes
from switchd.protocol.stream import Stream


class Limit(Protocol):
    def piece_bytes(self) -> int | None:
        """Return the most that may be written at once. None if there is no limit."""

    def wait_to_write(self) -> float:
        """Return the seconds until the next piece of a packet may be written."""

    def written(self, count: int, is_rest: bool) -> None:
        """Take note of bytes, which may be the rest of a packet that was begun earlier."""


class Meter:
    """Holds the totals of all connections so far."""

    def __init__(self, limit: Limit) -> None:
        self.limit = limit
        self.mqtt_sent = self.mqtt_received = 0
        self.unwritten = 0  # Of publishes that paho has been given.
        self.counts_ip = True  # False once the system has failed to give IP counts.
        self.taps: set[Tap] = set()
        self._closed = 0, 0

    def path_bytes(self) -> tuple[int, int]:
        """Return the bytes of the IP packets sent and received, or failing that those of MQTT."""
        sent, received = self._closed
        for tap in self.taps:
            if (counts := ip_bytes(tap.tcp)) is None:
                self.counts_ip = False
            else:
                sent, received = sent + counts[0], received + counts[1]
        return (sent, received) if self.counts_ip else (self.mqtt_sent, self.mqtt_received)

    def total(self) -> int:
        return sum(self.path_bytes())

    def remove(self, tap: "Tap") -> None:
        """Keep the counts of a connection that is about to be closed."""
        self.taps.remove(tap)
        if (counts := ip_bytes(tap.tcp)) is None:
            self.counts_ip = False
        else:
            self._closed = self._closed[0] + counts[0], self._closed[1] + counts[1]
        self.unwritten = 0


class Tap:
    """Counts and paces the MQTT bytes of one stream, above any TLS and WebSocket."""

    def __init__(self, meter: Meter, stream: Stream, tcp: socket.socket) -> None:
        self._meter, self.tcp = meter, tcp
        self._send, self._recv = stream.send, stream.recv
        self._is_in_packet = False
        self._blocked = 0  # TLS must be offered the same bytes again after a write that blocked.
        self.wait = 0.0  # The seconds for which the limit has put off the last write.
        self.held_at = monotonic()  # When the limit last held a packet up.
        stream.send, stream.recv = self._limited_send, self._counted_recv
        meter.taps.add(self)

    def _limited_send(self, data: bytes) -> int:
        """Write the start of one packet's remaining bytes. paho comes back with the rest."""
        meter, size = self._meter, self._blocked
        if not size:
            self.wait = meter.limit.wait_to_write() if self._is_in_packet else 0
            if self.wait:
                self.held_at = monotonic()
                raise BlockingIOError
            size = meter.limit.piece_bytes() or len(data)
        self._blocked = size
        count = self._send(data if size >= len(data) else data[:size])
        meter.limit.written(count, self._is_in_packet)
        self._blocked, self._is_in_packet = 0, count < len(data)
        meter.mqtt_sent += count
        meter.unwritten = max(0, meter.unwritten - count)
        return count

    def _counted_recv(self, most: int) -> bytes:
        data = self._recv(most)
        self._meter.mqtt_received += len(data)
        return data
