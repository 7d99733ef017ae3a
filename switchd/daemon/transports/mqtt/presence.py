"""The port's retained topics, `status` and `clock`, kept true even if another port writes there."""

import logging
from typing import Any

from msgspec.json import encode

from switchd.daemon.engine.engine import Engine
from switchd.daemon.transports.mqtt.outbox import Outbox
from switchd.daemon.transports.mqtt.outgoing import Outgoing
from switchd.protocol.topics import Topics

log = logging.getLogger(__name__)

ONLINE, OFFLINE = b"online", b"offline"


class Presence:
    def __init__(self, engine: Engine, topics: Topics, outbox: Outbox) -> None:
        self._engine, self._topics, self._outbox = engine, topics, outbox
        self._is_online = False
        self._echoes_due = 0
        self._connections = 0
        engine.on.change.append(self._changed)

    def connecting(self) -> None:
        self._is_online, self._echoes_due = False, 0
        self._connections += 1

    def say_online(self) -> None:
        self._is_online = True
        self._echoes_due += 1
        self._publish_clock()
        self._publish(self._topics.status, ONLINE)

    def say_offline(self) -> None:
        self._is_online = False
        self._publish(self._topics.status, OFFLINE)

    def heard(self, status: bytes, is_stored: bool) -> None:
        if is_stored:
            # Later on it may be our own, from a broker that stopped before it sent our will.
            if status == ONLINE and self._connections == 1:
                self._warn("was online already")
        elif status == ONLINE:
            if self._echoes_due:
                self._echoes_due -= 1
            else:
                self._warn("was set to online by another client")
        elif status == OFFLINE and self._is_online:
            self._warn("was set to offline by another client, and is put right")
            self.say_online()

    def _warn(self, what: str) -> None:
        log.warning(
            "%s %s. If another port has the name %s, every packet leaves twice: "
            "give each its own --name",
            self._topics.status,
            what,
            self._engine.settings.name,
        )

    def _changed(self, change: dict[str, Any]) -> None:
        if "up" not in change:  # That can be frequent, and the clock's topic does not show it.
            self._publish_clock()

    def _publish_clock(self) -> None:
        engine = self._engine
        state: dict[str, Any] = {
            "rate": engine.clock.timetable.rate,
            "clock": engine.settings.clock,
            "paused": engine.clock.paused,
        }
        if link := engine.port.link:  # What a feed needs to shape its traffic.
            size = engine.link.default_size
            state |= {"bandwidth": link.bandwidth.rate, "overhead": link.overhead, "size": size}
        self._publish(self._topics.clock, encode(state))

    def _publish(self, topic: str, payload: bytes) -> None:
        self._outbox.put_state(
            Outgoing(topic, payload, self._engine.settings.mqtt_qos, retain=True)
        )
