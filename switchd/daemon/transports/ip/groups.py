"""A live stream's datagrams, gathered by `group_ms` and offered to the port as one message."""

import logging
from collections.abc import Hashable, Sequence
from math import inf

from switchd.core.link.timetable import MILLISECOND
from switchd.daemon.engine.envelope import Envelope, Outcome
from switchd.daemon.seam import Inlet
from switchd.traffic.classes import Service
from switchd.traffic.classes.grouping import Grouper, cut_warning

log = logging.getLogger(__name__)


class GroupEnvelope(Envelope):
    """Holds the envelopes of a group's datagrams, which share one outcome."""

    __slots__ = ("parts",)

    def __init__(self, parts: Sequence[Envelope]) -> None:
        held, ecn_capable = sum(p.held for p in parts), all(p.ecn_capable for p in parts)
        super().__init__(held, in_order=True, sequenced=False, ecn_capable=ecn_capable)
        self.parts = parts

    def settle(self, outcome: Outcome) -> None:
        outcomes = [outcome] * len(self.parts)
        if outcome.damage is not None:  # One bit is flipped, so the other datagrams are intact.
            hit, place = divmod(outcome.damage * len(self.parts), 1)
            outcomes = [Outcome("delivered", None, outcome.packet)] * len(self.parts)
            outcomes[int(hit)] = Outcome("lost", "corrupt", outcome.packet, damage=place)
        for part, own in zip(self.parts, outcomes, strict=True):
            part.settle(own)


class Groups:
    """Holds the open groups of one direction, on the port's clock. It is a feeder of that port."""

    def __init__(self, inlet: Inlet) -> None:
        self._inlet, self._port, self._clock = inlet, inlet.port, inlet.port.clock
        self._grouper: Grouper[Envelope] = Grouper()
        self._warned_of: set[str] = set()
        inlet.add_feeder(self)

    def add(self, envelope: Envelope, service: Service, stream: Hashable) -> None:
        self._offer_due(now := self._clock.time())
        self._grouper.add(envelope, envelope.held or 1, service, stream, now)
        self._offer_due(now)
        self._inlet.wake()

    @property
    def next_slot(self) -> int | None:
        due = self._grouper.next_due
        return None if due is None else self._clock.slot_at(due - 1) + 1

    def feed(self) -> None:
        if self._grouper.next_due is not None:
            self._offer_due(self._clock.start_time(self._port.slot))

    def drop_all(self) -> None:
        for group in self._grouper.due(inf):
            GroupEnvelope(group.items).settle(Outcome("shutdown", "shutdown"))

    def _offer_due(self, now: int) -> None:
        for group in self._grouper.due(now):
            service, link = group.service, self._port.link
            if group.is_cut and service.flow not in self._warned_of:
                self._warned_of.add(service.flow)
                log.warning("%s", cut_warning(service))
            size = group.size_with(link.overhead)
            self._inlet.offer(
                GroupEnvelope(group.items),
                service.weight_of(link.size_of(size)),
                service.flow,
                size,
                deadline_ms=group.time_left(now) / MILLISECOND,
                stream=group.stream,
            )
