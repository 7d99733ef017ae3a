"""The port's own broker: input, status and notices, and output too if there is no uplink."""

import asyncio
import logging
import shlex
from collections.abc import Callable
from typing import Any

from msgspec.json import encode
from paho.mqtt.client import MQTTMessage
from paho.mqtt.subscribeoptions import SubscribeOptions

from switchd.core.errors import InputError, quote
from switchd.core.packet import DropReason, Packet
from switchd.daemon.logs import Throttle
from switchd.daemon.observers.notices import drop_notice
from switchd.daemon.seam import Inlet, Outlet
from switchd.daemon.settings.mqtt import MqttSettings
from switchd.daemon.transports import Banner
from switchd.daemon.transports.mqtt.client.connection import (
    BrokerError,
    Client,
    NoAnswer,
    Session,
    Will,
)
from switchd.daemon.transports.mqtt.client.connector import Connector
from switchd.daemon.transports.mqtt.client.outbox import CHECK_SECONDS, Report
from switchd.daemon.transports.mqtt.client.outgoing import Outgoing
from switchd.daemon.transports.mqtt.client.sender import Sender
from switchd.daemon.transports.mqtt.embedded.broker import EmbeddedBroker
from switchd.daemon.transports.mqtt.local import discards
from switchd.daemon.transports.mqtt.local.inbox import Inbox
from switchd.daemon.transports.mqtt.local.outbox import LocalOutbox
from switchd.daemon.transports.mqtt.local.presence import OFFLINE, Presence
from switchd.daemon.transports.mqtt.local.session import KeptSession
from switchd.daemon.transports.mqtt.loops import LoopGuard
from switchd.protocol.broker import BrokerAddress
from switchd.protocol.errors import Refusal
from switchd.protocol.limits import MAX_TOPIC_LENGTH
from switchd.protocol.packets import example_packet
from switchd.protocol.routes import Routes
from switchd.protocol.topics import Topics, covers, without_overlap
from switchd.protocol.waiting import until

log = logging.getLogger(__name__)

ERRORS_PER_SECOND = 20
OFFLINE_SECONDS = 0.5
STORED = 1  # The identifier of the subscription that brings what was retained before it.


class LocalBroker:
    def __init__(
        self,
        settings: MqttSettings,
        inlet: Inlet,
        outlet: Outlet,
        deliver: Callable[[Packet], None],
        report_loss: Report,
        loops: LoopGuard | None,
    ) -> None:
        self._settings, self._port, self._turns = settings, inlet.port, inlet.turns
        self._topics = topics = Topics(inlet.port.name)
        url, self._embedded = settings.mqtt.get_secret_value(), None
        if url == "embedded":
            self._embedded = EmbeddedBroker(settings, inlet.store.folder if inlet.store else None)
            url = self._embedded.url
        self.address = BrokerAddress.parse(url).with_files(
            settings.mqtt_password_file,
            settings.mqtt_ca_file,
            settings.mqtt_cert_file,
            settings.mqtt_key_file,
        )
        name, self.session = settings.mqtt_client_id, None
        if inlet.store is not None:
            self.session = KeptSession(inlet.store.writer, inlet.port.values, name)
            name = self.session.client_id
        self.connector = Connector(
            self.address,
            settings.mqtt_version,
            settings.mqtt_keepalive,
            Will(topics.status, OFFLINE),
            client_id=name,
            session=Session() if self.session else None,
        )
        self.outbox = LocalOutbox(outlet, settings.mqtt_keepalive, report_loss)
        self.inbox = Inbox(settings, inlet, topics, self.report, deliver, loops)
        # Stored messages wait in the port while the broker that is to take them is away.
        self._holds_link = inlet.store is not None and settings.uplink is None
        self._outlet = outlet
        self._hold_link(True)
        self.subscribers_behind = 0
        self._presence = Presence(inlet.port, settings.mqtt_qos, topics, self.outbox)
        self._errors = Throttle(ERRORS_PER_SECOND, 1)
        self._discards = discards.Discards(inlet.port.values)
        self._sees_retain_flags = False
        self._failed_starts = 0
        self.on_new_session: Callable[[], None] = lambda: None
        self._listener: Client | None = None
        self._filters = self.inbox.routes.subscriptions()  # Subscribed to, now or on connecting.
        if self.session is not None:
            self.inbox.on_unmatched = self._warn_of_earlier_rules
        self._subscribing = asyncio.Lock()
        if settings.mqtt_drop_notices:
            inlet.port.on_any_drop(self._dropped)

    async def open(self) -> None:
        if self._embedded is not None:
            await self._embedded.start()
            if self._embedded.is_fallback:
                self.connector.wanted_version = "3.1.1"

    def close(self) -> None:
        if self._embedded is not None:
            self._embedded.stop()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.connector.run(self._serve))
            tasks.create_task(self.inbox.batches.run())
            if self._embedded is not None:
                tasks.create_task(self._embedded.keep_running())

    async def say_offline(self) -> None:
        self._presence.say_offline()
        await until(self.outbox.is_empty, OFFLINE_SECONDS)
        if self._embedded is not None and (sender := self.outbox.sender) is not None:
            self.connector.close(sender.client)
            if self.outbox.delivered:
                self.subscribers_behind = await self._embedded.wait_for_readers(
                    lambda: self._port.grace_ends
                )

    async def change_rules(self, new: MqttSettings) -> None:
        """Take the rules of these settings, or raise InputError and keep the present ones.

        A topic that both the old and the new rules have stays subscribed throughout.
        """
        if self._embedded is not None:
            self._embedded.check_filters(new)
        settings = self._settings
        async with self._subscribing:
            try:
                if (client := self._listener) is not None and not client.ended.done():
                    # Until the broker has agreed, the messages of either may come.
                    rules = [*new.mqtt_rules, *settings.mqtt_rules]
                    self.inbox.set_rules(new.model_copy(update={"mqtt_rules": rules}))
                    await self._resubscribe(client, new)
                settings.mqtt_rules = new.mqtt_rules
            finally:
                self.inbox.set_rules(settings)

    async def _resubscribe(self, client: Client, new: MqttSettings) -> None:
        old = self._filters
        wanted = Routes(new.mqtt_input, new.mqtt_rules, self._topics).subscriptions()
        # A wider filter stays until the next connection: with both, messages would come twice.
        kept = [filter for filter in old if any(covers(filter, other) for other in wanted)]
        filters = without_overlap([*wanted, *kept])
        added = [filter for filter in filters if filter not in old]
        try:
            if added:
                await self._subscribe(client, added, bool(new.mqtt_rules))
        except NoAnswer as error:
            return client.abort(str(error))  # The next connection subscribes to all.
        except BrokerError as error:
            client.unsubscribe(added)
            raise InputError(str(error)) from None
        if removed := [filter for filter in old if filter not in filters]:
            client.unsubscribe(removed)
        self._subscribed(client, filters)

    def _hold_link(self, is_down: bool) -> None:
        if self._holds_link:
            self._outlet.set_down("broker", is_down)

    def report(self, topic: str, refusal: Refusal, **more: Any) -> bool:
        """Publish an error and return True, unless there have been too many of late."""
        if (held := self._errors.passes()) is not None:
            details = {"topic": topic[:MAX_TOPIC_LENGTH], "suppressed": held}
            self._notify(self._topics.errors, encode(refusal.as_dict() | details | more))
        return held is not None

    def _dropped(self, packet: Packet, reason: DropReason, slot: int) -> None:
        self._notify(self._topics.dropped, drop_notice(packet, reason, slot))

    def _notify(self, topic: str, payload: bytes) -> None:
        if self.outbox.accepts(is_packet=False):
            self.outbox.put(Outgoing(topic, payload, self._settings.mqtt_qos))

    async def _serve(self, client: Client) -> None:
        """Subscribe and publish until the connection ends.

        Input gets a connection of its own, or acknowledgements would wait behind a flood of it. One
        connection serves for both with an uplink, a store or a given client id, and after two
        failed starts in a row, since a broker may allow us only one.
        """

        def start() -> None:
            self._presence.say_online()
            self.connector.in_use(client)
            self._hold_link(False)

        self._presence.connecting()
        sender = self.outbox.new_sender(client)
        self._failed_starts += 1
        has_one_id = self.session is not None or self._settings.mqtt_client_id is not None
        is_shared = has_one_id or self._settings.uplink is not None or self._failed_starts % 3 == 0
        listener = client if is_shared else await self.connector.second_connection(client)
        pinging = None if is_shared else asyncio.create_task(_keep_alive(listener, sender))
        try:
            self._sees_retain_flags = (
                bool(self._settings.mqtt_rules) and listener.limits.subscription_ids
            )
            if self.session is not None:
                self.session.connected(client)
                self._check_version(client, self.session.client_id)
            if not listener.session_present:
                self.on_new_session()
            listener.listen(self._received)
            if not is_shared:
                listener.on_pause = client.read
            listener.may_read = lambda: self._turns.play_overdue() and self.inbox.batches.has_room()
            async with self._subscribing:
                filters = self.inbox.routes.subscriptions()
                await self._subscribe(listener, filters, bool(self._settings.mqtt_rules))
                self._subscribed(listener, filters)
            self._watch_discards(listener)
            if not client.ended.done():
                self._failed_starts = 0
                await self.outbox.serve(sender, start)
        finally:
            self._hold_link(True)
            listener.abort("it was closed")
            client.met_unreadable_packet |= listener.met_unreadable_packet
            if pinging is not None:
                pinging.cancel()

    async def _subscribe(self, client: Client, filters: list[str], has_rules: bool) -> None:
        """Subscribe so that live messages show their retain flag, as only MQTT 5 allows.

        Stored messages then look the same. So we subscribe twice: with an identifier, which the
        stored ones carry, and again without, asking for no stored ones.
        """
        self._sees_retain_flags = has_rules and client.limits.subscription_ids
        qos = self._settings.mqtt_qos
        # At QoS 2 paho would take a message off the broker's hands before it is stored.
        has_qos_2 = self.session is None and not (self._embedded and self._embedded.is_fallback)
        if qos and has_rules and has_qos_2:
            qos = 2  # A message comes with the lower of this and its own.
        if self._sees_retain_flags:
            first = SubscribeOptions(qos, retainAsPublished=True)
            second = SubscribeOptions(qos, False, True, SubscribeOptions.RETAIN_DO_NOT_SEND)
            answers = [
                client.subscribe([(filter, first) for filter in filters], STORED),
                client.subscribe([(filter, second) for filter in filters]),
            ]
        else:
            answers = [client.subscribe([(filter, qos) for filter in filters])]
        for answer in answers:
            for filter, code in zip(filters, await client.wait_for(answer), strict=False):
                if code.is_failure and filter != self._topics.status:
                    raise BrokerError(f"the broker refused the subscription to {filter}: {code}")

    def _subscribed(self, client: Client, filters: list[str]) -> None:
        self._listener, self._filters = client, filters
        if self.session is not None:
            self.session.subscribed(client, filters)
            if self._embedded is not None:
                self._embedded.save()

    def _check_version(self, client: Client, name: str) -> None:
        """Warn if the session was made in the other MQTT version, which may spoil retain flags.

        Mosquitto 2.0.11 keeps a subscription's old options when it is made again.
        """
        values = self._port.values
        if not client.session_present:
            values["mqtt.version"] = client.version
        made_in = values.setdefault("mqtt.version", client.version)
        if made_in != client.version and self._settings.mqtt_rules:
            log.warning(
                "the session on %s was made in MQTT %s and now has %s, so retain flags may be "
                "misread. If that is to last, stop switchd and run `mosquitto_sub -i %s -t x -E` "
                "there, which ends the session and discards its queue",
                *(self.address, made_in, client.version, shlex.quote(name)),
            )

    def _watch_discards(self, client: Client) -> None:
        has_count = self._embedded is None or not self._embedded.is_fallback
        if self.session is not None and has_count and not self.inbox.routes.covers(discards.TOPIC):
            self._discards.subscribe(client)

    def _warn_of_earlier_rules(self, topic: str) -> None:
        if not any(covers(filter, topic) for filter in self._filters):
            self.inbox.on_unmatched = lambda topic: None
            log.warning(
                "the broker had queued messages for earlier rules, such as one on %s. "
                "No present rule takes them, so they are skipped as unmatched",
                quote(topic),
            )

    def _received(self, message: MQTTMessage) -> None:
        on_taken = None
        if self.session is not None and message.qos:
            if self._port.closing:
                return  # The broker keeps it for the next start.
            on_taken = self.session.expect(message)
        is_stored = message.retain
        if is_stored and self._sees_retain_flags:
            is_stored = hasattr(message.properties, "SubscriptionIdentifier")
        try:
            topic = message.topic
        except UnicodeDecodeError:  # Not every broker keeps these out.
            self.inbox.skipped["unmatched"] += 1
        else:
            if topic == self._topics.status:
                self._presence.heard(bytes(message.payload), is_stored)
            elif topic == discards.TOPIC:
                self._discards.heard(bytes(message.payload))
            is_ours = topic in (self._topics.status, discards.TOPIC)
            if not is_ours or self.inbox.routes.covers(topic):
                return self.inbox.receive(topic, message, is_stored, on_taken)
        if on_taken is not None:
            on_taken()

    def banner(self, has_output: bool, has_token: bool) -> Banner:
        broker, settings, embedded = self.address, self._settings, self._embedded
        banner = Banner(
            [f"MQTT  {broker}" + (f"  (embedded broker: {embedded.name})" if embedded else "")]
        )
        if self.session is not None and not settings.mqtt_qos:
            banner.warnings.append(
                "with --mqtt-qos 0 the broker keeps nothing while switchd is away, "
                "and a message is lost if switchd stops before it is stored"
            )
        if embedded is not None:
            banner.lines += embedded.shortcomings()
            if has_token:
                banner.warnings.append(
                    "the token does not cover the embedded broker, which any local user can reach"
                )
        if broker.path is not None:  # Mosquitto's clients have no WebSockets.
            return banner
        flags = f"-h {broker.host} -p {broker.port}"
        if broker.username:
            flags += ' -u "$MQTT_USER" -P "$MQTT_PASSWORD"'
        if broker.tls:
            ca_file = settings.mqtt_ca_file
            flags += f" --cafile {shlex.quote(str(ca_file))}" if ca_file else " --tls-use-os-certs"
        packet = example_packet(self._port.link.counts_bytes)
        banner.examples.append(f"mosquitto_pub {flags} -t {self._topics.input} -m '{packet}'")
        if has_output:
            banner.examples.append(f"mosquitto_sub {flags} -t '{self._topics.output}/#'")
        return banner


async def _keep_alive(client: Client, sender: Sender) -> None:
    while not client.ended.done():
        await asyncio.sleep(CHECK_SECONDS)
        client.read()  # After a stall of ours, what has come is a sign of life.
        client.keep_alive(sender.can_probe)
