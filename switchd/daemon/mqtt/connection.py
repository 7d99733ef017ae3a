"""One connection to a broker: aiomqtt, without its queue and with a fair share of the loop.

This is the only module that reaches below aiomqtt's public interface. It does so because aiomqtt
- queues messages without bound, or else discards them after they were acknowledged;
- reads one message for each pass of the event loop, so that busy HTTP clients starve it;
- needs a task for each message in flight, and leaves a socket open if the broker never answers.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTT_ERR_SUCCESS, MQTTMessage

from switchd.daemon.mqtt.address import BrokerAddress

ANSWER_SECONDS = 5
SHORTEST_TURN, LONGEST_TURN = 0.001, 0.02


def client_options(address: BrokerAddress) -> dict[str, Any]:
    return {
        "hostname": address.host,
        "port": address.port,
        "username": address.username,
        "password": address.password,
        "tls_context": address.context,
        "timeout": ANSWER_SECONDS,
        # Nagle's algorithm would deliver a paced stream in clumps.
        "socket_options": [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    }


class Connection(aiomqtt.Client):
    """`receive` gets each message as it is read, and none is read while `ready` returns False."""

    def __init__(
        self,
        address: BrokerAddress,
        receive: Callable[[str, bytes, bool], None],
        ready: Callable[[], bool],
        confirmed: Callable[[int], None],
        **options: Any,
    ) -> None:
        # The caller keeps its own window of messages in flight.
        super().__init__(**client_options(address), max_inflight_messages=0, **options)
        self._receive, self._ready, self._confirmed = receive, ready, confirmed
        self._messages_read = 0
        self._last_read = monotonic()

    def send(self, topic: str, payload: bytes, qos: int, retain: bool = False) -> int | None:
        """The number that `confirmed` will get, or None if the connection has gone."""
        info = self._client.publish(topic, payload, qos, retain)
        return info.mid if info.rc == MQTT_ERR_SUCCESS else None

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
        self._messages_read += 1
        self._receive(message.topic, bytes(message.payload), message.retain)

    def _on_publish(self, client: Any, userdata: Any, mid: int, *rest: Any) -> None:
        self._confirmed(mid)

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        super()._on_socket_open(client, userdata, sock)
        self._loop.call_soon_threadsafe(self._watch, self._loop.add_reader, sock, self._read)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        self._loop.call_soon_threadsafe(self._watch, self._loop.add_writer, sock, self._write)

    def _watch(self, add: Callable[..., None], sock: Any, callback: Callable[[], None]) -> None:
        if sock.fileno() >= 0:  # It may have been closed since this call was scheduled.
            add(sock.fileno(), callback)

    def _write(self) -> None:
        try:
            self._client.loop_write()
        except Exception as error:
            self._fail(error)

    def _read(self) -> None:
        """Read for as long as the rest of the loop took since the last time, within bounds."""
        start = monotonic()
        stop = start + min(max(start - self._last_read, SHORTEST_TURN), LONGEST_TURN)
        try:
            more = self._ready()
            while more:
                before = self._messages_read
                self._client.loop_read()
                more = self._messages_read > before and monotonic() < stop
        except Exception as error:
            self._fail(error)
        self._last_read = monotonic()
        sock = self._client.socket()
        if isinstance(sock, ssl.SSLSocket) and sock.pending():
            self._loop.call_soon(self._read)  # Bytes already decrypted wake no selector.

    def _fail(self, error: Exception) -> None:
        with suppress(asyncio.InvalidStateError):
            self._disconnected.set_exception(error)
        self.abort()
