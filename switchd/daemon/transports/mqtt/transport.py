"""MQTT as the service sees it: the local broker, the uplink, and where output goes."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar

from prometheus_client.core import Metric

from switchd.core.errors import InputError, quote
from switchd.core.packet import DropReason, Packet
from switchd.daemon.observers.metrics import counter, counters, gauge
from switchd.daemon.seam import Inlet, Outlet
from switchd.daemon.settings.mqtt import MqttSettings
from switchd.daemon.transports import Banner, Transport
from switchd.daemon.transports.mqtt.client.outbox import Outbox
from switchd.daemon.transports.mqtt.client.outgoing import LossReason, Outgoing
from switchd.daemon.transports.mqtt.downlink.downlink import Downlink
from switchd.daemon.transports.mqtt.local.broker import LocalBroker
from switchd.daemon.transports.mqtt.messages import (
    STORED_KIND,
    DeviceMessage,
    device_output,
    json_output,
)
from switchd.daemon.transports.mqtt.status import DownlinkStatus, MqttStatus, UplinkStatus
from switchd.daemon.transports.mqtt.uplink.broker import Uplink
from switchd.protocol.errors import Cause, Refusal
from switchd.protocol.routes import short_deadlines
from switchd.protocol.rule_checks import describe_rules, rule_warnings
from switchd.protocol.rules import Rule
from switchd.protocol.topics import Topics
from switchd.protocol.waiting import until
from switchd.schedulers.catalogue import uplink_warnings
from switchd.schedulers.registry import create_scheduler

log = logging.getLogger(__name__)

FLUSH_SECONDS = 2


class Mqtt(Transport):
    """Joins the port to its brokers. It exists with `--mqtt off` too, for the status to say so."""

    name = "MQTT"
    status_types: ClassVar = {
        "mqtt": MqttStatus | None,
        "uplink": UplinkStatus | None,
        "downlink": DownlinkStatus | None,
    }

    def __init__(
        self, settings: MqttSettings, inlet: Inlet, outlet: Outlet, has_token: bool
    ) -> None:
        self.settings, self._port, self._has_token = settings, inlet.port, has_token
        self._store, self._outlet = inlet.store, outlet
        inlet.rejected["mqtt"] = 0
        self.reload_error: str | None = None  # Why the last reload of the rules was refused.
        self._local: LocalBroker | None = None
        self._uplink: Uplink | None = None
        self._downlink: Downlink | None = None
        if settings.uplink is not None:
            self._uplink = Uplink(
                settings,
                outlet,
                settings.uplink.get_secret_value(),
                self._report_loss,
                inlet.store,
                self._faults,
            )
        if settings.mqtt.get_secret_value() != "off":
            loops = self._uplink.loops if self._uplink else None
            self._local = LocalBroker(
                settings, inlet, outlet, self._publish_message, self._report_loss, loops
            )
        inlet.port.on_change(self._changed)
        if self._local:
            inlet.port.on_any_drop(self._dropped)
        if self._local and self._store:
            self._store.restorers[STORED_KIND] = self._restore
        if self._local and self._uplink:
            self._uplink.check(self._local.address, settings)
            retained, prefix = self._uplink.outbox.retained, settings.uplink_prefix
            self._local.inbox.retained_on_uplink = lambda topic: retained.payload_of(prefix + topic)
            self._pack_if_asked(settings.mqtt_rules)
            inbox = self._local.inbox
            inbox.on_new_rules = self._uplink.outbox.packer.rules_changed
            self._downlink = self._uplink.downlink = Downlink(
                settings,
                inlet.port,
                self._local.outbox,
                lambda topic: inbox.rule_of(topic) is not None,
                retained.is_own,
            )
            if settings.downlink:
                inbox.is_command = self._downlink.is_not_for_uplink
                self._local.on_new_session = self._downlink.local_echoes.clear
        self._brokers = [broker for broker in (self._uplink, self._local) if broker]
        self._output: Outbox | None = self._brokers[0].outbox if self._brokers else None
        self._packet_topic = Topics(inlet.port.name).output
        self._device_prefix = f"{self._packet_topic}/"
        if self._uplink:
            self._device_prefix = settings.uplink_prefix
            self._packet_topic = settings.uplink_prefix + self._packet_topic
        if self._output:
            outlet.deliver_to(self._publish_packet)

    async def open(self) -> None:
        if self._local:
            await self._local.open()

    def close(self) -> None:
        if self._local:
            self._local.close()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for broker in self._brokers:
                tasks.create_task(broker.run())
            if self._downlink:
                tasks.create_task(self._downlink.run())
            await super().run()

    def has_started(self) -> bool:
        return all(broker.connector.has_tried() for broker in self._brokers)

    def why_not_ready(self) -> str | None:
        """Name an absent local broker. A gateway is ready without its uplink."""
        if self._local and not self._local.connector.connected:
            return "not subscribed at the MQTT broker"
        return None

    async def flush(self) -> None:
        """Give the brokers a little time for what is queued, then say offline."""
        if self._store:  # So that the local broker gets its last acknowledgements.
            with suppress(Refusal, TimeoutError):
                await asyncio.wait_for(self._store.written(), FLUSH_SECONDS)
        await until(lambda: all(b.outbox.is_empty() for b in self._brokers), FLUSH_SECONDS)
        if self._uplink:
            await self._uplink.close(FLUSH_SECONDS)
        if self._local:
            await self._local.say_offline()

    async def change_rules(self, rules: list[Rule]) -> None:
        """Take these rules, or raise InputError and keep the present ones."""
        if self._local is None:
            raise InputError("MQTT is off")
        if not rules:  # The file may be half written.
            raise InputError("there are no mqtt_rules; to run without any, restart")
        # An unchanged rule stays the same object, by which the packer keeps its order.
        rules = [next((old for old in self.settings.mqtt_rules if old == r), r) for r in rules]
        new = self.settings.model_copy(update={"mqtt_rules": rules})
        if self._uplink:
            self._uplink.check(self._local.address, new)
        self._pack_if_asked(rules)
        await self._local.change_rules(new)

    def _restore(
        self, details: dict[str, Any], body: bytes, waited: float
    ) -> tuple[DeviceMessage, str]:
        assert self._local is not None
        if self._uplink and details["qos"] == 2:  # Its rule may no longer say so.
            self._uplink.outbox.left_qos_2_open = True
        return self._local.inbox.restore(details, body, waited)

    def _pack_if_asked(self, rules: list[Rule]) -> None:
        if self._local and self._uplink and any(rule.is_packed for rule in rules):
            self._uplink.outbox.packer.follow(self._local.inbox.rule_of)

    def _faults(self) -> dict[str, Any]:
        """Return what the far side should know to be wrong on site."""
        assert self._uplink is not None
        uplink, downlink = self._uplink.status(), self._downlink
        faults = {
            "local_broker_away": self._local and not self._local.connector.connected,
            "store_failing": self._store and self._store.writer.error is not None,
            "reload_refused": self.reload_error is not None,
            "downlink_refused": downlink and downlink.subscription.error is not None,
            "no_receiver": uplink["receiver"] is False,
            "budget_spent": uplink["budget"] and uplink["budget"]["spent"],
        }
        found = [name for name, applies in faults.items() if applies]
        return {"faults": found} if found else {}

    def _publish_packet(self, packet: Packet, slot: int, transit: int) -> None:
        if self._has_room_for(packet):
            qos, clock, name = self.settings.mqtt_qos, self._port.clock, self._port.name
            self._put(
                packet, json_output(self._packet_topic, qos, packet, slot, transit, clock, name)
            )

    def _publish_message(self, packet: Packet) -> None:
        message: DeviceMessage = packet.payload
        if not self._has_room_for(packet):
            return self._state_settled(message)
        if self._uplink:
            self._uplink.loops.sending(message)
        output = device_output(self._device_prefix + message.topic, packet, self._port.clock)
        if message.serial:
            output.on_settle = lambda loss: self._state_settled(message)
        self._put(packet, output)
        if self._downlink:
            self._downlink.expect_echo(output)

    def _state_settled(self, message: DeviceMessage) -> None:
        if self._local and not self._port.closing:  # Otherwise its row may stay in the store.
            self._local.inbox.newest_state.settled(message)

    def _has_room_for(self, packet: Packet) -> bool:
        assert self._output is not None
        has_room = self._output.accepts(is_packet=True)
        if not has_room and self._store and (settle := self._store.hand_over(packet)):
            settle("queue_full" if self._output.sender else "disconnected")
        if not has_room and self._uplink:
            self._outlet.await_confirmation(packet)("queue_full")
            self._log_loss(packet, "queue_full")
        return has_room

    def _put(self, packet: Packet, message: Outgoing) -> None:
        assert self._output is not None
        if self._store and (delete_row := self._store.hand_over(packet)):
            message.also_on_settle(delete_row)
        if self._uplink:
            message.also_on_settle(self._outlet.await_confirmation(packet))
            message.also_on_settle(partial(self._left_uplink, packet))
        self._output.put(message)

    def _left_uplink(self, packet: Packet, loss: LossReason | None) -> None:
        clock = self._port.clock
        if loss in ("expired", "unconfirmed") and clock.time() > clock.start_time(packet.expires):
            self._log_loss(packet, loss)  # The outbox reports other losses itself.

    def _dropped(self, packet: Packet, reason: DropReason, slot: int) -> None:
        if reason not in ("superseded", "shutdown", "withdrawn"):
            self._log_loss(packet, reason)

    def _log_loss(self, packet: Packet, reason: str) -> None:
        """Name a device's lost message. Without an uplink, only an urgent one is news."""
        message = packet.payload
        if isinstance(message, DeviceMessage) and (self._uplink or message.urgent):
            log.warning(
                "a message of the flow %s on %s is lost, as %s",
                *(quote(packet.flow), quote(message.topic), reason),
                extra={"about": (packet.flow, message.urgent)},
            )

    def _report_loss(self, message: Outgoing, reason: LossReason, why: str) -> None:
        what = f"a message of {len(message.payload):,} bytes"
        log.warning("%s on %s is lost, as %s: %s", what, quote(message.topic), reason, why)
        if self._local and message.is_packet:
            error = Refusal(Cause.UNAVAILABLE, f"{what} was not delivered: {why}")
            self._local.report(message.topic, error, id=message.packet_id, reason=reason)

    def _changed(self, change: dict[str, Any]) -> None:
        warnings = []
        if self._local and "rate" in change:
            warnings += short_deadlines(self.settings.mqtt_rules, change["rate"])
        if self._uplink and (spec := change.get("scheduler")):  # It has not taken over yet.
            warnings += uplink_warnings(spec, create_scheduler(spec, allow_files=False))
        for warning in warnings:
            log.warning("%s", warning)

    def status(self) -> dict[str, Any]:
        local, mqtt = self._local, None
        if local and self._output:
            mqtt = local.connector.status() | self._output.status()
            mqtt |= {"skipped": local.inbox.skipped, "reload_error": self.reload_error}
        return {
            "mqtt": mqtt,
            "uplink": self._uplink and self._uplink.status(),
            "downlink": self._downlink and self._downlink.status(),
        }

    def metrics(self) -> Iterator[Metric]:
        local, output = self._local, self._output
        yield gauge("mqtt_enabled", "0 if MQTT is off.", bool(local))
        yield gauge(
            "mqtt_connected", "1 while subscribed.", bool(local and local.connector.connected)
        )
        if local:
            connections, skipped = local.connector.connections, local.inbox.skipped
            yield counter("mqtt_connections", "Connections made to the broker.", connections)
            yield counters(
                "mqtt_messages_skipped", "Messages not for this port.", "reason", skipped
            )
            if local.session:
                what = "Times that the broker had forgotten the port's session."
                yield counter("mqtt_sessions_lost", what, local.session.sessions_lost)
            lost = local.outbox.notices_lost
            yield counter("mqtt_notices_lost", "Notices that were not published.", lost)
        if output:
            yield counter(
                "mqtt_packets_delivered", "Sent packets the broker took.", output.delivered
            )
            yield gauge("mqtt_packets_waiting", "Sent packets not yet taken.", output.waiting)
            yield counters(
                "mqtt_packets_undelivered",
                "Sent packets lost on the way.",
                "reason",
                output.undelivered,
            )
        if self._uplink:
            yield from self._uplink.metrics()
        if self._downlink:
            yield from self._downlink.metrics()

    def banner(self) -> Banner:
        banner = self._local.banner(not self._uplink, self._has_token) if self._local else Banner()
        banner.warnings += self.warnings(self._store is not None)
        if self._uplink:
            far = self._uplink.banner()
            banner.lines += far.lines
            if not self._store:
                banner.lines.append(
                    "      Without --store, a restart loses the backlog, "
                    "and all that is published meanwhile."
                )
            banner.warnings += far.warnings
        return banner

    def describe(self) -> list[str]:
        """Return lines that show the settings as they are understood."""
        rules = describe_rules(self.settings, self._port.clock.timetable.rate)
        lines = ["Rules, of which the first that matches wins:", *rules] if rules else ["No rules."]
        return lines + (self._uplink.describe() if self._uplink else [])

    def warnings(self, has_store: bool) -> list[str]:
        """Return what is doubtful in the settings. This needs no connection."""
        settings, clock, warnings = self.settings, self._port.clock, []
        if self._local:
            warnings += rule_warnings(settings, clock.timetable.rate, clock.manual)
        elif settings.mqtt_rules or settings.mqtt_input:
            warnings.append(
                "MQTT is off, so its rules and inputs do nothing; see --mqtt or SWITCHD_MQTT"
            )
        if self._uplink:
            warnings += self._uplink.warnings(has_store) + uplink_warnings(*self._port.scheduler)
            if self._port.overflow == "drop-tail" and any(r.urgent for r in settings.mqtt_rules):
                warnings.append(
                    "with --overflow drop-tail, a buffer that an outage or a spent budget has "
                    "filled turns urgent messages away too; drop-lightest makes room for them"
                )
        else:
            warnings += [
                f"--{key.replace('_', '-')} does nothing without --uplink"
                for key in sorted(settings.model_fields_set)
                if key.startswith("uplink_") or key == "downlink"
            ]
            if any(rule.is_packed for rule in settings.mqtt_rules):
                warnings.append("chunk_bytes and batch_ms do nothing without --uplink")
        return warnings

    def closing_notes(self) -> list[str]:
        if not (output := self._output):
            return []
        notes = []
        if self._uplink:
            notes.append("The flows' times end at the port, and leave out the path to the uplink.")
            notes.append(f"Confirmed by the uplink: {output.delivered:,}")
        if superseded := output.undelivered["superseded"]:
            notes.append(f"Transmitted, and then superseded by a newer message: {superseded:,}")
        if lost := sum(output.undelivered.values()) - superseded + output.waiting:
            notes.append(f"Transmitted, but not confirmed by the broker: {lost:,}")
        if lost and self._uplink:
            for flow, backlog in self._port.backlogs().items():
                if count := backlog.not_taken - backlog.superseded:
                    notes.append(f"  of the flow {flow}: {count:,}")
        return notes

    def closing_warnings(self) -> list[str]:
        if not (self._local and (behind := self._local.subscribers_behind)):
            return []
        return [
            f"the embedded broker ended before {behind:,} of its subscribers had read "
            "all of their messages; a longer --grace gives them time"
        ]
