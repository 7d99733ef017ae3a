"""From a packet's headers to its class. Memory is bounded, and no packet can make it raise."""

from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from switchd.core.errors import InputError
from switchd.core.text.units import parse_deadline
from switchd.files.config import read_config
from switchd.traffic.classes import applications, rtp
from switchd.traffic.classes.applications import PROTOCOL_NAMES, Application
from switchd.traffic.classes.headers import GRE, STREAM_FIELDS, UDP, Headers, number_at
from switchd.traffic.classes.rtp import RtpStream
from switchd.traffic.classes.rules import BEST_EFFORT, BUILT_IN, ClassFile, Rule, Service
from switchd.traffic.classes.tunnels import innermost

AUTO = "auto"
MAX_REMEMBERED = 2**14  # Of streams, and of datagrams in fragments.

T = TypeVar("T")
Fields = tuple[Any, ...]  # Those of Headers that a stream's packets share.
Finding = tuple[Fields, Application | RtpStream | None]


class Classifier:
    """Gives each packet its class. `classes` is a file, "auto" or None.

    With `per_kb`, built-in weights are for each 1,000 bytes. `has_flows` says that packets come
    with a flow's name, as a table's rows may. `deadline` is the text of `--deadline`, for packets
    that no class matches.
    """

    def __init__(
        self,
        classes: str | PathLike[str] | None,
        per_kb: bool,
        inner: bool = False,
        has_flows: bool = False,
        deadline: str | None = None,
    ) -> None:
        if classes is None or classes == AUTO:
            file = ClassFile(auto=classes == AUTO)
        else:
            file = read_config(Path(classes), ClassFile)
        for index, kind in enumerate(file.classes):
            if kind.goes_by_flow and not has_flows:
                raise InputError(
                    f"{classes}: classes[{index}]: a class needs dscp or vlan_priority, or "
                    "protocol, port or address, unless it is for a table with a column flow"
                )
        self.is_auto, self.inner = file.auto, inner
        self.opened = 0  # Packets that were classed by the packet inside.
        usual = {
            c.flow: Service(c.flow, c.weight, c.deadline_ms, per_kb, stretches=True)
            for c in BUILT_IN
        }
        self.has_deadline = deadline is not None
        if deadline is not None:
            if file.default is not None:
                raise InputError(f"give --deadline or a default in --classes {classes}, not both")
            given = parse_deadline(deadline)
            usual[BEST_EFFORT] = replace(usual[BEST_EFFORT], deadline_ms=given, stretches=False)
        self.default = usual[BEST_EFFORT] if file.default is None else file.default.service()
        self.own = [kind.service() for kind in file.classes]
        self.by_flow = usual | {each.flow: each for each in [self.default, *reversed(self.own)]}

        self._by_dscp: dict[int | None, Service]
        self._by_vlan: dict[int | None, Service]
        self._by_wifi: dict[int | None, Service]
        self._by_dscp = {mark: usual[c.flow] for c in BUILT_IN for mark in c.dscp}
        self._by_vlan = {mark: usual[c.flow] for c in BUILT_IN for mark in c.vlan_priority}
        self._by_wifi = {mark: usual[c.flow] for c in BUILT_IN for mark in c.wifi_priority}
        pairs = list(zip(file.classes, self.own, strict=True))
        for kind, service in reversed(pairs):  # So that the file's first wins.
            if not kind.is_rule:
                self._by_dscp |= dict.fromkeys(kind.dscp, service)
                self._by_vlan |= dict.fromkeys(kind.vlan_priority, service)
                self._by_wifi |= dict.fromkeys(kind.vlan_priority, service)
        self.by_flow_alone = {k.flow: service for k, service in reversed(pairs) if k.goes_by_flow}
        self._rules = [Rule(kind, service) for kind, service in pairs if kind.is_rule]
        self.is_empty = classes is not None and file == ClassFile()
        self.uses_ports = any(kind.port for kind in file.classes)

        named = {name for rule in self._rules for name in rule.protocols}
        self._recognises = self.is_auto or not named <= set(PROTOCOL_NAMES.values())
        self._rtp_streams: dict[Hashable, RtpStream] = {}
        self._first_fragments: dict[Hashable, Finding] = {}
        self._by_headers = lru_cache(MAX_REMEMBERED)(_by_headers)
        self.service = lru_cache(MAX_REMEMBERED)(self._service)

    def classify(self, headers: Headers) -> Service:
        """Return a packet's class. The first packet of an RTP stream is not yet recognised."""
        fields, found = self.examine(headers)
        return self.service(fields, found.application if isinstance(found, RtpStream) else found)

    def examine(self, headers: Headers) -> Finding:
        """Return all that decides a packet's class.

        For possible RTP that includes its stream, so that a file's reader can decide at the end.
        """
        if headers.datagram is None:
            if self._recognises or self.inner or headers.protocol == GRE:
                return self._examine_whole(headers)
            return headers[:STREAM_FIELDS], None
        # Only the first fragment has ports, so the others follow it.
        key = headers.source, headers.destination, headers.datagram
        if headers.is_later_fragment:
            return self._first_fragments.get(key) or self._examine_whole(headers)
        return _remember(self._first_fragments, key, self._examine_whole(headers))

    def _examine_whole(self, headers: Headers) -> Finding:
        if self.inner or headers.protocol == GRE:
            outer, headers = headers, innermost(headers, every_kind=self.inner)
            self.opened += headers is not outer
        fields = headers[:STREAM_FIELDS]
        if not self._recognises:
            return fields, None
        known = self._by_headers(fields)
        if headers.protocol != UDP or headers.is_later_fragment:
            return fields, known
        data, length = headers.payload, headers.length
        if data and data[0] >> 6 == 1 and 0 <= length - 4 - number_at(data, 2) < 4:
            data, length = data[4:], length - 4  # Relayed through a TURN channel.
        is_certain = headers.label is not None and applications.says_rtp(headers.label)
        if rtp.could_be_rtp(data):
            key = fields[3:], data[8:12]
            # Taken out and put back, so that a stream in use is never among the oldest.
            stream = self._rtp_streams.pop(key, None) or RtpStream(known, is_certain=is_certain)
            _remember(self._rtp_streams, key, stream).see(data, length)
            return fields, stream
        if is_certain:
            return fields, known or rtp.by_size_alone(length)
        return fields, applications.by_payload(data, length) or known

    def _service(self, fields: Fields, application: Application | None) -> Service:
        headers = Headers(*fields)
        if self._rules:
            names = applications.names_for_rules(headers, application)
            for rule in self._rules:
                if rule.matches(headers, names):
                    return rule.service
        if marked := self.by_marks(headers):
            return marked
        if self.is_auto and application and application.flow:
            return self.by_flow[application.flow]
        return self.default

    def by_marks(self, headers: Headers) -> Service | None:
        return (
            self._by_dscp.get(headers.dscp)
            or self._by_vlan.get(headers.vlan_priority)
            or self._by_wifi.get(headers.wifi_priority)
        )


def _by_headers(fields: Fields) -> Application | None:
    return applications.by_headers(Headers(*fields))


def _remember(memory: dict[Hashable, T], key: Hashable, value: T) -> T:
    """Store a value and return it. When the memory is full, its older half is dropped."""
    if len(memory) >= MAX_REMEMBERED:
        for old in list(memory)[: MAX_REMEMBERED // 2]:
            del memory[old]
    memory[key] = value
    return value
