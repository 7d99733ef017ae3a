"""Staying connected to one broker for ever, in the best version of MQTT that it has."""

import asyncio
import logging
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import replace
from time import monotonic
from typing import Any

from switchd.core.errors import InputError
from switchd.daemon.transports.mqtt.client import codes
from switchd.daemon.transports.mqtt.client.backoff import Backoff, Failure
from switchd.daemon.transports.mqtt.client.connection import (
    BrokerError,
    Client,
    NoAnswer,
    Refused,
    Session,
    Will,
)
from switchd.daemon.transports.mqtt.client.meter import Meter
from switchd.daemon.transports.mqtt.client.sockets import in_thread
from switchd.protocol.broker import BrokerAddress

log = logging.getLogger(__name__)

STEADY_SECONDS = 5  # A connection that lasted this long, and some round trips, ended the outage.
WATCH_SECONDS = 1  # While waiting to try again, the files of secrets are looked at this often.


def new_client_id() -> str:
    return f"switchd{secrets.token_hex(8)}"  # Some brokers take 23 characters at most.


class Connector:
    def __init__(
        self,
        address: BrokerAddress,
        version: str,
        keepalive: int,
        will: Will | None = None,
        client_id: str | None = None,
        session: Session | None = None,
        is_far: bool = False,
    ) -> None:
        self.address, self.wanted_version = address, version
        self._keepalive, self._will, self._session = keepalive, will, session
        self._backoff = Backoff(is_far, monotonic())
        self.meter: Meter | None = None
        self._is_closed = False
        self.version: str | None = None  # Of the present connection, once it is in use.
        self.connections = 0
        self.error: str | None = None
        self._lacks_version_5 = False
        self._has_new_session = False  # A connection that was not used found none, and made one.
        self._unreadable_in_a_row = 0
        # One id for all connections: the broker then ends a stale one, and publishes its will,
        # before the new one says anything.
        self._name = client_id or new_client_id()

    @property
    def connected(self) -> bool:
        return self.version is not None

    def has_tried(self) -> bool:
        return self.connected or self.error is not None

    def status(self) -> dict[str, Any]:
        return {
            "broker": str(self.address),
            "connected": self.connected,
            "error": self.error,
            "version": self.version,
        }

    def in_use(self, client: Client) -> None:
        """Mark the connection as in use. `serve` calls this once it has set it up."""
        if self.error is not None:
            log.info("connected to %s", self.address)
        self.version, self.error = client.version, None
        self.connections += 1

    async def second_connection(self, first: Client, name: str | None = None) -> Client:
        """Open another connection to the broker, with no will. When it ends, so does the first."""
        name = name or new_client_id().replace("switchd", "switchi")
        second = Client(first.address, name, first.version, self._keepalive, None)
        await second.connect()
        second.ended.add_done_callback(lambda ended: first.abort(ended.result()))
        return second

    async def with_new_session(self, client: Client) -> Client:
        """Reconnect with an empty session. A clean connection in between discards the old one."""
        client.disconnect()
        (await self._try(client.version, self._will, None)).disconnect()
        return await self._connect_with(client.version)

    def close(self, client: Client, ends_session: bool = False) -> None:
        self._is_closed = True
        client.disconnect(ends_session)

    async def run(
        self,
        serve: Callable[[Client], Awaitable[None]],
        prepare: Callable[[Client], Awaitable[Client]] | None = None,
    ) -> None:
        """Give `serve` each new connection, or the one that `prepare` puts in its place.

        `serve` returns when the connection has ended.
        """
        while True:
            try:
                await self._renew_secrets()
                client = await self._connect()
                if self._has_new_session:
                    client.session_present = self._has_new_session = False
                if prepare is not None:
                    client = await prepare(client)
                await self._use(client, serve)
                reason = f"the connection was lost ({client.ending.reason})"
                if client.met_unreadable_packet:
                    reason = "the broker sent a packet that cannot be read"
                    if self.wanted_version == "5":
                        reason += " (--mqtt-version auto gets past such a message)"
                failure: Failure = "busy" if client.ending.code in codes.BUSY else "lost"
            except BrokerError as error:
                reason, failure = str(error), error.failure
            if self._is_closed:
                return
            if reason != self.error:
                log.warning("no connection to %s: %s; trying again", self.address, reason)
            self.error = reason
            await self._wait(self._backoff.wait(failure, monotonic()))

    async def _use(self, client: Client, serve: Callable[[Client], Awaitable[None]]) -> None:
        began = monotonic()
        try:
            await serve(client)
        except NoAnswer:
            if not client.met_unreadable_packet:
                raise
        finally:
            self.version = None
            client.abort("it was closed")
            if is_steady := monotonic() - began > STEADY_SECONDS + 4 * client.round_trip:
                self._backoff.reset(monotonic())
            again = client.met_unreadable_packet and not is_steady
            self._unreadable_in_a_row = self._unreadable_in_a_row + 1 if again else 0

    async def _wait(self, seconds: float) -> None:
        """Sleep for this long, or until a file with a secret has changed."""
        end, stamp = monotonic() + seconds, self.address.files.stamp()
        while (left := end - monotonic()) > 0:
            await asyncio.sleep(min(left, WATCH_SECONDS))
            if self.address.files.stamp() != stamp:
                return

    async def _renew_secrets(self) -> None:
        if self.address.files_have_changed():
            try:
                self.address = await in_thread(self.address.read_files)
            except InputError as error:  # A renewal may be half done.
                log.warning("%s; the secrets for %s stay as they were", error, self.address)

    async def _connect(self) -> Client:
        if self.wanted_version != "auto":
            return await self._connect_with(self.wanted_version)
        if self._unreadable_in_a_row >= 3:
            # A retained message with a property that paho rejects would come again for ever.
            log.warning(
                "%s sends MQTT 5 that cannot be read; using 3.1.1 until the next connection, "
                "so messages lose their properties, and live ones their retain flag",
                self.address,
            )
            return await self._connect_with("3.1.1")
        while True:
            try:
                client = await self._connect_with("5")
            except Refused as refusal:
                if refusal.code != codes.UNSUPPORTED_VERSION:
                    raise
                return await self._connect_with("3.1.1")
            except NoAnswer:
                client = await self._connect_with("3.1.1")
                if self._lacks_version_5:
                    return client
                # The path may have come back between the two tries, so 5 gets another.
                self._lacks_version_5 = True
                self._has_new_session |= not client.session_present
                client.disconnect()
            else:
                self._lacks_version_5 = False
                return client

    async def _connect_with(self, version: str) -> Client:
        """Connect in one version, and scale down a will that asks for more than the broker has."""
        will = self._will
        while True:
            try:
                return await self._try(version, will, self._session)
            except Refused as refusal:
                if will and will.retain and refusal.code == codes.NO_RETAIN:
                    will = replace(will, retain=False)
                elif will and will.qos and refusal.code == codes.NO_QOS:
                    will = replace(will, qos=0)
                elif will and refusal.code == codes.PARTICULAR:  # Azure Event Grid's answer.
                    log.warning("%s may not take a will, so none is left with it", self.address)
                    will = None
                elif version != "5" and refusal.code == codes.BAD_CLIENT_ID:
                    hint = f"Mosquitto also says so if a keep-alive of {self._keepalive} s is over"
                    reason = f"{refusal}; {hint} its limit: see --mqtt-keepalive"
                    raise BrokerError(reason, refusal.failure) from None
                else:
                    raise

    async def _try(self, version: str, will: Will | None, session: Session | None) -> Client:
        timeout, began = self._backoff.timeout(), monotonic()
        client = Client(
            self.address, self._name, version, self._keepalive, will, session, timeout, self.meter
        )
        try:
            await client.connect()
        except BrokerError as error:
            if client.has_timed_out:
                self._backoff.timed_out(client.was_reached)
            if isinstance(error, NoAnswer):
                raise self._explain(error, client) from None
            if not isinstance(error, Refused):
                self._lacks_version_5 = False
            raise
        self._backoff.connected(monotonic() - began)
        return client

    def _explain(self, error: NoAnswer, client: Client) -> NoAnswer:
        # After a TLS handshake it is the broker itself that hangs up, and not a proxy before it.
        is_refusal = self.address.tls and not client.has_timed_out
        causes = [
            "the broker may not accept the client's certificate or id"
            if is_refusal
            else "the path may be down"
        ]
        if not self.address.tls:
            causes.append("the broker may expect TLS")
        if client.version == "5":
            causes.append("it may lack MQTT 5")
        elif self._will is not None:
            causes.append("it may forbid retained messages or QoS 1, which only MQTT 5 can say")
        reason = f"{error}; {', or '.join(causes)}"
        return NoAnswer(reason, "refused" if is_refusal else "unreachable")
