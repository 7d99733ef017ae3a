"""The far broker, which takes the output of a gateway."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import inf, nan
from time import monotonic
from typing import Any

from prometheus_client.core import Metric

from switchd.core.errors import InputError
from switchd.core.text.units import format_bytes
from switchd.daemon.observers.metrics import counter, counters, gauge
from switchd.daemon.seam import Outlet
from switchd.daemon.settings.allowance import Allowance
from switchd.daemon.settings.mqtt import MqttSettings
from switchd.daemon.store.store import Store
from switchd.daemon.transports import Banner
from switchd.daemon.transports.mqtt.client import codes
from switchd.daemon.transports.mqtt.client.connection import Client, Session
from switchd.daemon.transports.mqtt.client.connector import Connector, new_client_id
from switchd.daemon.transports.mqtt.client.outbox import Report
from switchd.daemon.transports.mqtt.client.outgoing import Outgoing
from switchd.daemon.transports.mqtt.downlink.downlink import Downlink
from switchd.daemon.transports.mqtt.loops import LoopGuard
from switchd.daemon.transports.mqtt.uplink.budget import Budget
from switchd.daemon.transports.mqtt.uplink.health import Health
from switchd.daemon.transports.mqtt.uplink.outbox import UplinkOutbox
from switchd.protocol.broker import ANSWER_SECONDS, BrokerAddress
from switchd.protocol.topics import Topics
from switchd.protocol.waiting import until

log = logging.getLogger(__name__)

# What the broker is told. Many would hang up on a message that takes longer than this to arrive.
# We notice an outage sooner by our own probes. A status's will comes after 1.5 times this.
BROKER_KEEPALIVE_SECONDS = 300
# The session is kept only to learn whether the broker has lost it, and retained state with it.
SESSION = Session(seconds=24 * 3600)
# With a downlink it holds commands. If the client id does not last, a crash abandons it.
LASTING_SESSION, WEEK_SESSION = Session(), Session(seconds=7 * 24 * 3600)
_LOOPBACK = {"localhost", "127.0.0.1", "::1"}


class Uplink:
    def __init__(
        self,
        settings: MqttSettings,
        outlet: Outlet,
        url: str,
        report_loss: Report,
        store: Store | None,
        faults: Callable[[], dict[str, Any]],
    ) -> None:
        self._has_store = has_store = store is not None
        self._settings, self._port = settings, outlet.port
        try:
            self.address = BrokerAddress.parse(url).with_files(
                settings.uplink_password_file,
                settings.uplink_ca_file,
                settings.uplink_cert_file,
                settings.uplink_key_file,
                settings.uplink_alpn,
            )
        except InputError as error:
            raise InputError(f"--uplink: {error}") from None
        is_given = "mqtt_keepalive" in settings.model_fields_set
        keepalive = settings.mqtt_keepalive if is_given else BROKER_KEEPALIVE_SECONDS
        values = outlet.port.values
        name = settings.uplink_client_id or values.setdefault("uplink.client_id", new_client_id())
        self._id_lasts = has_store or settings.uplink_client_id is not None
        session = SESSION if settings.mqtt_rules else None
        if settings.downlink:
            session = LASTING_SESSION if self._id_lasts else WEEK_SESSION
        self.outbox = UplinkOutbox(settings, outlet, report_loss)
        self.downlink: Downlink | None = None  # Given if there is a local broker.
        self._health, will = None, None
        if topic := settings.status_topic():
            send = partial(self.outbox.put, may_pack=False)
            self._health = Health(topic, outlet.port, send, faults)
            will = self._health.will
        self.connector = Connector(
            self.address, settings.mqtt_version, keepalive, will, name, session, is_far=True
        )
        self.connector.meter = self.outbox.meter
        if settings.uplink_budget is not None:
            allowance = Allowance.parse(settings.uplink_budget)
            now = store.clock.now if store else monotonic
            self.outbox.budget = Budget(allowance, values, self.outbox.meter.total, now)
        self._takes_aliases = True
        self.loops = LoopGuard(settings.uplink_prefix, self._send_loop_probe)
        # An earlier run may have left an exchange open. With a store, only a rule asks for QoS 2.
        self.outbox.left_qos_2_open = not has_store or any(r.qos == 2 for r in settings.mqtt_rules)
        if settings.downlink:  # A new session, which closes an open exchange, would lose commands.
            self.outbox.avoid_qos_2()

    def check(self, local: BrokerAddress, settings: MqttSettings) -> None:
        """Raise InputError if these settings, with this local broker, cannot work."""
        if any(r.is_packed for r in settings.mqtt_rules) and settings.uplink_prefix[-1:] not in "/":
            raise InputError(
                "with chunk_bytes or batch_ms, --uplink-prefix must end with /, "
                "or `switchd receive` cannot subscribe to what is sent"
            )
        hosts = {local.host, self.address.host}
        is_same = local.port == self.address.port and (len(hosts) == 1 or hosts <= _LOOPBACK)
        # Two users of one broker may each have topics of their own.
        is_same &= local.username == self.address.username
        if is_same and (settings.mqtt_rules or settings.downlink) and not settings.uplink_prefix:
            raise InputError(
                f"--uplink is the local broker, {local}, so messages would go round in a loop; "
                "name another broker, or give --uplink-prefix"
            )

    async def run(self) -> None:
        await self.connector.run(self._serve, self._prepare)

    async def close(self, seconds: float) -> None:
        """Disconnect cleanly if all is answered, and leave no session that nobody can resume."""
        if (health := self._health) and self.outbox.sender:
            is_idle = self.outbox.sender.is_idle
            health.say_goodbye()
            await until(lambda: health.has_said_goodbye and is_idle(), seconds)
        needs_will = health is not None and not health.has_said_goodbye
        if (sender := self.outbox.sender) and sender.is_idle() and not needs_will:
            self.connector.close(sender.client, ends_session=not self._id_lasts)
        if self.outbox.budget:
            self.outbox.budget.save()

    async def _prepare(self, client: Client) -> Client:
        if not client.session_present:
            self.outbox.retained.resend_all()
            self.outbox.packer.start_again()
        elif self.outbox.left_qos_2_open and client.limits.qos == 2 and not self._settings.downlink:
            # The broker would take a new message with the open one's number for a copy of it.
            client = await self.connector.with_new_session(client)
        self.outbox.left_qos_2_open = False
        return client

    async def _serve(self, client: Client) -> None:
        if self.downlink is not None:
            self.downlink.connected(client)
        else:
            client.listen(lambda message: client.acknowledge(message.mid, message.qos))
        if not self._takes_aliases:
            client.limits = replace(client.limits, aliases=0)
        sender = self.outbox.new_sender(client)
        patience = ANSWER_SECONDS + 2 * client.round_trip
        await until(lambda: sender.is_idle() or client.ended.done(), patience)
        if not client.ended.done():
            self.loops.connection_changed()
            self.outbox.begin(client)
            async with asyncio.TaskGroup() as tasks:
                reporting = self._health and tasks.create_task(self._health.run())
                await self.outbox.serve(sender, lambda: self.connector.in_use(client))
                if reporting:
                    reporting.cancel()
        if client.ending.code == codes.BAD_ALIAS and self._takes_aliases:
            self._takes_aliases = False
            log.warning("the uplink has refused a topic alias that it offered, so none are used")

    def _send_loop_probe(self, token: str) -> None:
        settings = self._settings
        topic = f"{settings.uplink_prefix}{Topics(self._port.name).input}/{token}"
        self.outbox.put(Outgoing(topic, b"", qos=0))

    def status(self) -> dict[str, Any]:
        outbox, sender = self.outbox, self.outbox.sender
        rate = sender and sender.window.rate
        return {
            **self.connector.status(),
            **outbox.status(),
            "resent": outbox.resent,
            "receiver": outbox.has_receiver,
            "max_messages": round(outbox.pace.rate, 1) if outbox.pace.rate < inf else None,
            "unacknowledged_bytes": outbox.unacknowledged_bytes(),
            "topic_aliases": sender and sender.aliases.most,
            "bytes": self._bytes(),
            "budget": self._budget(),
            "window_bytes": sender and sender.window.size,
            "path_bits_per_second": round(8 * rate) if rate else None,
            "round_trip_ms": sender and round(1000 * sender.window.round_trip, 3),
        }

    def _bytes(self) -> dict[str, Any]:
        meter = self.outbox.meter
        sent, received = meter.path_bytes()
        return {
            "sent": sent,
            "received": received,
            "layer": "ip" if meter.counts_ip else "mqtt",
            "mqtt_sent": meter.mqtt_sent,
            "mqtt_received": meter.mqtt_received,
        }

    def _budget(self) -> dict[str, Any] | None:
        if self.outbox.budget is None:
            return None
        status = self.outbox.budget.status()
        waiting = self._port.pending_packets + self.outbox.waiting
        return status | {"waiting": waiting if status["spent"] else 0}

    def metrics(self) -> Iterator[Metric]:
        status, connections = self.status(), self.connector.connections
        yield gauge("uplink_connected", "1 while the uplink is connected.", status["connected"])
        if status["receiver"] is not None:
            yield gauge("uplink_receiver", "0 if nothing subscribes to chunks.", status["receiver"])
        yield counter("uplink_connections", "Connections made to the uplink.", connections)
        yield counter("uplink_packets_resent", "Messages that were sent again.", status["resent"])
        yield gauge(
            "uplink_unacknowledged_bytes",
            "Bytes that have left the port, and that the uplink has yet to take.",
            status["unacknowledged_bytes"],
        )
        for name, key, what in (
            ("uplink_bytes", "", "Bytes on the path, with those of TLS, TCP and IP."),
            ("uplink_mqtt_bytes", "mqtt_", "Bytes of MQTT packets on the path."),
        ):
            counts = {way: status["bytes"][key + way] for way in ("sent", "received")}
            yield counters(name, what, "direction", counts)
        if (budget := status["budget"]) is not None:
            for name, key, what in (
                ("bytes", "bytes", "The bytes that --uplink-budget allows in a period."),
                ("used_bytes", "used_bytes", "The bytes of the budget that this period has used."),
                ("spent", "spent", "1 while only urgent messages go."),
                ("waiting_messages", "waiting", "Messages that wait while the budget is spent."),
            ):
                yield gauge(f"uplink_budget_{name}", what, budget[key])
        window = status["window_bytes"] or 0
        yield gauge("uplink_window_bytes", "How many bytes may be unacknowledged.", window)
        yield gauge(
            "uplink_round_trip_seconds",
            "The round trip of the empty path.",
            (status["round_trip_ms"] or 0) / 1000,
        )
        yield gauge(
            "uplink_path_bits_per_second",
            "What the path carried when it last had a queue. NaN until it has had one.",
            status["path_bits_per_second"] or nan,
        )

    def banner(self) -> Banner:
        clock = self._port.clock
        notes = [] if self.connector.connected else ["not connected yet, so packets wait"]
        if not self._port.link.counts_bytes and not clock.manual:
            notes.append(f"at most {clock.timetable.rate:g} messages a second, by --rate")
        banner = Banner([f"Uplink  {self.address}" + (f"  ({'; '.join(notes)})" if notes else "")])
        if budget := self.outbox.budget:
            used = f"{format_bytes(budget.status()['used_bytes'])} of it is used."
            forgets = "Without --store, a restart forgets what was used."
            banner.lines.append(
                f"      The budget is {budget}. {used if self._has_store else forgets}"
            )
        if packed := [rule.topic for rule in self._settings.mqtt_rules if rule.is_packed]:
            banner.lines.append(
                f"      Messages on {', '.join(packed)} are packed, and reach subscribers only "
                "if `switchd receive` runs beside that broker."
            )
        banner.lines += self._describe_topics()
        return banner

    def describe(self) -> list[str]:
        prefix = self._settings.uplink_prefix
        line = f"Uplink  {self.address}" + (f", with topics under {prefix}" if prefix else "")
        return [line, *self._describe_topics()]

    def _describe_topics(self) -> list[str]:
        settings = self._settings
        lines = [
            f"Downlink  {filter} comes to {filter.removeprefix(settings.uplink_prefix)}"
            for filter in settings.downlink_filters()
        ]
        return lines + ([f"Status  {settings.status_topic()}"] if self._health else [])

    def warnings(self, has_store: bool) -> list[str]:
        settings, warnings = self._settings, []
        if not settings.mqtt_rules and settings.mqtt.get_secret_value() != "off":
            warnings.append(
                "there are no mqtt_rules, so no device's message goes to the uplink, only packets"
            )
        if (prefix := settings.uplink_prefix) and not prefix.endswith("/"):
            topic = settings.mqtt_rules[0].topic if settings.mqtt_rules else "plant/#"
            warnings.append(
                f"--uplink-prefix {prefix} does not end with a slash, so {topic} goes to "
                f"{prefix}{topic}; did you mean {prefix}/?"
            )
        if settings.downlink and not (has_store or settings.uplink_client_id):
            warnings.append(
                "without --store or --uplink-client-id, commands that are published while "
                "switchd is stopped are lost"
            )
        for rule in settings.mqtt_rules if settings.downlink else ():
            if rule.qos == 2 and not rule.is_packed:
                warnings.append(f"with --downlink, the rule for {rule.topic} is sent at QoS 1")
        return warnings
