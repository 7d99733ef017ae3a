"""One direction of UDP or IP traffic: a packet is classed, offered to a port, and written out."""

from collections.abc import Callable, Hashable
from typing import Final, final

from switchd.core.link.effects import flip_bit
from switchd.daemon.engine.envelope import Envelope, Outcome
from switchd.daemon.seam import Inlet
from switchd.daemon.settings.ip import IpSettings
from switchd.daemon.transports.ip.counts import Counts
from switchd.daemon.transports.ip.groups import Groups
from switchd.traffic.classes import Classifier, Service

FULL_SIZE: Final = 1500
ROOM_FOR_PACKETS = 4  # A built-in deadline is at least the time for so many of full size.

# Takes the data, and whether to set ECN's congestion mark. Returns the reason if it could not.
Write = Callable[[bytes, bool], str | None]


class IpEnvelope(Envelope):
    """Holds a datagram, and writes it out or counts it as undelivered."""

    __slots__ = ("counts", "data", "write")

    def __init__(self, data: bytes, write: Write, counts: Counts, ecn_capable: bool) -> None:
        Envelope.__init__(self, len(data), in_order=True, sequenced=False, ecn_capable=ecn_capable)
        self.data, self.write, self.counts = data, write, counts

    def settle(self, outcome: Outcome) -> None:
        marked = outcome.packet is not None and outcome.packet.marked
        if outcome.kind == "delivered":
            self.counts.settle(self.write(self.data, marked))
            for _ in range(outcome.copies):
                self.write(self.data, marked)
        elif outcome.damage is not None:
            self.counts.settle(self.write(flip_bit(self.data, outcome.damage), False))
        elif outcome.kind == "shutdown":
            self.counts.settle(outcome.reason)
        elif outcome.kind == "refused":
            self.counts.settle("shutdown")
        elif outcome.kind == "dropped":
            self.counts.settle("no_room" if outcome.no_room else "port")
        else:
            self.counts.settle("wire")


class FreeEnvelope(IpEnvelope):
    """Holds a datagram on a free way back, which loses one only when it is full or stops."""

    __slots__ = ()

    def settle(self, outcome: Outcome) -> None:
        if outcome.kind == "delivered":
            self.counts.settle(self.write(self.data, False))
        else:
            self.counts.settle("shutdown" if outcome.kind == "shutdown" else "wire_full")


@final
class Route:
    """Holds what all datagrams of one stream, class and mark have in common."""

    def __init__(self, service: Service, stream: Hashable, write: Write, ecn_capable: bool) -> None:
        self.service, self.write, self.ecn_capable = service, write, ecn_capable
        self.flow, self.deadline_ms = service.flow, service.deadline_ms
        self.is_grouped, self.stretches = bool(service.group_ms), service.stretches
        # The key includes the flow, so that voice does not wait for its first, unrecognised packet.
        # The port looks a key up several times, which is quicker with a number.
        self.stream: Hashable = hash((stream, service.flow))


class Direction:
    """Offers one transport's packets to one port."""

    def __init__(self, settings: IpSettings, inlet: Inlet, counts: Counts) -> None:
        self._inlet, self._counts, self.port = inlet, counts, inlet.port
        link = inlet.port.link
        self.classifier = Classifier(
            settings.classes, link.counts_bytes, settings.inner, deadline=settings.deadline
        )
        self._overhead = link.overhead
        self._usual_room = self.room_for(FULL_SIZE)
        self._deadlines: dict[float, int] = {}  # In slots, by milliseconds.
        self._groups: Groups | None = None  # Made for the first datagram of a class with group_ms.

    def fix_deadlines(self) -> None:
        """Work out each class's deadline once, on a link whose slots keep their length."""
        if self.port.link.counts_bytes:
            for service in self.classifier.by_flow.values():
                span = service.deadline_ms
                self._deadlines[span] = self._inlet.slots_within(span)

    def room_for(self, size: int) -> int:
        """Return the bytes for which a built-in deadline leaves time; 0 on a slot link."""
        link = self.port.link
        return ROOM_FOR_PACKETS * link.size_of(max(size, FULL_SIZE)) if link.counts_bytes else 0

    def admit(self, data: bytes, route: Route) -> None:
        counts, size = self._counts, len(data)
        counts.received += 1
        counts.waiting += 1
        if self.port.is_free:
            self._inlet.offer(FreeEnvelope(data, route.write, counts, False), 1, route.flow, size)
            return
        envelope = IpEnvelope(data, route.write, counts, route.ecn_capable)
        if route.is_grouped:
            self._groups = self._groups or Groups(self._inlet)
            self._groups.add(envelope, route.service, route.stream)
            return
        room = 0
        if route.stretches:
            room = self._usual_room if size <= FULL_SIZE else self.room_for(size)
        self._inlet.offer(
            envelope,
            route.service.weight_of((size or 1) + self._overhead),
            route.flow,
            size,
            deadline=self._deadlines.get(route.deadline_ms),
            deadline_ms=route.deadline_ms,
            room_for=room,
            stream=route.stream,
        )

    def drop_open_groups(self) -> None:
        if self._groups is not None:
            self._groups.drop_all()
