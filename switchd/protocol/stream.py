"""The byte stream between paho and a broker: TCP, with TLS and a WebSocket if the URL asks.

paho takes no socket from its caller, but it takes an SSL context, and uses whatever that wraps the
TCP socket in. So a stream is handed to it by `StreamContext`, with or without TLS. That lets us
count and pace the bytes, and avoids paho's own WebSocket, which loses a partly written packet.
"""

import logging
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.protocol import State
from websockets.typing import Origin, Subprotocol
from websockets.uri import WebSocketURI

from switchd.protocol.broker import BrokerAddress, bracketed

_READ_BYTES = 2**16
# The library's debug lines would show the URL's query, which may hold a token.
_SILENT_LOG = logging.Logger("websockets", logging.CRITICAL)


class WebSocketRefused(ConnectionError):
    pass


class StreamContext(ssl.SSLContext):
    """Makes a `Stream` of paho's socket. The address's own context does any TLS."""

    _address: BrokerAddress

    def __new__(cls, address: BrokerAddress) -> Self:
        context = super().__new__(cls, ssl.PROTOCOL_TLS_CLIENT)
        context._address = address
        return context

    def wrap_socket(self, sock: socket.socket, *options: Any, **named: Any) -> Any:
        return Stream(sock, self._address)


class Stream:
    """Acts as an SSL socket does: after a `send` that would block, offer the same bytes again."""

    def __init__(self, tcp: socket.socket, address: BrokerAddress) -> None:
        if address.context is not None:
            tcp = address.context.wrap_socket(
                tcp, server_hostname=address.host, do_handshake_on_connect=False
            )
        self._socket = tcp
        self._websocket = None if address.path is None else _WebSocket(tcp, address)
        top = self._websocket or tcp
        self.send: Callable[[bytes], int] = top.send
        self.recv: Callable[[int], bytes] = top.recv
        self.close, self.fileno, self.setsockopt = tcp.close, tcp.fileno, tcp.setsockopt
        self.setblocking, self.settimeout = tcp.setblocking, tcp.settimeout

    def do_handshake(self) -> None:
        try:
            if isinstance(self._socket, ssl.SSLSocket):
                self._socket.do_handshake()
            if self._websocket is not None:
                self._websocket.open()
        except BaseException:
            self.close()
            raise

    def pending(self) -> int:
        """Return the bytes that have left the kernel unread, and so wake no selector."""
        count = self._socket.pending() if isinstance(self._socket, ssl.SSLSocket) else 0
        return count + (len(self._websocket.received) if self._websocket else 0)


class _WebSocket:
    """Sends each write as one binary frame, and joins the data of the frames that come."""

    def __init__(self, below: socket.socket, address: BrokerAddress) -> None:
        self._below = below
        scheme, usual_port = ("https", 443) if address.tls else ("http", 80)
        port = "" if address.port == usual_port else f":{address.port}"
        host = address.host.encode("idna").decode()
        self._protocol = ClientProtocol(
            WebSocketURI(address.tls, host, address.port, address.path or "/", ""),
            origin=Origin(f"{scheme}://{bracketed(host)}{port}"),
            subprotocols=[Subprotocol("mqtt")],
            max_size=2**28 + 4,  # MQTT's largest packet.
            logger=_SILENT_LOG,
        )
        self.received = bytearray()
        self._unsent = memoryview(b"")
        self._framed = 0  # The bytes of a `send` whose frame is not yet wholly written.

    def open(self) -> None:
        protocol = self._protocol
        protocol.send_request(protocol.connect())
        self._flush()
        with suppress(ConnectionResetError):
            while protocol.state is State.CONNECTING and protocol.handshake_exc is None:
                self._read()
        if protocol.state is not State.OPEN:
            reason = protocol.handshake_exc or "the connection was closed"
            raise WebSocketRefused(f"the WebSocket handshake failed: {reason}")

    def send(self, data: bytes) -> int:
        if not self._framed:
            if self._protocol.state is not State.OPEN:
                raise BrokenPipeError("the WebSocket is closed")
            self._protocol.send_binary(data)
            self._framed = len(data)
        self._flush()
        count, self._framed = self._framed, 0
        return count

    def recv(self, most: int) -> bytes:
        if not self.received and self._protocol.state is State.OPEN:
            self._read()
            if not self.received and self._protocol.state is State.OPEN:
                raise BlockingIOError
        data = bytes(self.received[:most])
        del self.received[:most]
        return data

    def _read(self) -> None:
        if data := self._below.recv(_READ_BYTES):
            self._protocol.receive_data(data)
        else:
            self._protocol.receive_eof()
        for event in self._protocol.events_received():
            if isinstance(event, Frame) and event.opcode in (Opcode.BINARY, Opcode.CONT):
                self.received += event.data
        with suppress(OSError):  # A pong that fails is tried again by the next read or write.
            self._flush()

    def _flush(self) -> None:
        while True:
            self._unsent = self._unsent or memoryview(b"".join(self._protocol.data_to_send()))
            if not self._unsent:
                return
            self._unsent = self._unsent[self._below.send(self._unsent) :]
