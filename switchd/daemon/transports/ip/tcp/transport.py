"""TCP as a transport: its relays, its connections, and their status and metrics."""

import asyncio
import logging
import socket
from collections.abc import Iterator
from typing import Any, ClassVar, get_args

from prometheus_client.core import GaugeMetricFamily, Metric
from pydantic import BaseModel, Field

from switchd.core.errors import InputError
from switchd.daemon.observers.metrics import counter, counters, gauge
from switchd.daemon.seam import Inlet
from switchd.daemon.settings.ip import IpSettings
from switchd.daemon.transports import Banner, Transport
from switchd.daemon.transports.ip.base import CHECK_SECONDS, idle_class_warnings
from switchd.daemon.transports.ip.relays import RelayStatus, admit_relay, room_for
from switchd.daemon.transports.ip.sockets import Address
from switchd.daemon.transports.ip.tcp.connection import Connection, Ending
from switchd.daemon.transports.ip.tcp.direction import BytesStatus, Direction
from switchd.daemon.transports.ip.tcp.end import reset_socket
from switchd.daemon.transports.ip.tcp.relay import TcpRelay
from switchd.daemon.transports.ip.tcp.stream import Stream
from switchd.daemon.turns import READS_PER_TURN
from switchd.traffic.classes import udp_headers
from switchd.traffic.classes.headers import TCP

log = logging.getLogger(__name__)


class ConnectionsStatus(BaseModel):
    """Counts of TCP connections. opened = active + closed + reset + unreachable."""

    active: int
    limit: int
    opened: int
    closed: int
    reset: int
    unreachable: int
    refused: int = Field(description="They were past the limit, and never opened.")


class TcpStatus(BaseModel):
    relays: list[RelayStatus]
    connections: ConnectionsStatus
    forward: BytesStatus
    back: BytesStatus


class Tcp(Transport):
    name, key = "TCP", "tcp"
    status_types: ClassVar = {"tcp": TcpStatus}

    def __init__(self, settings: IpSettings, inlet: Inlet, back: Inlet, mtu: int) -> None:
        if not inlet.port.buffer_bytes:
            raise InputError("--tcp needs a buffer, and --buffer-bytes is 0")
        self.settings, self._port = settings, inlet.port
        self._out = Direction(settings, inlet, back.port, mtu)
        self._back = Direction(settings, back, inlet.port, mtu)
        self._ways = {"forward": self._out, "back": self._back}
        self._relays: list[TcpRelay] = []
        self._connections: dict[Connection, None] = {}
        self._is_accepting = False
        self._cut = 0  # Connections that were still open at the end.
        self._reset_counts()
        inlet.port.on_reset(self._reset_counts)

    async def open(self) -> None:
        self._loop = asyncio.get_running_loop()
        wanted = self.settings.tcp_connections
        files = 2 * wanted + (self.settings.udp_senders if self.settings.udp else 0)
        self._limit = max(1, wanted * room_for(files) // files)
        for spec in self.settings.tcp:
            self.add_relay(spec)

    def add_relay(self, spec: str) -> dict[str, Any]:
        """Listen for one more target, or raise InputError. Returns the relay's status."""
        relay = TcpRelay(spec)
        admit_relay(self._relays, relay, relay.listener)
        relay.look_up()
        if self._is_accepting:
            self._listen(relay)
        return relay.status()

    async def run(self) -> None:
        self._is_accepting, warned_of = True, 0
        while True:
            for relay in self._relays:  # Again each time, since `_accept` stops at an error.
                self._listen(relay)
            await asyncio.sleep(CHECK_SECONDS)
            for connection in self._connections:
                connection.check()
            self._out.inlet.wake()
            if (missed := self._missed()) > warned_of:
                log.warning("%s", self._too_slow())
            warned_of = missed

    def reset_connections(self) -> int:
        connections = list(self._connections)
        for connection in connections:
            connection.finish("reset")
        return len(connections)

    async def flush(self) -> None:
        self._cut = self.reset_connections()

    def close(self) -> None:
        self.reset_connections()
        for relay in self._relays:
            self._loop.remove_reader(relay.listener.fileno())
            relay.listener.close()

    def _listen(self, relay: TcpRelay) -> None:
        self._loop.add_reader(relay.listener.fileno(), self._accept, relay)

    def _accept(self, relay: TcpRelay) -> None:
        for _ in range(READS_PER_TURN):
            try:
                client, address = relay.listener.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:  # No files are left, say. The socket would stay readable.
                log.warning("cannot take a connection on %s: %s", relay.listen, error.strerror)
                self._loop.remove_reader(relay.listener.fileno())
                return
            if self._port.closing:
                reset_socket(client)
            elif len(self._connections) >= self._limit:
                reset_socket(client)
                self._refused += 1
                log.warning("a TCP connection was refused: %s", self._limit_reached())
            else:
                self._connect(relay, client, address)

    def _connect(self, relay: TcpRelay, client: socket.socket, address: Address) -> None:
        headers = udp_headers(address[:2], relay.target.address[:2], b"")._replace(protocol=TCP)
        ways = self._out, self._back
        streams = [Stream(way, relay.classify(way.classifier, headers)) for way in ways]
        connection = Connection(client, relay, streams[0], streams[1], self._note_end)
        self._connections[connection] = None
        self._out.now(connection.open)

    def _note_end(self, connection: Connection, ending: Ending) -> None:
        del self._connections[connection]
        self._ended[ending] += 1

    def _reset_counts(self) -> None:
        self._ended: dict[str, int] = dict.fromkeys(get_args(Ending), 0)
        self._refused = 0
        for relay in self._relays:
            relay.unreachable = 0

    def _limit_reached(self) -> str:
        is_own = self._limit == self.settings.tcp_connections
        cause = "--tcp-connections" if is_own else "the limit on open files"
        return f"{cause} allows {self._limit:,} at a time"

    def banner(self) -> Banner:
        banner = Banner()
        for relay in self._relays:
            banner.lines.append(f"TCP   {relay.listen} -> {relay.target}")
            if not relay.listen.ip.is_loopback:
                banner.warnings.append(
                    f"anyone who can reach TCP {relay.listen} can connect to {relay.target}"
                )
        if self._limit < self.settings.tcp_connections:
            banner.warnings.append(
                f"the limit on open files leaves room for {self._limit:,} TCP connections "
                f"at a time, and not {self.settings.tcp_connections:,}"
            )
        if self._port.bandwidth is None:
            banner.warnings.append(
                f"TCP crosses in chunks of up to {self._out.chunk_bytes:,} bytes, one to a slot. "
                "For a link that counts bytes, serve with --bandwidth, like --bandwidth 10Mbit"
            )
        if any(service.group_ms for service in self._out.classifier.by_flow.values()):
            banner.warnings.append("group_ms is ignored for --tcp, which carries no datagrams")
        if self.settings.has_only_tcp and self._out.classifier.is_empty:
            banner.warnings.append("--classes changes nothing: the file has no classes")
        return banner

    def status(self) -> dict[str, Any]:
        connections = {
            "active": len(self._connections),
            "limit": self._limit,
            "opened": self._opened(),
            **self._ended,
            "refused": self._refused,
        }
        relays = [relay.status() for relay in self._relays]
        ways = {name: way.status() for name, way in self._ways.items()}
        return {"tcp": {"relays": relays, "connections": connections, **ways}}

    def metrics(self) -> Iterator[Metric]:
        yield gauge("tcp_connections", "Open connections.", len(self._connections))
        yield counters("tcp_connections_ended", "Connections that ended.", "reason", self._ended)
        yield counter("tcp_connections_refused", "Connections past the limit.", self._refused)
        for name, key, help in (
            ("received_bytes", "received", "Bytes read."),
            ("delivered_bytes", "delivered", "Bytes written at the other end."),
            ("undelivered_bytes", "undelivered", "Bytes whose connection was reset first."),
            ("resent_chunks", "resent_chunks", "Chunks sent again after a drop or a loss."),
            ("missed_slots", "missed_slots", "Slots left empty for lack of CPU time."),
        ):
            values = {label: getattr(way, key) for label, way in self._ways.items()}
            yield counters(f"tcp_{name}", help, "direction", values)
        waiting = GaugeMetricFamily(
            "switchd_tcp_waiting_bytes", "Bytes on their way.", labels=["direction"]
        )
        for label, way in self._ways.items():
            waiting.add_metric([label], way.waiting)
        yield waiting

    def closing_notes(self) -> list[str]:
        endings = ", ".join(f"{ending} {n:,}" for ending, n in self._ended.items() if n)
        notes = [f"TCP connections: {self._opened():,}" + (f" ({endings})" if endings else "")]
        for label, way in self._ways.items():
            note = f"TCP {label}: {way.delivered:,} of {way.received:,} bytes delivered"
            resent = f" (chunks sent again: {way.resent_chunks:,})" if way.resent_chunks else ""
            notes.append(note + resent)
        return notes

    def closing_warnings(self) -> list[str]:
        warnings = [
            f"the TCP target {relay.target} did not take {relay.unreachable:,} of its connections"
            for relay in self._relays
            if relay.unreachable
        ]
        if self._missed():
            warnings.append(self._too_slow())
        if self._refused:
            warnings.append(f"TCP connections refused: {self._refused:,}; {self._limit_reached()}")
        if self._cut:
            warnings.append(f"TCP connections that were still open, and were reset: {self._cut:,}")
        if self.settings.has_only_tcp:
            warnings += idle_class_warnings(self._out.classifier, self._port)
        return warnings

    def _missed(self) -> int:
        return max(self._out.missed_slots, self._back.missed_slots)

    def _too_slow(self) -> str:
        return (
            f"this machine did not keep up with TCP, and {self._missed():,} slots went unused, so "
            "the rate was lower than the link's; a larger --mtu needs less work"
        )

    def _opened(self) -> int:
        return len(self._connections) + sum(self._ended.values())
