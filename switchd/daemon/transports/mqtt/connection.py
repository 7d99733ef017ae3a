"""One connection to a broker: aiomqtt, without its queue and with a fair share of the loop.

This is the only module that reaches below the public interfaces of aiomqtt and of paho under it,
and the reason that both are pinned. As they come, they
- queue messages without bound, or else discard them after they were acknowledged;
- read one message for each pass of the event loop, so that busy HTTP clients starve them;
- make several system calls for each message, in and out;
- leave a socket open if the broker never answers.
"""

import asyncio
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from time import monotonic
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTT_ERR_SUCCESS, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import MQTTErrorCode

from switchd.daemon.transports.mqtt.frames import (
    PUBACK_BYTES,
    PUBACKS,
    PUBLISH,
    Message,
    publish_frame,
)
from switchd.protocol.broker import BrokerAddress, client_options

READ_BYTES = 2**16
SHORTEST_TURN, LONGEST_TURN = 0.001, 0.05


class Connection(aiomqtt.Client):
    """`receive` gets each message as it is read, and none is read while `ready` returns False.

    `confirmed` gets the number of further messages that the broker has taken, in the order sent.
    """

    def __init__(
        self,
        address: BrokerAddress,
        receive: Callable[[str, bytes, bool], None],
        ready: Callable[[], bool],
        confirmed: Callable[[int], None],
        **options: Any,
    ) -> None:
        super().__init__(**client_options(address), **options)
        self._receive, self._ready, self._confirmed = receive, ready, confirmed
        self._sent = 0
        self._last_read = monotonic()
        self._unread, self._offset, self._is_drained = b"", 0, False
        self._next_turn: asyncio.Handle | None = None
        self._socket_recv = self._client._sock_recv
        self._client._sock_recv = self._buffered_recv  # type: ignore[method-assign]
        self._client._handle_pubackcomp = self._on_puback  # type: ignore[method-assign]

    def send(self, messages: Sequence[Message], qos: int) -> None:
        # Identifiers stay clear of the low ones, which paho uses to subscribe.
        numbered = enumerate(messages, self._sent)
        data = b"".join([publish_frame(m, qos, 100 + n % 60_000) for n, m in numbered])
        self._sent += len(messages)
        # At QoS 0 paho reports a packet's number once it is written, so the count stands in for it.
        self._client._packet_queue(PUBLISH, data, len(messages), qos, MQTTMessageInfo(0))

    async def lost(self) -> BaseException | None:
        """Wait until the connection ends, and return why."""
        await asyncio.wait([self._disconnected])
        return self._disconnected.exception()

    def abort(self) -> None:
        """Close the socket without a goodbye, so that the broker publishes the will."""
        self._client._sock_close()
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()  # Seen, so that asyncio does not log it.

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        self._receive(message.topic, bytes(message.payload), message.retain)

    def _on_publish(self, client: Any, userdata: Any, mid: int, *rest: Any) -> None:
        self._confirmed(mid)

    def _on_puback(self, cmd: str) -> MQTTErrorCode:
        self._confirmed(1)
        return MQTT_ERR_SUCCESS

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        super()._on_socket_open(client, userdata, sock)
        self._loop.call_soon_threadsafe(self._watch, self._loop.add_reader, sock, self._read)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        if self._connected.done():
            self._loop.call_soon(self._write)
        else:  # The first write is asked for by the thread that connects.
            self._loop.call_soon_threadsafe(self._write)

    def _watch(self, add: Callable[..., None], sock: Any, callback: Callable[[], None]) -> None:
        if sock is not None and sock.fileno() >= 0:  # It may have been closed meanwhile.
            add(sock.fileno(), callback)

    def _write(self) -> None:
        try:
            self._client.loop_write()
        except Exception as error:
            self._fail(error)
        if self._client.want_write():
            self._watch(self._loop.add_writer, self._client.socket(), self._write)

    def _read(self) -> None:
        if self._next_turn is not None:
            self._next_turn.cancel()
        self._is_drained = False
        try:
            if self._ready():
                self._take_turn()
        except Exception as error:
            self._fail(error)
        if self._has_unread():  # What has left the socket wakes no selector.
            self._next_turn = self._loop.call_soon(self._read)

    def _take_turn(self) -> None:
        """Read for as long as the rest of the loop took since the last turn, within bounds."""
        start = monotonic()
        stop = start + min(max(start - self._last_read, SHORTEST_TURN), LONGEST_TURN)
        while self._client.loop_read() == MQTT_ERR_SUCCESS:
            if (
                not self._client._in_packet["command"]
                and (acks := PUBACKS.match(self._unread, self._offset))
                and acks[0]
            ):
                self._offset = acks.end()
                self._confirmed(len(acks[0]) // PUBACK_BYTES)
            if not self._has_unread() or monotonic() > stop:
                break
        self._last_read = monotonic()

    def _has_unread(self) -> bool:
        if (sock := self._client.socket()) is None:
            return False
        return self._offset < len(self._unread) or (
            isinstance(sock, ssl.SSLSocket) and sock.pending() > 0
        )

    def _buffered_recv(self, bufsize: int) -> bytes:
        start = self._offset
        if start >= len(self._unread):
            if self._is_drained and not self._has_unread():
                raise BlockingIOError
            self._unread, start = self._socket_recv(READ_BYTES), 0
            self._is_drained = len(self._unread) < READ_BYTES
        self._offset = start + bufsize
        return self._unread[start : start + bufsize]

    def _fail(self, error: Exception) -> None:
        with suppress(asyncio.InvalidStateError):
            self._disconnected.set_exception(error)
        self.abort()
