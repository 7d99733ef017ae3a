"""Where real traffic comes in and goes out, and how it is classed."""

import json
import re
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, BeforeValidator

from switchd.core.errors import quote
from switchd.core.text.units import parse_deadline
from switchd.daemon.settings.fields import Group, Text, option
from switchd.files.config import Number, Whole

MAX_RELAYS = 64
_LONGEST_DEVICE_NAME, _LONGEST_NAMESPACE_NAME = 15, 64

_HOST = r"(\[[\w:.%-]{1,253}\]|[\w.-]{1,253})"
_RELAY = re.compile(rf"(?:{_HOST}:)?([0-9]{{1,9}})={_HOST}:([0-9]{{1,9}})")


class RelaySpec(NamedTuple):
    listen: tuple[str, int]
    target: tuple[str, int]


def parse_relay(text: str) -> RelaySpec:
    if not (found := _RELAY.fullmatch(text)):
        raise ValueError(
            "a relay is [HOST:]PORT=HOST:PORT, like 5000=127.0.0.1:6000 or [::1]:5000=[::1]:6000, "
            f"and not {quote(text)}"
        )
    host, port, target_host, target_port = found.groups("127.0.0.1")
    if int(port) > 65535 or not 0 < int(target_port) <= 65535:
        raise ValueError(f"{quote(text)}: a port is from 1 to 65535, or 0 to listen on a free one")
    return RelaySpec((host.strip("[]"), int(port)), (target_host.strip("[]"), int(target_port)))


def _as_list(value: Any) -> Any:
    """Make a list of a text, which is JSON unless its bracket begins an IPv6 address."""
    if not isinstance(value, str):
        return value
    return json.loads(value) if re.match(r'\s*\[\s*["\]]', value) else [value]


def _relays(items: list[str]) -> list[str]:
    relays = re.findall(r"[^\s,;]+", " ".join(items))
    if len(relays) > MAX_RELAYS:
        raise ValueError(f"at most {MAX_RELAYS} relays can share the port")
    for relay in relays or items:
        parse_relay(relay)
    return relays


def _two_names(longest: int) -> BeforeValidator:
    def check(value: Any) -> Any:
        if value is None:
            return None
        parts = value if isinstance(value, list | tuple) else str(value).split(",")
        names = [str(part).strip() for part in parts]
        if len(names) != 2 or names[0] == names[1]:
            raise ValueError(f"give two different names, like a,b, and not {quote(value)}")
        for name in names:
            if not re.fullmatch(r"\w[\w.-]*", name, re.ASCII) or len(name) > longest:
                raise ValueError(
                    f"a name is up to {longest} letters, digits and _ . -, with neither of the "
                    f"last two first, and not {quote(name)}"
                )
        return names

    return BeforeValidator(check)


def _deadline(text: str | None) -> str | None:
    if text is not None:
        parse_deadline(text)
    return text


class IpSettings(Group):
    heading = "Real traffic"

    tcp: Annotated[list[str], BeforeValidator(_as_list), AfterValidator(_relays)] = option(
        [],
        "[HOST:]PORT=HOST:PORT",
        "Carry connections from the first address, across the link, to the second. Repeatable.",
    )
    tcp_connections: Whole = option(
        2048, "N", "Refuse a connection while this many are open.", ge=1, le=16_384
    )
    udp: Annotated[list[str], BeforeValidator(_as_list), AfterValidator(_relays)] = option(
        [],
        "[HOST:]PORT=HOST:PORT",
        "Relay datagrams from the first address, through the port, to the second. Repeatable.",
    )
    udp_senders: Whole = option(
        1024, "N", "Return replies to this many senders at a time.", ge=1, le=16_384
    )
    udp_idle: Number = option(
        120, "SECONDS", "Forget a sender that is silent for this long.", gt=0, le=86_400
    )
    tun: Annotated[tuple[str, str] | None, _two_names(_LONGEST_DEVICE_NAME)] = option(
        None, "A,B", "Two TUN devices: what is sent into A crosses the port and comes out of B."
    )
    netns: Annotated[tuple[str, str] | None, _two_names(_LONGEST_NAMESPACE_NAME)] = option(
        None, "A,B", "Put the devices in these network namespaces, as 10.200.0.1 and 10.200.0.2."
    )
    classes: Annotated[
        str | None, BeforeValidator(lambda x: str(x) if isinstance(x, Path) else x)
    ] = option(
        None,
        "FILE.toml|auto",
        "Weights and deadlines of this traffic, by class; auto sorts unmarked traffic.",
        min_length=1,
    )
    deadline: Annotated[Text | None, AfterValidator(_deadline)] = option(
        None,
        "TIME",
        "The deadline of packets that no class matches, like 5s. "
        "Without it that is 500ms, or longer on a slow link.",
    )
    pcap: Path | None = option(
        None, "FILE", "Write the UDP and IP packets that came out of the link here, for Wireshark."
    )
    inner: bool = option(False, "", "Class a tunnelled packet by the packet inside.")

    @property
    def has_only_tcp(self) -> bool:
        return not (self.udp or self.tun or self.netns)
