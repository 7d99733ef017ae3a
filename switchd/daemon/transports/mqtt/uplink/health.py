"""The gateway's retained status on the far broker. It is sent only when there is news."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from msgspec.json import encode

from switchd.daemon.seam import PortView
from switchd.daemon.transports.mqtt.client.connection import Will
from switchd.daemon.transports.mqtt.client.outgoing import LossReason, Outgoing

LOOK_SECONDS = 1
FIRST_SECONDS = 0.2  # Waiting alarms go first, and at a start the local broker connects meanwhile.
SHORTEST_GAP, LONGEST_GAP = 2, 900  # Between two reports. It doubles while news keeps coming.
NOTABLE_SECONDS = 5  # A backlog that is younger is ordinary traffic.


class News:
    """Decides when a state is worth a report."""

    def __init__(self) -> None:
        self._told: object = None
        self._told_at, self._gap = 0.0, 0.0
        self._told_of_backlog = False

    def is_due(self, state: object, has_backlog: bool, now: float) -> bool:
        if state == self._told:
            return False
        has_cleared = self._told_of_backlog and not has_backlog
        return now - self._told_at >= (SHORTEST_GAP if has_cleared else self._gap)

    def told(self, state: object, has_backlog: bool, now: float) -> None:
        was_quiet = now - self._told_at > 2 * self._gap + LOOK_SECONDS
        self._gap = SHORTEST_GAP if was_quiet else min(2 * self._gap, LONGEST_GAP)
        self._told, self._told_at, self._told_of_backlog = state, now, has_backlog


class Health:
    """Publishes the gateway's status. `faults` gives the keys to add while something is wrong."""

    def __init__(
        self,
        topic: str,
        port: PortView,
        send: Callable[[Outgoing], None],
        faults: Callable[[], dict[str, Any]],
    ) -> None:
        self._topic, self._port, self._send, self._faults = topic, port, send, faults
        self.will = Will(topic, encode({"online": False}))
        self._news = News()
        self._unanswered = 0
        self._shows_backlog = self._is_stopping = self.has_said_goodbye = False

    async def run(self) -> None:
        """Publish the status while a connection lasts.

        Each connection begins with a report, since the last one's will may have been published.
        """
        self._news = News()
        await asyncio.sleep(FIRST_SECONDS)
        while not self._is_stopping:
            if not self._unanswered:
                self._report_news()
            await asyncio.sleep(LOOK_SECONDS)

    def _report_news(self) -> None:
        status, now = self._status(), time.monotonic()
        # Sizes and ages are news when they have halved or doubled.
        backlogs = {
            name: (flow["backlog"].bit_length(), flow["oldest_age_s"].bit_length())
            for name, flow in status["flows"].items()
            if flow["oldest_age_s"] >= NOTABLE_SECONDS
        }
        losses = {name: flow["lost"] for name, flow in status["flows"].items() if flow["lost"]}
        # A report that caught a young backlog must be put right once that has gone.
        has_backlog = bool(backlogs) or (self._shows_backlog and status["backlog"] > 0)
        if self._news.is_due((backlogs, losses, self._faults(), has_backlog), has_backlog, now):
            self._shows_backlog = shown = status["backlog"] > 0
            self._news.told((backlogs, losses, self._faults(), shown), shown, now)
            self._publish(status)

    def say_goodbye(self) -> None:
        self._is_stopping = True
        self._publish(self._status() | {"online": False, "stopped": True})

    def _status(self) -> dict[str, Any]:
        flows = {
            name: {"backlog": f.packets, "oldest_age_s": int(f.oldest_seconds), "lost": f.lost}
            for name, f in self._port.backlogs().items()
        }
        backlog = sum(flow["backlog"] for flow in flows.values())
        status = {"online": True, "time": int(time.time()), "backlog": backlog, "flows": flows}
        return status | self._faults()

    def _publish(self, status: dict[str, Any]) -> None:
        def settled(loss: LossReason | None) -> None:
            self._unanswered -= 1
            self.has_said_goodbye |= loss is None and not status["online"]

        message = Outgoing(self._topic, encode(status), 1, True, urgent=True, on_settle=settled)
        self._unanswered += 1
        self._send(message)
