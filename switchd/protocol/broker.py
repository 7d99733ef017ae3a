"""Where a broker is and how to be let in. The password is never part of any text made here."""

import socket
import ssl
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from switchd.core.errors import InputError
from switchd.files.decoding import read_small_text

ANSWER_SECONDS = 5
DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


def bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    context: ssl.SSLContext | None = None
    # Set for a WebSocket. It includes the query, which may hold a token.
    path: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, url: str, others: str = "") -> Self:
        try:
            parts = urlsplit(url)
            default_port = DEFAULT_PORTS[parts.scheme]
            port, path = parts.port or default_port, None
            if parts.scheme.startswith("ws"):
                path = (parts.path or "/mqtt") + (parts.query and f"?{parts.query}")
                # An @ here ends a password with a bare / in it, whose start would show as the port.
                if "@" in path or " " in path or not (path.isascii() and path.isprintable()):
                    raise ValueError
            elif parts.path.strip("/") or parts.query:
                raise ValueError
            if not parts.hostname or parts.fragment:
                raise ValueError
            parts.hostname.encode("idna")
        except (KeyError, ValueError):
            raise InputError(
                f"must be {others}mqtt://[user:password@]host[:port], or the same with mqtts://, "
                "ws:// or wss://; in a password, write / ? # as %2F %3F %23"
            ) from None
        username, password = (text and unquote(text) for text in (parts.username, parts.password))
        return cls(
            parts.hostname, port, parts.scheme in ("mqtts", "wss"), username, password, None, path
        )

    def with_files(
        self,
        password_file: Path | None = None,
        ca_file: Path | None = None,
        cert_file: Path | None = None,
        key_file: Path | None = None,
    ) -> Self:
        """Ready to connect. TLS always verifies the broker's certificate and name."""
        password, context = self.password, None
        if password_file is not None:
            if not self.username:
                raise InputError("a password file needs a user: mqtt://user@host")
            password = read_small_text(password_file).rstrip("\n")
        if not self.tls and (ca_file or cert_file or key_file):
            raise InputError("certificate files need an mqtts:// or wss:// broker")
        if key_file and not cert_file:
            raise InputError("a key file needs its certificate file")
        if self.tls:
            loading = ca_file
            try:
                context = ssl.create_default_context(cafile=ca_file)
                # Python 3.13 turns this on, and then refuses a CA made as Mosquitto's manual says.
                context.verify_flags &= ~ssl.VERIFY_X509_STRICT
                if loading := cert_file:
                    context.load_cert_chain(loading, key_file)
            except OSError as error:
                raise InputError(f"cannot load the certificate {loading}: {error}") from None
        return replace(self, password=password, context=context)

    def __str__(self) -> str:
        scheme = "mqtt" if self.path is None else "ws"
        return f"{scheme}{'s' if self.tls else ''}://{bracketed(self.host)}:{self.port}"


def client_options(address: BrokerAddress) -> dict[str, Any]:
    """Keyword arguments for aiomqtt's client."""
    return {
        "hostname": address.host,
        "port": address.port,
        "username": address.username,
        "password": address.password,
        "tls_context": address.context,
        "transport": "tcp" if address.path is None else "websockets",
        "websocket_path": address.path,
        "timeout": ANSWER_SECONDS,
        # Nagle's algorithm would deliver a paced stream in clumps.
        "socket_options": [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    }
