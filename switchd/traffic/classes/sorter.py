"""Classing all the packets of a file, and telling the user how that went."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from switchd.core.errors import InputError, quote
from switchd.core.link.timetable import MILLISECOND
from switchd.traffic.classes.applications import Application
from switchd.traffic.classes.classifier import Classifier, Finding
from switchd.traffic.classes.grouping import group_traffic
from switchd.traffic.classes.headers import TCP, UDP, Headers
from switchd.traffic.classes.rtp import RtpStream
from switchd.traffic.classes.rules import BEST_EFFORT, Service
from switchd.traffic.classes.tunnels import tunnel_of
from switchd.traffic.source import Warn
from switchd.traffic.timing import Traffic

ONE_CLASS_SHARE = 0.9
_MOST_LISTED = 12


class _Group(NamedTuple):
    """Packets with the same headers and application."""

    headers: Headers
    application: Application | None
    service: Service
    packets: int


class Sorter:
    """Collects the headers of a file's packets, and then gives each packet its class."""

    def __init__(self, classifier: Classifier, size: int | None, overhead: int) -> None:
        self.classifier, self._size, self._overhead = classifier, size, overhead
        self._numbers: dict[Finding, int] = {}
        self._packets: list[int] = []  # The number of each one's group.
        self._fragments: dict[int, Hashable] = {}  # Their streams, by their places in the file.
        self.unopened = 0  # Rows of a table that have inner headers too.

    def add(self, headers: Headers) -> None:
        numbers = self._numbers
        if headers.datagram is not None:
            self._fragments[len(self._packets)] = headers.stream
        self._packets.append(numbers.setdefault(self.classifier.examine(headers), len(numbers)))

    def fill(self, traffic: Traffic, warn: Warn) -> None:
        """Give the traffic the weights, deadlines and flows that it lacks, and its streams."""
        groups, packets = self._groups(), self._packets
        services = [groups[number].service for number in packets]
        if traffic.flows:  # A table's own flow may be the name of a class.
            named, default = self.classifier.by_flow, self.classifier.default
            first = self.classifier.by_flow_alone
            services = [
                first.get(flow) or (named.get(flow, s) if s is default else s)
                for s, flow in zip(services, traffic.flows, strict=True)
            ]
            self._warn_of_flows_without_class(services, traffic.flows, warn)
        counts = Counter(services)
        is_weighed_by_class, has_flows = not traffic.weights, bool(traffic.flows)
        can_group = is_weighed_by_class and traffic.timed_arrivals and not traffic.deadlines
        traffic.flows = traffic.flows or [service.flow for service in services]
        traffic.weights = traffic.weights or self._weights(services, traffic.sizes)
        if self.classifier.has_deadline and traffic.deadlines:
            warn("--deadline changes nothing: the file has deadlines of its own")
        elif self.classifier.has_deadline and packets and self.classifier.default not in counts:
            warn("--deadline changes nothing: every packet has a class")
        if not traffic.deadlines:
            spans = {service: round(service.deadline_ms * MILLISECOND) for service in counts}
            traffic.deadlines = list(map(spans.__getitem__, services))
            traffic.timed_deadlines = True
        streams = [group.headers.stream for group in groups]
        if any(streams):
            traffic.streams = list(map(streams.__getitem__, packets))
            for place, stream in self._fragments.items():
                traffic.streams[place] = stream
        by_flow = _total((service.flow, count) for service, count in counts.items())
        traffic.facts["classes"] = by_flow
        self._describe(groups, traffic)
        if packets:
            traffic.notes.append(f"by class, {listed(by_flow)}")
            self._warn_of_unused_options(counts, warn)
            self._warn_of_missing_ports(groups, warn)
            self._warn_of_tunnels(groups, warn)
            if is_weighed_by_class:
                self._warn_of_one_class(groups, by_flow, has_flows, warn)
        if any(service.group_ms for service in counts):
            if can_group:
                group_traffic(traffic, services, self._size, self._overhead, warn)
            else:
                warn("group_ms is ignored: it needs a file with times, and no weights or deadlines")

    def count_labelled(self, label: str) -> int:
        numbers = {n for (fields, _), n in self._numbers.items() if fields[-1] == label}
        return sum(map(numbers.__contains__, self._packets)) if numbers else 0

    def _groups(self) -> list[_Group]:
        counts, groups = Counter(self._packets), []
        for (fields, found), number in self._numbers.items():
            application = found.application if isinstance(found, RtpStream) else found
            service = self.classifier.service(fields, application)
            groups.append(_Group(Headers(*fields), application, service, counts[number]))
        return groups

    def _weights(self, services: list[Service], sizes: list[int | None] | None) -> list[float]:
        if not any(service.per_kb for service in set(services)):
            return [service.weight for service in services]
        weights = []
        for service, own in zip(services, sizes or [None] * len(services), strict=True):
            size = self._size if own is None else own
            if size is None and service.per_kb:
                raise InputError(
                    f"the class {quote(service.flow)} is weighed per kilobyte, and a packet of it "
                    "has no size; give --size BYTES, or a column named size"
                )
            weights.append(service.weight_of((size or 0) + self._overhead))
        return weights

    def _describe(self, groups: list[_Group], traffic: Traffic) -> None:
        def marks(field: str, otherwise: str) -> dict[str, int]:
            values = ((getattr(group.headers, field), group.packets) for group in groups)
            return _total((otherwise if mark is None else str(mark), n) for mark, n in values)

        if traffic.facts.get("kind") == "capture":
            traffic.facts["dscp"] = marks("dscp", "not IP")
        elif any(group.headers.dscp is not None for group in groups):
            traffic.facts["dscp"] = marks("dscp", "none")
            traffic.notes.append(f"by DSCP, {listed(traffic.facts['dscp'])}")
        if any(group.headers.wifi_priority is not None for group in groups):
            traffic.facts["wifi_priority"] = priorities = marks("wifi_priority", "none")
            traffic.notes.append(f"by Wi-Fi QoS priority, {listed(priorities)}")
        if self.classifier.is_auto:
            found = _total((g.application.title, g.packets) for g in groups if g.application)
            traffic.facts["recognised"] = found
            rest = len(self._packets) - sum(found.values())
            others = f"; not recognised: {rest:,}" if found and rest else ""
            traffic.notes.append(f"recognised {listed(found) or 'nothing'}{others}")

    def _warn_of_unused_options(self, counts: Counter[Service], warn: Warn) -> None:
        if idle := [quote(each.flow) for each in self.classifier.own if each not in counts]:
            names = ", ".join(idle[:_MOST_LISTED])
            if len(idle) > _MOST_LISTED:
                names += f" and {len(idle) - _MOST_LISTED:,} more"
            warn(f"the {'classes' if len(idle) > 1 else 'class'} {names} matched no packet")
        if self.classifier.is_empty:
            warn("--classes changes nothing: the file has no classes")
        if self.classifier.inner and not self.classifier.opened:
            warn("--inner changes nothing: no packet is in a tunnel that switchd can open")

    def _warn_of_flows_without_class(
        self, services: list[Service], flows: list[str], warn: Warn
    ) -> None:
        """Warn of flows that have no class where others have one: they may be misspelt."""
        default = self.classifier.default
        if self.classifier.by_flow_alone and default.flow == BEST_EFFORT:
            rows = zip(services, flows, strict=True)
            left = Counter(flow for each, flow in rows if each is default and flow != BEST_EFFORT)
            if left:
                names = {quote(flow): count for flow, count in left.most_common(_MOST_LISTED + 1)}
                warn(f"these flows have no class, and count as best effort: {listed(names)}")

    def _warn_of_missing_ports(self, groups: list[_Group], warn: Warn) -> None:
        hidden = sum(
            count
            for headers, _, _, count in groups
            if headers.protocol in (TCP, UDP)
            and headers.source_port is headers.destination_port is None
        )
        if hidden and self.classifier.uses_ports:
            warn(f"the file does not show the ports of {hidden:,} packets, so no port matches them")

    def _warn_of_tunnels(self, groups: list[_Group], warn: Warn) -> None:
        tunnels = _total((t[0], g.packets) for g in groups if (t := tunnel_of(g.headers)))
        if (tunnels or self.unopened) and not self.classifier.inner:
            kinds = f" ({', '.join(tunnels)})" if tunnels else ""
            warn(
                f"{sum(tunnels.values()) or self.unopened:,} packets are in tunnels{kinds}, "
                "and go by their outer headers; --inner classes them by the packet inside"
            )

    def _warn_of_one_class(
        self, groups: list[_Group], by_flow: dict[str, int], has_flows: bool, warn: Warn
    ) -> None:
        total, (flow, count) = len(self._packets), next(iter(by_flow.items()))
        if count < ONE_CLASS_SHARE * total:
            return
        hint = "--classes FILE.toml sorts by port, address or protocol"
        if not self.classifier.is_auto:
            auto = "auto = true in the file" if self.classifier.own else "--classes auto"
            hint = f"{auto} sorts unmarked traffic by what it is, and {hint}"
        if has_flows:
            hint = "--classes FILE.toml can give each flow a weight and a deadline_ms"
        elif all(group.headers == Headers() for group in groups):
            hint = (
                "the file gives no flow, mark, protocol, port or address for --classes auto or "
                "--classes FILE.toml to go by"
            )
        share = "all" if count == total else f"{count:,} of the {total:,}"
        warn(
            f"{share} packets fall in one class, {quote(flow)}, so schedulers will hardly "
            f"differ; {hint}"
        )


def _total(counts: Iterable[tuple[str, int]]) -> dict[str, int]:
    """Add up the counts for each name, with the largest first."""
    total: Counter[str] = Counter()
    for name, count in counts:
        total[name] += count
    return dict(total.most_common())


def listed(counts: dict[str, int]) -> str:
    shown = [f"{name}: {count:,}" for name, count in counts.items()]
    if len(shown) > _MOST_LISTED:
        shown[_MOST_LISTED:] = ["…"]
    return ", ".join(shown)
