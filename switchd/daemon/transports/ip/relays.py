"""What the relays of UDP and TCP share: their addresses, their classes and their need for files."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from socket import socket
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, Field

from switchd.core.errors import InputError
from switchd.daemon.settings.ip import MAX_RELAYS, parse_relay
from switchd.daemon.transports.ip import sockets
from switchd.daemon.transports.ip.sockets import Address, Endpoint
from switchd.traffic.classes import Classifier, Headers, Service
from switchd.traffic.classes.rules import BEST_EFFORT

SPARE_FILES = 512  # Descriptors that are left for HTTP, MQTT and the rest.
_MOST_SOCKETS_ON_WINDOWS = 256  # Its event loop watches 512 at most.


class RelayStatus(BaseModel):
    listen: str
    host: str
    port: int
    target: str
    flow: str
    unreachable: int = Field(description="ICMP errors from the target, or failed connections.")


class BaseRelay:
    """Listens on one address for one target. Raises InputError if it cannot."""

    protocol: ClassVar[str]

    def __init__(self, spec: str) -> None:
        self.spec, self.unreachable = spec, 0
        self.has_own_flow = True  # Whether unmatched traffic gets a flow named after the relay.
        self._renamed: dict[Service, Service] = {}
        try:
            listen, self.target = (sockets.resolve(*end) for end in parse_relay(spec))
            if (ip := self.target.ip).is_unspecified:
                raise InputError(f"the target must be one host, like 127.0.0.1, and not {ip}")
            if listen.ip.is_multicast:
                raise InputError("a relay cannot listen to a multicast group")
            self.listen = Endpoint(listen.family, self.open(listen))
        except OSError as error:
            message = f"cannot listen on {listen}: {error.strerror}"
            raise InputError(f"--{self.protocol} {spec}: {message}") from None
        except ValueError as error:
            raise InputError(f"--{self.protocol} {spec}: {error}") from None

    def open(self, listen: Endpoint) -> Address:
        """Make the listening socket, and return the address that it got."""
        raise NotImplementedError

    def hears(self, target: Endpoint) -> bool:
        ip = self.listen.ip
        if target.port != self.listen.port:
            return False
        if ip.is_unspecified:
            return target.ip.version <= ip.version and sockets.is_local(target)
        return ip == target.ip

    @property
    def flow(self) -> str:
        """The flow of its traffic that no class matches."""
        return f"{self.protocol}:{self.listen.port}" if self.has_own_flow else BEST_EFFORT

    def classify(self, classifier: Classifier, headers: Headers) -> Service:
        service = self._class_of(classifier, headers)
        if service.flow != BEST_EFFORT or not self.has_own_flow:
            return service
        if service not in self._renamed:
            self._renamed[service] = replace(service, flow=self.flow)
        return self._renamed[service]

    def _class_of(self, classifier: Classifier, headers: Headers) -> Service:
        """Find the class, which may name the relay's own port, the sender's or the target's."""
        service = classifier.classify(headers)
        if not classifier.uses_ports or self.listen.port == self.target.port:
            return service
        other = classifier.classify(headers._replace(destination_port=self.listen.port))
        marked = classifier.by_marks(headers)
        by_rule = [
            each for each in (service, other) if each in classifier.own and each is not marked
        ]
        return min(by_rule, key=classifier.own.index, default=service)

    def status(self) -> dict[str, Any]:
        return {
            "listen": str(self.listen),
            "host": self.listen.address[0],
            "port": self.listen.port,
            "target": str(self.target),
            "flow": self.flow,
            "unreachable": self.unreachable,
        }


R = TypeVar("R", bound=BaseRelay)


def admit_relay(relays: list[R], relay: R, listener: socket) -> None:
    """Add a relay to those of its protocol, or close its socket and raise InputError."""
    try:
        if len(relays) >= MAX_RELAYS:
            raise InputError(f"at most {MAX_RELAYS} relays can share the port")
        _refuse_loops([*relays, relay])
    except InputError:
        listener.close()
        raise
    relays.append(relay)


def _refuse_loops(relays: Sequence[BaseRelay]) -> None:
    """Refuse relays that feed each other in a ring. A chain of them is allowed."""
    following = {a: b for a in relays for b in relays if b.hears(a.target)}
    for first in relays:
        relay: BaseRelay | None = first
        for _ in relays:
            if (relay := relay and following.get(relay)) is first:
                what = "datagrams" if first.protocol == "udp" else "connections"
                raise InputError(
                    f"--{first.protocol} {first.spec}: the target leads back to this relay, "
                    f"so {what} would go round for ever"
                )


def room_for(count: int) -> int:
    """Raise the limit on open files for so many sockets. Returns how many of them fit."""
    try:
        import resource
    except ImportError:
        return min(count, _MOST_SOCKETS_ON_WINDOWS)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return count
    wanted = count + SPARE_FILES
    if soft < (allowed := wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)):
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
            soft = allowed
    return min(count, max(soft - SPARE_FILES, soft // 4))
