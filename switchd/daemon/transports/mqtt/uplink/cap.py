"""Holding the MQTT bytes that are written to the uplink to `--bandwidth`.

This is a token bucket on the port's clock, and bytes are paid for after they are written. The
port's own link runs ahead of it and is held down while the bucket is empty, so a message waits for
the cap alone. On a manual clock the port's link is the only limit, and this does nothing.
"""

from collections.abc import Callable
from math import inf
from time import monotonic

from switchd.core.link.bandwidth import MAHIMAHI_BYTES
from switchd.core.link.kinds import ByteLink
from switchd.core.link.timetable import SECOND
from switchd.core.packet import Packet
from switchd.daemon.seam import Outlet

CATCH_UP = 0.05  # Timers are late, so this much lost time may be made good in a burst.
PIECE_BYTES, PIECE_SECONDS = 1400, 0.01  # A large packet is written in the larger of these.
MOST_EARNED = 8192  # The most bytes by which small packets together deepen the bucket.
TICK_SECONDS = 0.002
LONGEST_WAIT = 0.5  # The bandwidth may be changed meanwhile.


class Cap:
    def __init__(self, outlet: Outlet, wake: Callable[[], None]) -> None:
        self._port, self._clock, self._wake = outlet.port, outlet.port.clock, wake
        self._round_trip = 0.0
        self._has_refused = False
        self._balance, self._counted_at = inf, 0
        # The bucket is deeper by the time that was spent in the port, or awaiting an answer.
        self._earned = 0.0
        self.next_slot: int | None = None  # In which a step of a paused clock must wake the outbox.
        if self._link() is not None:
            outlet.port.on_transmit(self._crossed_port)
            outlet.port.on_reset(self._restart)
            outlet.port.on_change(lambda change: None if "up" in change else wake())
            outlet.add_feeder(self)

    def _link(self) -> ByteLink | None:
        link = self._port.link
        return link if isinstance(link, ByteLink) and link.runs_ahead else None

    def _restart(self) -> None:
        self._counted_at, self.next_slot = 0, None
        self._wake()

    def _crossed_port(self, packet: Packet, slot: int) -> None:
        if (link := self._link()) is not None:
            share = packet.remaining / link.speedup
            self._earned = max(min(self._earned + share, MOST_EARNED), self._earned, share)

    def _available(self, link: ByteLink) -> float:
        bandwidth, since, now = link.bandwidth, self._port.bandwidth_since, self._clock.time()
        if now > (last := max(self._counted_at, since)):
            self._balance += bandwidth.bytes_by(now - since) - bandwidth.bytes_by(last - since)
            self._counted_at = now
        depth = 1 + bandwidth.rate / 8 * (CATCH_UP + link.slot_seconds) + self._earned
        depth += self._wire_bytes(link)  # The path may have waited for the emulated wire.
        if bandwidth.varies:
            depth += MAHIMAHI_BYTES + bandwidth.rate_at(max(0, now - since)) / 8 * CATCH_UP
        return min(self._balance, depth)

    def has_room(self, ahead: int, on_wire: bool = False) -> bool:
        """Say whether a message may follow so many bytes, now or once it has crossed the wire."""
        if (link := self._link()) is None:
            return True
        if on_wire:
            ahead -= self._wire_bytes(link)
        has_room = self._available(link) > ahead
        self._has_refused |= not has_room
        return has_room

    def _wire_bytes(self, link: ByteLink) -> int:
        return int(link.bandwidth.rate / 8 * self._port.wire_delay() / SECOND)

    def _time_of_room(self, link: ByteLink, ahead: int) -> int | None:
        """Return the port's time at which so many more bytes are paid for. None if never."""
        lacking, since = int(ahead - self._available(link)) + 1, self._port.bandwidth_since
        offered = link.bandwidth.bytes_by(max(0, self._clock.time() - since))
        time = link.bandwidth.time_of(offered + lacking)
        return None if time is None else since + time

    def _seconds_until(self, time: int | None) -> float:
        seconds = inf if time is None else (time - self._clock.time()) / SECOND
        return min(max(seconds, TICK_SECONDS), LONGEST_WAIT)

    def wake_at(self, unwritten: int, queued: int) -> float:
        """Return the monotonic time at which to ask for room again.

        If the clock is not running, this sets `next_slot`, and a step wakes the outbox there.
        """
        self.next_slot = None
        if (link := self._link()) is None:
            return inf
        for_port = unwritten + queued - self._wire_bytes(link)
        # Room may have come since the outbox was refused, so a refusal always brings a second look.
        was_refused, self._has_refused = self._has_refused, False
        waits = [ahead for ahead in (unwritten, for_port) if self._available(link) <= ahead]
        if not waits:
            return monotonic() + TICK_SECONDS if was_refused and self._clock.running else inf
        time = self._time_of_room(link, min(waits))
        if self._clock.running:
            return monotonic() + self._seconds_until(time)
        if time is not None:
            self.next_slot = self._clock.slot_at(time) + 1
        return inf

    def feed(self) -> None:
        if self.next_slot is not None and self._port.slot >= self.next_slot:
            self.next_slot = None
            self._wake()

    def published(self, size: int, round_trip: float) -> None:
        """Pay for what `--overhead` and `--carried-by` add to a message."""
        self._round_trip = round_trip
        if (link := self._link()) is not None and (added := link.size_of(size) - size):
            self.written(added, is_rest=False)

    def piece_bytes(self) -> int | None:
        if (link := self._link()) is None:
            return None
        return max(PIECE_BYTES, int(link.bandwidth.rate / 8 * PIECE_SECONDS))

    def wait_to_write(self) -> float:
        # The broker does not pause with the port, and would hang up on half a packet.
        if (link := self._link()) is None or not self._clock.running or self.has_room(0):
            return 0
        return self._seconds_until(self._time_of_room(link, 0))

    def written(self, count: int, is_rest: bool) -> None:
        if (link := self._link()) is not None:
            self._balance = self._available(link) - count
            # A large packet fills the window, so nothing follows it until it is answered.
            awaited = link.bandwidth.rate / 8 * self._round_trip if is_rest else 0
            self._earned = max(self._earned - count, awaited)
