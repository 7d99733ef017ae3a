"""One connection to a broker: paho on our event loop.

aiomqtt wraps the same calls, but hides what a gateway must know: the limits that a broker states
when it accepts a client, and whether it took or refused each message.
"""

import asyncio
import logging
import re
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from switchd.daemon.transports.mqtt.client import codes
from switchd.daemon.transports.mqtt.client.backoff import Failure
from switchd.daemon.transports.mqtt.client.meter import Meter, Tap
from switchd.daemon.transports.mqtt.client.sockets import (
    close_and_discard,
    in_thread,
    second_handle,
    set_tcp_keepalive,
    set_tcp_option,
)
from switchd.daemon.turns import BACKLOG, Turn
from switchd.protocol.broker import ANSWER_SECONDS, BrokerAddress
from switchd.protocol.stream import Stream, StreamContext, WebSocketRefused

log = logging.getLogger(__name__)

# Without this, Mosquitto sends 20 messages for each round trip. By default it discards a burst that
# is over this number by 1,000. It is also the most that come in while the store's disk is full.
RECEIVE_MAXIMUM = 20_000
NEVER_EXPIRES = 0xFFFF_FFFF  # As a session's expiry interval.
PROBE_FILTER = "switchd/probe"
PROTOCOLS = {"3.1.1": paho.MQTTv311, "5": paho.MQTTv5}


class BrokerError(Exception):
    """There is no connection, for the reason given."""

    def __init__(self, reason: str, failure: Failure = "unreachable") -> None:
        super().__init__(reason)
        self.failure: Failure = failure


class NoAnswer(BrokerError):
    """The broker hung up or kept silent, as some do for a version that they do not know."""


class Refused(BrokerError):
    def __init__(self, reason: ReasonCode) -> None:
        failure: Failure = "busy" if reason.value in codes.BUSY else "refused"
        super().__init__(f"the broker refused the connection: {reason}", failure)
        self.code = reason.value


@dataclass(frozen=True)
class Ending:
    """How a connection ended."""

    reason: str
    is_ours: bool = True  # We gave up on it.
    code: int | None = None  # Of the broker's DISCONNECT.
    was_unreadable: bool = False


@dataclass(frozen=True)
class Will:
    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = True


@dataclass(frozen=True)
class Session:
    """Asks the broker to keep subscriptions and messages between connections.

    Messages of QoS 1 must then be given to `Client.acknowledge`, or they come again.
    """

    seconds: int = NEVER_EXPIRES  # Only MQTT 5 can say.


@dataclass(frozen=True)
class Limits:
    """The limits that a broker states when it accepts a client. Only MQTT 5 has them."""

    in_flight: int = 65_535
    packet_bytes: int | None = None
    qos: int = 2
    retain: bool = True
    subscription_ids: bool = False
    aliases: int = 0


class Client:
    """One connection. After `connect`, set `may_read` and the `on_` functions before any await."""

    def __init__(
        self,
        address: BrokerAddress,
        name: str,
        version: str,
        keepalive: int,
        will: Will | None,
        session: Session | None = None,
        timeout: float = ANSWER_SECONDS,
        meter: Meter | None = None,
    ) -> None:
        self.meter = meter
        self._tap: Tap | None = None
        self._next_write: asyncio.TimerHandle | None = None
        self.address, self.version, self._keepalive = address, version, keepalive
        self._session, self._timeout = session, timeout
        self.session_present = False  # Whether the broker still had our session.
        self._early: list[paho.MQTTMessage] = []  # A kept session's messages follow the CONNACK.
        self.on_message: Callable[[paho.MQTTMessage], None] = self._early.append
        # For a publish or a probe: its number, and its reason code unless that is plain success.
        self.on_answer: Callable[[int, ReasonCode | None], None] = _ignore
        self.on_pause: Callable[[], None] = _ignore  # After reading, and now and then in it.
        self.may_read: Callable[[], bool] = lambda: True
        self.limits = Limits()
        self.round_trip = 0.0
        self.last_heard = monotonic()
        self.met_unreadable_packet = False
        self.was_reached = self.has_timed_out = False  # While connecting: by TCP, and at any step.
        self.ending = Ending("it has not ended")
        self._tls_alert: str | None = None
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[str] = self._loop.create_future()  # With the reason.
        self._accepted: asyncio.Future[ReasonCode] = self._loop.create_future()
        self._subscribing: dict[int, asyncio.Future[list[ReasonCode]]] = {}
        self._tcp: socket.socket | None = None  # A second handle, below any TLS and WebSocket.
        self._turn, self._until_pause = Turn(BACKLOG), Turn(BACKLOG)
        self._has_read_packet = self._is_paused = self._has_sent_disconnect = False
        self._put_off_since: float | None = None  # Until a probe has been answered.
        self._last_probe, self._probed_at = 0, monotonic()
        self._paho = self._new_paho(name, will)
        self.ended.add_done_callback(self._drop_callbacks)

    def _new_paho(self, name: str, will: Will | None) -> paho.Client:
        address = self.address
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            name,
            clean_session=None if self.version == "5" else self._session is None,
            protocol=PROTOCOLS[self.version],
            reconnect_on_failure=False,
            manual_ack=self._session is not None,
        )
        client.connect_timeout = self._timeout
        client.max_inflight_messages_set(0)  # The outbox sees to that.
        if address.username is not None:
            client.username_pw_set(address.username, address.password)
        client.tls_set_context(StreamContext(address))
        if will is not None:
            client.will_set(will.topic, will.payload, will.qos, will.retain)
        client.on_log = self._look_for_tls_alert
        client.on_socket_register_write = _ignore  # Or paho would write in the connecting thread.
        client.on_connect = self._connected
        client.on_disconnect = self._disconnected
        client.on_message = self._received
        client.on_publish = self._published
        client.on_subscribe = self._subscribed
        client.on_unsubscribe = self._unsubscribed
        return client

    def _drop_callbacks(self, _: object) -> None:
        """Break the cycles that would keep unacknowledged messages until a garbage collection."""
        client = self._paho
        client.on_connect = client.on_disconnect = client.on_message = _ignore
        client.on_publish = client.on_subscribe = client.on_unsubscribe = _ignore
        client.on_socket_register_write = client.on_log = _ignore
        self.on_message = self.on_answer = self.on_pause = _ignore
        self.may_read = lambda: False

    @property
    def keepalive(self) -> int:
        """The seconds within which the broker must hear from us. It may have chosen them."""
        return self._paho.keepalive or self._keepalive

    @property
    def held_at(self) -> float:
        """When a cap last put off a write. Until then the broker had nothing to answer."""
        return self._tap.held_at if self._tap else 0

    async def connect(self) -> None:
        if failure := await in_thread(self._open_socket):
            self.abort(failure[0])
            raise BrokerError(*failure)
        asked = monotonic()
        try:
            self._watch_socket()
            reason = await self.wait_for(self._accepted)
            if reason.is_failure:
                raise Refused(reason)
        except BaseException:
            self.abort("it was not accepted")
            if self._tls_alert is not None:
                raise BrokerError(self._tls_alert, "refused") from None
            raise
        self.round_trip = monotonic() - asked

    def _open_socket(self) -> tuple[str, Failure] | None:
        """Connect, or return why not. An exception that crossed threads would stay in a cycle."""
        options: dict[str, Any] = {}
        if self.version == "5":
            values = {"ReceiveMaximum": RECEIVE_MAXIMUM}
            if self._session is not None:
                values["SessionExpiryInterval"] = self._session.seconds
            options["properties"] = new_properties(PacketTypes.CONNECT, values)
            options["clean_start"] = self._session is None
        host, port = self.address.host, self.address.port
        try:
            self._paho.connect(host, port, self._keepalive, **options)
        except (OSError, ValueError) as error:
            return self._explain(error)
        self.was_reached = True
        return None

    def _explain(self, error: Exception) -> tuple[str, Failure]:
        text = str(error) or type(error).__name__
        if isinstance(error, TimeoutError):
            self.has_timed_out, self.was_reached = True, "handshake" in text
            step = "the TLS handshake did not end" if self.was_reached else "nothing answered"
            return f"{step} in {self._timeout:.0f} s; the path may be down", "unreachable"
        if isinstance(error, ssl.SSLEOFError):
            return "the connection was closed in the TLS handshake", "lost"
        if isinstance(error, ssl.SSLError):
            return _tls_failure(error), "refused"
        if isinstance(error, WebSocketRefused):
            return f"{text}; check the URL's path and query", "refused"
        return text, "unreachable"

    def _look_for_tls_alert(self, _: Any, __: Any, level: int, text: str) -> None:
        """Note an alert in paho's log: TLS 1.3 refuses a certificate after the handshake."""
        if level != paho.MQTT_LOG_ERR or not self.address.tls:
            return
        if "alert" not in text and (stream := self._paho.socket()) is not None:
            try:  # A write has failed, and the alert may be waiting to be read.
                stream.recv(1)
            except OSError as error:
                text = str(error)
        if "alert" in text:
            self._tls_alert = _tls_failure(text)

    def _watch_socket(self) -> None:
        if not isinstance(stream := self._paho.socket(), Stream):
            raise NoAnswer("the broker hung up")
        self._tcp = tcp = second_handle(stream.fileno())
        # Nagle's algorithm would deliver a paced stream in clumps.
        set_tcp_option(self._tcp, "TCP_NODELAY", 1)
        if self.meter is not None:
            self._tap = Tap(self.meter, stream, tcp)
        self._paho.on_socket_register_write = self._wants_to_write
        self._loop.add_reader(tcp.fileno(), self._readable)
        self.last_heard = monotonic()
        self.write()

    def subscribe(
        self, filters: list[Any], identifier: int | None = None
    ) -> asyncio.Future[list[ReasonCode]]:
        """Subscribe to paho's (filter, options) pairs. Give the result to `wait_for`."""
        values = {"SubscriptionIdentifier": identifier}
        properties = new_properties(PacketTypes.SUBSCRIBE, values) if identifier else None
        _, number = self._paho.subscribe(filters, properties=properties)
        self._subscribing[number or 0] = answer = self._loop.create_future()
        return answer

    def listen(self, on_message: Callable[[paho.MQTTMessage], None]) -> None:
        """Set `on_message`, and give it the messages that have come already."""
        self.on_message = on_message
        while self._early:
            on_message(self._early.pop(0))

    def acknowledge(self, number: int, qos: int) -> None:
        """Acknowledge a message of a kept session, unless this connection has ended."""
        if not self.ended.done():
            self._paho.ack(number, qos)

    def unsubscribe(self, filters: list[str]) -> None:
        self._paho.unsubscribe(filters)

    def probe(self) -> int:
        """Ask for an answer by unsubscribing from an unused filter. A ping cannot go at will."""
        self._last_probe = self._paho.unsubscribe(PROBE_FILTER)[1] or 0
        self._probed_at = monotonic()
        return self._last_probe

    def publish(
        self, topic: str, payload: bytes, qos: int, retain: bool, properties: Properties | None
    ) -> int:
        """Publish, and return the message's number. QoS 0 is answered once it is written."""
        while True:
            sent = self._paho.publish(topic, payload, qos, retain, properties)
            if sent.rc != paho.MQTT_ERR_QUEUE_SIZE:  # Its number is still taken, by an old message.
                return sent.mid

    def limit_tcp_retries(self, seconds: int) -> None:
        set_tcp_option(self._tcp, "TCP_USER_TIMEOUT", 1000 * seconds)

    def keep_path_open(self, idle: int, interval: int) -> None:
        """Have TCP send an empty packet after so many idle seconds, and repeat it if need be."""
        set_tcp_keepalive(self._tcp, idle, interval)

    def keep_alive(self, can_probe: bool) -> None:
        """Give a sign of life if it is time to, and hang up if the broker gives none.

        paho takes it for an outage when we put off reading the answer to its ping. So meanwhile
        probes stand in for pings, and any byte that waits to be read for an answer.
        """
        if self._tcp is None:
            return
        if not can_probe or (since := self._put_off_since) is None:
            self._paho.loop_misc()
        elif (silence := monotonic() - max(self.last_heard, since)) > 2 * self._keepalive:
            self.abort(f"the broker was silent for {silence:.0f} s")
        elif monotonic() - self._probed_at > self._keepalive / 2:
            self.probe()

    def disconnect(self, ends_session: bool = False) -> None:
        """Send DISCONNECT, so that the broker discards the will. Only MQTT 5 can end a session."""
        properties = None
        if ends_session and self.version == "5":
            properties = new_properties(PacketTypes.DISCONNECT, {"SessionExpiryInterval": 0})
        self._has_sent_disconnect = True
        self._paho.disconnect(properties=properties)
        self.write()
        self.abort("it was closed")

    def abort(self, reason: str) -> None:
        """Close at once, without sending DISCONNECT."""
        self._end(Ending(reason))

    def _end(self, ending: Ending) -> None:
        if not self.ended.done():
            self.ending = ending
            self.ended.set_result(ending.reason)
        if (tcp := self._tcp) is not None:
            self._tcp = None
            self._loop.remove_reader(tcp.fileno())
            self._loop.remove_writer(tcp.fileno())
            if self.meter is not None and self._tap is not None:
                self.meter.remove(self._tap)
            if self._has_sent_disconnect:  # A reset could overtake that, and set off the will.
                tcp.close()
            else:
                close_and_discard(tcp)
            if (stream := self._paho.socket()) is not None:
                stream.close()

    def pause_reading(self, is_paused: bool) -> None:
        """Stop reading, or go on. Unlike `may_read`, this costs no time while it lasts."""
        if self._tcp is None or is_paused == self._is_paused:
            return
        self._is_paused = is_paused
        if is_paused:
            self._loop.remove_reader(self._tcp.fileno())
            self._put_off_since = monotonic()
        else:
            self._loop.add_reader(self._tcp.fileno(), self._readable)
            self._loop.call_soon(self.read)

    def _readable(self) -> None:
        self.last_heard = monotonic()
        self.read()

    def read(self) -> None:
        """Read packets for a turn. With only one in each pass of the loop, HTTP would starve us."""
        if self._is_paused:
            return
        if self._tcp is not None and self.may_read():
            with self._turn:
                self._until_pause.begin()
                while self._read_packet():
                    self.last_heard = monotonic()
                    if self._is_paused or self._turn.is_over():
                        break
                    if self._until_pause.is_over():
                        self.on_pause()
                        self._until_pause.begin()
            self.on_pause()
        elif self._put_off_since is None:
            self._put_off_since = monotonic()
        stream = self._paho.socket()
        if self._tcp is not None and isinstance(stream, Stream) and stream.pending():
            self._loop.call_soon(self.read)

    def _read_packet(self) -> bool:
        self._has_read_packet = False
        try:
            if self._paho.loop_read() == paho.MQTT_ERR_PROTOCOL:
                self.met_unreadable_packet = True
                self.ending = replace(self.ending, was_unreadable=True)
        except Exception as error:
            log.exception("a packet from %s could not be handled", self.address)
            self.abort(f"a packet could not be handled: {error}")
        return self._has_read_packet and self._tcp is not None

    def _wants_to_write(self, *_: Any) -> None:
        self._loop.call_soon(self.write)

    def write(self) -> None:
        if self._tcp is not None and self._paho.want_write():
            set_tcp_option(self._tcp, "TCP_CORK", 1)  # paho writes each packet by itself.
            self._paho.loop_write()
            set_tcp_option(self._tcp, "TCP_CORK", 0)
        if (tcp := self._tcp) is not None:
            if self._next_write is not None:
                self._next_write.cancel()
            if self._tap is not None and self._tap.wait:
                self._loop.remove_writer(tcp.fileno())
                self._next_write = self._loop.call_later(self._tap.wait, self.write)
            elif self._paho.want_write():
                self._loop.add_writer(tcp.fileno(), self.write)
            else:
                self._loop.remove_writer(tcp.fileno())

    async def wait_for(self, answer: asyncio.Future[Any]) -> Any:
        """Return an answer. The time limit starts again whenever the broker sends anything."""
        asked = monotonic()
        while not answer.done():
            if self.ended.done():
                raise NoAnswer(self.ended.result())
            left = max(asked, self.last_heard) + self._timeout - monotonic()
            if left <= 0:
                self.has_timed_out = True
                raise NoAnswer(f"the broker did not answer in {self._timeout:.0f} s")
            await asyncio.wait(
                [answer, self.ended], timeout=left, return_when=asyncio.FIRST_COMPLETED
            )
        return answer.result()

    def _connected(self, _: Any, __: Any, flags: Any, reason: ReasonCode, said: Any) -> None:
        self.limits = Limits(
            getattr(said, "ReceiveMaximum", Limits.in_flight),
            getattr(said, "MaximumPacketSize", None),
            getattr(said, "MaximumQoS", 2),
            bool(getattr(said, "RetainAvailable", True)),
            self.version == "5" and bool(getattr(said, "SubscriptionIdentifierAvailable", True)),
            getattr(said, "TopicAliasMaximum", 0),
        )
        self.session_present = flags.session_present
        self._paho.on_log = None  # It costs time for every packet.
        if not self._accepted.done():
            self._accepted.set_result(reason)

    def _disconnected(self, _: Any, __: Any, flags: Any, reason: ReasonCode, said: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            hint = "; another client has the same id" if reason.value == codes.TAKEN_OVER else ""
            self._end(Ending(f"the broker hung up: {reason}{hint}", False, reason.value))
        elif reason == "Keep alive timeout":
            self.abort("the broker did not answer a ping")
        else:
            self._end(Ending("the connection was closed", is_ours=False))

    def _received(self, _: Any, __: Any, message: paho.MQTTMessage) -> None:
        self._has_read_packet = True
        self.on_message(message)

    def _published(self, _: Any, __: Any, number: int, reason: ReasonCode, said: Any) -> None:
        self._has_read_packet = True
        self.on_answer(number, reason if reason.value else None)

    def _unsubscribed(self, _: Any, __: Any, number: int, *said: Any) -> None:
        self._has_read_packet = True
        if number == self._last_probe:
            self._put_off_since = None
        self.on_answer(number, None)

    def _subscribed(self, _: Any, __: Any, number: int, given: list[ReasonCode], said: Any) -> None:
        if (answer := self._subscribing.pop(number, None)) is not None:
            answer.set_result(given)


def _tls_failure(error: ssl.SSLError | str) -> str:
    """Put OpenSSL's text in words that say which side objected to what."""
    text = re.sub(r".*\[SSL[^]]*\] | \(_ssl\.c:\d+\)", "", str(error))
    if "alert" not in text:
        hint = "; the broker may not speak TLS on this port" if "wrong version" in text else ""
        return f"TLS failed: {text}{hint}"
    alert = text.partition("alert ")[2]
    is_about_us = any(word in alert for word in ("certificate", "unknown ca", "handshake failure"))
    hint = "; check the client certificate" if is_about_us else ""
    return f"the broker refused the connection with the TLS alert '{alert}'{hint}"


def _ignore(*_: Any) -> None:
    pass


def new_properties(packet_type: int, values: dict[str, Any]) -> Properties:
    properties = Properties(packet_type)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(properties, name, value)
    return properties
