"""Keeping urgent messages ahead of all else between the port and the uplink's socket."""

from collections import deque
from collections.abc import Callable

from switchd.core.packet import Packet
from switchd.daemon.seam import Outlet
from switchd.daemon.transports.mqtt.client.outgoing import Outgoing
from switchd.daemon.transports.mqtt.client.sender import Sender
from switchd.daemon.transports.mqtt.uplink.gate import CAUSE, Gate
from switchd.daemon.transports.mqtt.uplink.retries import Retries


class Urgency:
    """Orders the outbox's `queue`, and gives urgent messages a window of their own."""

    def __init__(
        self,
        outlet: Outlet,
        gate: Gate,
        queue: deque[Outgoing],
        retries: Retries,
        wake: Callable[[], None],
    ) -> None:
        self._outlet, self._port, self._gate = outlet, outlet.port, gate
        self._queue, self._retries, self._wake = queue, retries, wake
        self._bytes = 0  # Of urgent messages that have left the port, and are not settled.
        outlet.port.on_admit(self._admitted)

    def _admitted(self, packet: Packet) -> None:
        if packet.urgent:
            self._wake()

    def hold(self, message: Outgoing) -> None:
        if message.urgent:
            self._bytes += message.size

    def release(self, message: Outgoing) -> None:
        if message.urgent:
            self._bytes -= message.size

    def queue(self, message: Outgoing) -> None:
        """Queue a message. An urgent one passes the others, except those of its own stream."""
        place = len(self._queue)
        if message.urgent:
            stream = message.stream or message.topic
            for other in reversed(self._queue):
                if other.urgent or (other.stream or other.topic) == stream:
                    break
                place -= 1
        self._queue.insert(place, message)

    def take_retry(self, now: float) -> Outgoing | None:
        """Return an urgent message whose next try is due, unless another is about to be sent."""
        if self._bytes and not self._is_next() and self._retries.has_urgent_due(now):
            return self._retries.take()
        return None

    def lets_port_send(self, sender: Sender | None) -> bool:
        """Say whether the port has an urgent packet that may leave, whatever else waits here."""
        if sender is None or not self._port.has_urgent() or self._is_next():
            return False
        window = sender.window.size
        return self._gate.wire_bytes < window and (self._bytes < window or not self._has_backlog())

    def lets_next_go(self, sender: Sender) -> bool:
        """Say whether the head of the queue may be sent, or if it is empty, an ordinary message."""
        if not self._is_next():
            return sender.has_room() and not self._port_is_about_to_send(sender)
        has_own_room = self._bytes - self._queue[0].size < sender.window.size
        return sender.has_room() or (has_own_room and sender.has_room(size=-sender.bytes))

    def _is_next(self) -> bool:
        return bool(self._queue) and self._queue[0].urgent

    def _has_backlog(self) -> bool:
        return self._retries.is_full() or any(message.urgent for message in self._queue)

    def _port_is_about_to_send(self, sender: Sender) -> bool:
        if not self.lets_port_send(sender):
            return False
        return self._port.clock.running and self._outlet.down_by <= {CAUSE}
