"""What UDP and TUN share: two directions, their counts, and the warnings about the link."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, ClassVar

from prometheus_client.core import Metric

from switchd.core.errors import quote
from switchd.core.port.books import OTHER_FLOW
from switchd.core.text.units import format_rate
from switchd.daemon.seam import Inlet, PortView
from switchd.daemon.settings.ip import IpSettings
from switchd.daemon.transports import Transport
from switchd.daemon.transports.ip.counts import Counts, direction_metrics
from switchd.daemon.transports.ip.direction import FULL_SIZE, ROOM_FOR_PACKETS, Direction
from switchd.daemon.transports.ip.pcap import Capture
from switchd.traffic.classes import Classifier

log = logging.getLogger(__name__)

REMEMBERED_HEADERS = 4096  # Headers whose class is cached. Most packets are like an earlier one.
LARGEST_PACKET = 65_535
CHECK_SECONDS = 1.0
FORWARD_REASONS = ("port", "wire", "no_room", "shutdown")
BACK_REASONS = (*FORWARD_REASONS, "wire_full")


class IpTransport(Transport):
    key: ClassVar[str]  # In the status, and in the names of metrics.
    write_failures: ClassVar[tuple[str, ...]]  # The reasons that its `Write` functions give.

    def __init__(self, settings: IpSettings, inlet: Inlet, back: Inlet, capture: Capture) -> None:
        self.capture = capture
        self.settings, self._inlet, self._port = settings, inlet, inlet.port
        # True if the built-in classes apply, which never read a payload.
        self.goes_by_marks = settings.classes is None and not settings.inner
        self.forward = Counts(self.name, *FORWARD_REASONS, *self.write_failures)
        self.back = Counts(self.name, *BACK_REASONS, *self.write_failures)
        self.way_out = Direction(settings, inlet, self.forward)
        self.way_back = Direction(settings, back, self.back)
        self.classifier = self.way_out.classifier
        self.cleanup = ExitStack()
        # With both UDP and TUN, only UDP gives the warnings that they share.
        self._gives_warnings = self.key == "udp" or not settings.udp
        inlet.port.on_reset(self.reset)
        inlet.port.on_change(self._changed)

    async def run(self) -> None:
        self.way_out.fix_deadlines()
        self.way_back.fix_deadlines()
        self.start_reading()
        warned_of = 0
        while True:
            await asyncio.sleep(min(CHECK_SECONDS, self.settings.udp_idle))
            self.check()
            self.count_kernel_drops()
            if (missed := self._missed()) > warned_of:
                log.warning("%s", self._too_slow(missed))
            warned_of = missed

    def start_reading(self) -> None:
        raise NotImplementedError

    def check(self) -> None:
        """Look for what has gone stale or missing. This is called about once a second."""
        raise NotImplementedError

    def count_kernel_drops(self) -> None:
        raise NotImplementedError

    def reset(self) -> None:
        self._drop_open_groups()
        self.count_kernel_drops()
        self.forward.reset()
        self.back.reset()

    def _drop_open_groups(self) -> None:
        self.way_out.drop_open_groups()
        self.way_back.drop_open_groups()

    async def flush(self) -> None:
        self._drop_open_groups()
        self.count_kernel_drops()

    def close(self) -> None:
        self.cleanup.close()

    def directions(self) -> dict[str, Any]:
        self.count_kernel_drops()
        return {"forward": self.forward.status(), "back": self.back.status()}

    def metrics(self) -> Iterator[Metric]:
        self.count_kernel_drops()
        return direction_metrics(self.key, {"forward": self.forward, "back": self.back})

    def link_warnings(self) -> list[str]:
        """List what will make this link unlike the one that the user has in mind."""
        rate, default = self._port.bandwidth, self.classifier.default
        if not self._gives_warnings:
            return []
        warnings, room = [], self.way_out.room_for(FULL_SIZE)
        if self.classifier.is_empty:
            warnings.append("--classes changes nothing: the file has no classes")
        slot_ms = 1000 / self._port.clock.timetable.rate
        if late := [flow for flow, s in self.classifier.by_flow.items() if s.deadline_ms < slot_ms]:
            warnings.append(
                f"a slot lasts {slot_ms:g} ms, which is more than the deadline of {_listed(late)}; "
                "those packets will be dropped as late"
            )
        if rate is None:
            self._inlet.mute_size_warning()
            warnings.append(
                "packets' sizes are ignored: each takes one slot, whatever its size. "
                "For a link that counts bytes, serve with --bandwidth, like --bandwidth 10Mbit"
            )
        elif default.stretches and 0 < rate * default.deadline_ms / 8000 < room:
            warnings.append(
                f"at {format_rate(rate)}, the built-in deadlines are at least "
                f"{8 * room / rate:.3g} s, which is the time for {ROOM_FOR_PACKETS} full packets; "
                "--deadline TIME or --classes FILE.toml sets your own"
            )
        return warnings + self._too_short()

    def _too_short(self) -> list[str]:
        """Warn if a full packet cannot meet the deadline that the user gave unmatched traffic."""
        rate, default = self._port.bandwidth or 0, self.classifier.default
        most = rate * default.deadline_ms / 8000
        if default.stretches or not 0 < most < FULL_SIZE:
            return []
        option = "--deadline" if self.settings.deadline else "--classes FILE.toml"
        return [
            f"at {format_rate(rate)}, a packet of over {int(most):,} bytes "
            f"cannot meet the {default.deadline_ms:g} ms deadline of {quote(default.flow)}, "
            f"and is dropped; {option} can set a longer one"
        ]

    def _changed(self, change: dict[str, Any]) -> None:
        if "bandwidth" in change and self._gives_warnings:
            for warning in self._too_short():
                log.warning("%s", warning)

    def closing_notes(self) -> list[str]:
        notes = []
        for way, counts in (("forward", self.forward), ("back", self.back)):
            lost = ", ".join(f"{why} {n:,}" for why, n in counts.undelivered.items() if n)
            note = f"{self.name} {way}: {counts.delivered:,} of {counts.received:,} delivered"
            notes.append(f"{note} (undelivered: {lost})" if lost else note)
        return notes

    def closing_warnings(self) -> list[str]:
        warnings = []
        if missed := self._missed():
            warnings.append(self._too_slow(missed))
        if self._gives_warnings:
            warnings += idle_class_warnings(self.classifier, self._port)
        return warnings

    def _missed(self) -> int:
        return (self.forward.missed or 0) + (self.back.missed or 0)

    def _too_slow(self, missed: int) -> str:
        return (
            f"the kernel has dropped {missed:,} {self.name} packets before switchd could read "
            "them; that loss is this machine's, and not the link's"
        )


def idle_class_warnings(classifier: Classifier, port: PortView) -> list[str]:
    """Name the user's classes that got no packet, if any traffic has come."""
    flows = port.flows_seen()
    idle = [each.flow for each in classifier.own if each.flow not in flows]
    if idle and flows and OTHER_FLOW not in flows:
        return [f"no packet matched {_listed(idle)} of --classes"]
    return []


def _listed(flows: list[str]) -> str:
    noun = "classes" if len(flows) > 1 else "class"
    more = f" and {len(flows) - 5:,} more" if len(flows) > 5 else ""
    return f"the {noun} {', '.join(map(quote, flows[:5]))}{more}"
