"""A broker's address and credentials. The password never appears in any text made here."""

import ssl
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NoReturn, Self
from urllib.parse import unquote, urlsplit

from switchd.core.errors import InputError
from switchd.files.decoding import read_small_text

ANSWER_SECONDS = 5
DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


def bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host


@dataclass(frozen=True)
class SecretFiles:
    password: Path | None = None
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None

    def stamp(self) -> list[tuple[int, ...]]:
        """Return a value that changes when any of the files does. A pipe can be read only once."""
        stamps: list[tuple[int, ...]] = []
        for path in (self.password, self.ca, self.cert, self.key):
            with suppress(OSError):
                if path is not None and path.is_file():
                    status = path.stat()
                    stamps.append((status.st_ino, status.st_size, status.st_ctime_ns))
        return stamps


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
    alpn: str | None = None
    files: SecretFiles = SecretFiles()
    stamp: list[tuple[int, ...]] = field(default_factory=list, repr=False)  # When they were read.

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
        alpn: str | None = None,
    ) -> Self:
        """Return the address, ready to connect. TLS always verifies the broker and its name."""
        if password_file is not None and not self.username:
            raise InputError("a password file needs a user: mqtt://user@host")
        if not self.tls and (ca_file or cert_file or key_file):
            raise InputError("certificate files need an mqtts:// or wss:// broker")
        if not self.tls and alpn:
            raise InputError("an ALPN name needs an mqtts:// or wss:// broker")
        if key_file and not cert_file:
            raise InputError("a key file needs its certificate file")
        files = SecretFiles(password_file, ca_file, cert_file, key_file)
        return replace(self, files=files, alpn=alpn).read_files(is_first=True)

    def files_have_changed(self) -> bool:
        return self.files.stamp() != self.stamp

    def read_files(self, is_first: bool = False) -> Self:
        """Return the address with the secrets that its files hold now."""
        files, password, context = self.files, self.password, self.context
        stamp = files.stamp()

        def can_read(*paths: Path | None) -> bool:
            return is_first or not any(path and path.is_fifo() for path in paths)

        if files.password is not None and can_read(files.password):
            password = read_small_text(files.password).rstrip("\n")
        if self.tls and can_read(files.ca, files.cert, files.key):
            context = _tls_context(files, self.alpn)
        return replace(self, password=password, context=context, stamp=stamp)

    def __str__(self) -> str:
        scheme = "mqtt" if self.path is None else "ws"
        return f"{scheme}{'s' if self.tls else ''}://{bracketed(self.host)}:{self.port}"


def _tls_context(files: SecretFiles, alpn: str | None) -> ssl.SSLContext:
    key = files.key or files.cert

    def refuse_to_prompt() -> NoReturn:
        raise InputError(f"the key in {key} is encrypted; decrypt it with `openssl pkey`")

    for path in (files.ca, files.cert, files.key):
        try:
            if path is not None:
                path.stat()
        except OSError as error:
            raise InputError(f"cannot load the certificate file {path}: {error.strerror}") from None
    loading = files.ca
    try:
        context = ssl.create_default_context(cafile=files.ca)
        # Python 3.13 turns this on, and then refuses a CA made as Mosquitto's manual says.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if loading := files.cert:
            context.load_cert_chain(loading, files.key, refuse_to_prompt)
    except OSError as error:
        cause = str(error)
        if "KEY_VALUES_MISMATCH" in cause:
            cause = f"the key in {key} belongs to another certificate"
        elif "PEM lib" in cause:
            cause = f"it must be in PEM form, with its key in {key}"
        raise InputError(f"cannot load the certificate {loading}: {cause}") from None
    if alpn:
        context.set_alpn_protocols([alpn])
    return context
