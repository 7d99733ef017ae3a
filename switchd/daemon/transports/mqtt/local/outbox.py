"""Output to the port's own broker. Nothing is sent twice, and nothing is kept through an outage."""

import asyncio

from switchd.daemon.seam import Outlet
from switchd.daemon.transports.mqtt.client.outbox import Outbox, Report
from switchd.daemon.transports.mqtt.client.outgoing import LossReason, Outgoing
from switchd.daemon.transports.mqtt.client.sender import Sender
from switchd.daemon.transports.mqtt.client.window import LOCAL

SAFE_BYTES = 512  # Taken to be within any broker's limit.
RECONNECT_SECONDS = 3


class LocalOutbox(Outbox):
    """An outbox that sends a message alone if it is larger than any before it.

    A broker that states no limit on size just hangs up at it. If the connection so ends, only
    that message is lost: the rest wait a moment for the next connection.
    """

    def __init__(self, outlet: Outlet, keepalive: int, report: Report) -> None:
        super().__init__(outlet, keepalive, LOCAL, report)
        self._largest_taken = SAFE_BYTES
        self._giving_up: asyncio.TimerHandle | None = None

    def _goes_alone(self, message: Outgoing) -> bool:
        return message.size > self._largest_taken

    def _settle(self, message: Outgoing, loss: LossReason | None, why: str) -> None:
        if loss is None:
            self._largest_taken = max(self._largest_taken, message.size)
        super()._settle(message, loss, why)

    def _waits_for_connection(self) -> bool:
        return self._giving_up is not None

    def _connection_ended(self, sender: Sender) -> None:
        suspect, self._largest_taken = self._alone, SAFE_BYTES
        if self._giving_up is not None:
            self._giving_up.cancel()
        if suspect is None or self._port.closing:
            suspect = None
            self._give_up()
        else:
            self._giving_up = asyncio.get_running_loop().call_later(
                RECONNECT_SECONDS, self._give_up
            )
        for message in sender.unanswered():
            why = "the connection ended on it, so it may be over the broker's size limit"
            self._settle(message, "unconfirmed", why if message is suspect else "")

    def _give_up(self) -> None:
        self._giving_up = None
        if self.sender is None:
            self._queued_bytes = 0
            for queue in (self._state, self._packets, self._notices):
                while queue:
                    self._settle(queue.popleft(), "disconnected", "")
