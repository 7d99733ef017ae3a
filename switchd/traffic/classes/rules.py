"""The built-in classes, and those of a classes file.

The classes follow RFC 4594, IEEE 802.1Q and Wi-Fi's access categories. Their weights and
deadlines are this project's choice.
"""

import re
from collections.abc import Set
from dataclasses import dataclass
from ipaddress import ip_network
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from switchd.core.errors import quote
from switchd.core.packet import MAX_DEADLINE_MS, MAX_LABEL_LENGTH, MAX_WEIGHT
from switchd.files.config import Number, Whole
from switchd.traffic.classes.applications import PROTOCOL_NAMES, plain_name
from switchd.traffic.classes.headers import Headers

MAX_RULES = 1000  # Classes that go by protocol, port or address, which are tried in turn.

MAX_GROUP_MS = 1000

_LEAST_WEIGHT = 1e-300


@dataclass(frozen=True, eq=False, slots=True)
class Service:
    """What a class gives its packets."""

    flow: str
    weight: float  # Of a packet, or with `per_kb` of 1,000 bytes.
    deadline_ms: float
    per_kb: bool = False
    stretches: bool = False  # Whether a slow live link lengthens the deadline, as a built-in one.
    group_ms: float = 0  # Datagrams of a stream that follow each other so closely are one message.

    def weight_of(self, size: int) -> float:
        """Return the weight of a packet of `size` bytes, the link's overhead included."""
        if not self.per_kb:
            return self.weight
        weight = self.weight * (size or 1) / 1000
        return MAX_WEIGHT if weight > MAX_WEIGHT else weight or _LEAST_WEIGHT


class BuiltIn(NamedTuple):
    flow: str
    weight: float
    deadline_ms: float
    dscp: tuple[int, ...] = ()
    vlan_priority: tuple[int, ...] = ()
    wifi_priority: tuple[int, ...] = ()


BEST_EFFORT = "best-effort"
BUILT_IN = (
    BuiltIn("control", 10.0, 200, (48, 56), (6, 7)),
    BuiltIn("voice", 8.0, 60, (44, 46), (5,), (6, 7)),
    BuiltIn("signalling", 6.0, 200, (40,)),
    BuiltIn("video", 5.0, 150, (32, 34, 36, 38), (4,), (4, 5)),
    BuiltIn("streaming", 4.0, 300, (24, 26, 28, 30), (3,)),
    BuiltIn("data", 3.0, 400, (16, 18, 20, 22), (2,)),
    BuiltIn("bulk", 2.0, 1000, (10, 12, 14)),
    BuiltIn(BEST_EFFORT, 1.0, 500),
    BuiltIn("background", 0.5, 2000, (1, 8), (1,), (1, 2)),
)


def _protocol(value: Any) -> str:
    text = str(value).strip() if type(value) in (int, str) else ""
    if re.fullmatch("[0-9]{1,3}", text) and int(text) < 256:
        return PROTOCOL_NAMES[int(text)]
    if not (name := plain_name(text)) or name.isdigit():
        raise ValueError(f'a protocol is like "udp", "RTP" or 0 to 255, and not {quote(value)}')
    return name


def _ports(value: Any) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]{1,5})(?: *[-–:] *([0-9]{1,5}))?", str(value).strip())
    if not found or not int(found[1]) <= int(found[2] or found[1]) < 2**16:
        raise ValueError(
            f'a port is from 0 to 65535, or a rising range like "16384-32767"; got {quote(value)}'
        )
    return int(found[1]), int(found[2] or found[1])


def _network(value: Any) -> tuple[int, int, int]:
    """Parse a network into its address length in bytes, its host bits and its prefix."""
    try:
        network = ip_network(value.strip(), strict=False)
    except (ValueError, AttributeError):
        raise ValueError(
            f'an address is like "192.0.2.1" or "2001:db8::/32", and not {quote(value)}'
        ) from None
    free = network.max_prefixlen - network.prefixlen
    return network.max_prefixlen // 8, free, int(network.network_address) >> free


_OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
_Weight = Annotated[Number, Field(gt=0, le=MAX_WEIGHT)]


class DefaultClass(BaseModel):
    model_config = ConfigDict(extra="forbid")

    flow: str = Field(min_length=1, max_length=MAX_LABEL_LENGTH)
    weight: _Weight | None = None
    weight_per_kb: _Weight | None = None
    deadline_ms: Number = Field(gt=0, le=MAX_DEADLINE_MS)
    group_ms: Number = Field(0, ge=0, le=MAX_GROUP_MS)

    @model_validator(mode="after")
    def _has_one_weight(self) -> Self:
        if (self.weight is None) == (self.weight_per_kb is None):
            raise ValueError("a class needs either weight or weight_per_kb")
        return self

    @model_validator(mode="after")
    def _leaves_a_group_time(self) -> Self:
        if 2 * self.group_ms > self.deadline_ms:
            raise ValueError("group_ms can be half of deadline_ms at most, since the wait counts")
        return self

    def service(self) -> Service:
        weight = self.weight or self.weight_per_kb or 0
        return Service(
            self.flow, weight, self.deadline_ms, per_kb=self.weight is None, group_ms=self.group_ms
        )


class TrafficClass(DefaultClass):
    dscp: Annotated[list[Annotated[Whole, Field(ge=0, le=63)]], _OneOrMore] = []
    vlan_priority: Annotated[list[Annotated[Whole, Field(ge=0, le=7)]], _OneOrMore] = []
    protocol: Annotated[list[Annotated[str, BeforeValidator(_protocol)]], _OneOrMore] = []
    port: Annotated[list[Annotated[tuple[int, int], BeforeValidator(_ports)]], _OneOrMore] = []
    address: Annotated[
        list[Annotated[tuple[int, int, int], BeforeValidator(_network)]], _OneOrMore
    ] = []

    @property
    def is_rule(self) -> bool:
        return bool(self.protocol or self.port or self.address)

    @property
    def goes_by_flow(self) -> bool:
        """Whether it has nothing to match in headers, and so takes a table's rows by flow."""
        return not (self.dscp or self.vlan_priority or self.is_rule)


class ClassFile(BaseModel):
    model_config = ConfigDict(extra="forbid")

    classes: list[TrafficClass] = []
    default: DefaultClass | None = None
    auto: bool = False

    @model_validator(mode="after")
    def _is_within_the_limit(self) -> Self:
        if sum(kind.is_rule for kind in self.classes) > MAX_RULES:
            raise ValueError(f"at most {MAX_RULES:,} classes can go by protocol, port or address")
        return self


class Rule:
    """A class that goes by protocol, port or address. Long lists cost no more than short ones."""

    def __init__(self, kind: TrafficClass, service: Service) -> None:
        self.service, self.protocols = service, frozenset(kind.protocol)
        self._dscp, self._priorities = frozenset(kind.dscp), frozenset(kind.vlan_priority)
        ports = 0
        for first, last in kind.port:
            ports |= (2 << last) - (1 << first)
        self._ports = ports.to_bytes(2**13, "little") if ports else None  # A bit for each.
        self._networks = frozenset(kind.address)
        self._free_bits = {free for _, free, _ in kind.address}

    def matches(self, headers: Headers, names: Set[str]) -> bool:
        """Say whether a packet is in this class. `names` are those of its protocols."""
        if self.protocols and self.protocols.isdisjoint(names):
            return False
        if ports := self._ports:
            for port in (headers.source_port, headers.destination_port):
                if port is not None and ports[port >> 3] >> (port & 7) & 1:
                    break
            else:
                return False
        if self._networks and not (self._holds(headers.source) or self._holds(headers.destination)):
            return False
        return (
            not (self._dscp or self._priorities)
            or headers.dscp in self._dscp
            or headers.vlan_priority in self._priorities
            or headers.wifi_priority in self._priorities
        )

    def _holds(self, address: bytes | None) -> bool:
        if address is None:
            return False
        length, number = len(address), int.from_bytes(address)
        return any((length, free, number >> free) in self._networks for free in self._free_bits)
