"""A relay that a test has added, and the forms in which it may name the target."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from switchd.core.errors import InputError, quote
from switchd.protocol.broker import bracketed

Target = tuple[str, int] | tuple[str, int, int, int] | str | int

_USUAL_PORTS = {"http": 80, "https": 443, "ws": 80, "wss": 443, "mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Relay:
    """The address to which a client sends, for its traffic to cross the link."""

    host: str
    port: int
    flow: str  # Under which its traffic counts, unless a class matches.

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def target_text(target: Target) -> str:
    """Write a socket's address, a URL, HOST:PORT or a local port as HOST:PORT."""
    host, port = None, None
    if isinstance(target, int):
        host, port = "", target
    elif isinstance(target, tuple | list) and len(target) > 1:
        host, port = target[:2]
    elif isinstance(target, str):
        try:
            url = urlsplit(target if "://" in target else f"//{target}")
            host, port = url.hostname, url.port or _USUAL_PORTS.get(url.scheme)
        except ValueError:
            pass
    if not isinstance(host, str) or not isinstance(port, int):
        raise InputError(
            f"a target is (host, port), 'host:port', a URL or a local port, and not {quote(target)}"
        )
    # A server that listens on every address gives these as its own.
    host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"{bracketed(host)}:{port}"
