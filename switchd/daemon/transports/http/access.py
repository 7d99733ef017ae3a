"""Access control for HTTP: the token, and the checks of Origin and Host.

A browser will send requests to a local port for any page that asks it to. Such a request gives
itself away by its Origin, or, after DNS rebinding, by a Host that is not one of ours.
"""

from functools import lru_cache
from hashlib import sha256
from hmac import compare_digest
from ipaddress import ip_address
from socket import gethostname

from starlette.types import Scope

from switchd.core.errors import quote
from switchd.daemon.settings.http import HttpSettings
from switchd.protocol.errors import Cause, Refusal
from switchd.protocol.token import HELPER_HEADER

# Nobody can own a name with one of these endings in the public DNS.
_PRIVATE_ENDINGS = (".local", ".internal", ".svc", ".default", ".home.arpa")


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


def _name_in(authority: bytes) -> str:
    text = authority.decode("latin-1").lower()
    name = text[1:].partition("]")[0] if text.startswith("[") else text.partition(":")[0]
    return name.removesuffix(".")


class Access:
    def __init__(self, settings: HttpSettings) -> None:
        token = settings.token and settings.token.get_secret_value()
        # Digests have one length, so the comparison does not give away the token's either.
        self._digest = sha256(token.encode()).digest() if token else None
        self._helper_key = settings.helper_key
        self._local = is_loopback(settings.host)
        self._allowed = {_name_in(host.encode()) for host in settings.allowed_host}
        self._own = {"", settings.host.lower(), gethostname().lower()}
        self._is_our_host = lru_cache(64)(self._judge_host)

    def check(self, scope: Scope) -> None:
        headers = dict(scope["headers"])
        host = headers.get(b"host", b"")
        if b"origin" in headers or b"sec-fetch-site" in headers:
            self._check_browser(headers, host)
        if self._digest is not None:
            # A rebound page has no token, so the Host need not be ours.
            scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
            matches = compare_digest(sha256(token.strip()).digest(), self._digest)
            if not matches or scheme.lower() != b"bearer":
                message = "this port needs its token, as the header Authorization: Bearer TOKEN"
                raise Refusal(Cause.NO_TOKEN, message, "Authorization")
        elif not self._is_our_host(host):
            name = quote(_name_in(host))
            raise Refusal(
                Cause.FORBIDDEN, f"{name} is not a name of this port; see --allowed-host", "Host"
            )

    def check_helper(self, scope: Scope) -> None:
        key, given = self._helper_key, dict(scope["headers"]).get(HELPER_HEADER.encode(), b"")
        if key is None or not compare_digest(given, key.get_secret_value().encode()):
            raise Refusal(
                Cause.FORBIDDEN, "only the test that started this port may use this route"
            )

    def _check_browser(self, headers: dict[bytes, bytes], host: bytes) -> None:
        if (origin := headers.get(b"origin")) is not None:
            authority = origin.partition(b"://")[2]
            # Behind a proxy that rewrites Host, the page's origin is the allowed name.
            proxied = _name_in(authority) in self._allowed - {_name_in(host)}
            is_allowed = bool(authority) and (authority.lower() == host.lower() or proxied)
        else:
            is_allowed = headers[b"sec-fetch-site"] in (b"same-origin", b"none") or (
                headers.get(b"sec-fetch-dest") == b"document"  # Somebody followed a link.
            )
        if not is_allowed:
            raise Refusal(Cause.FORBIDDEN, "pages of other origins may not use this port", "Origin")

    def _judge_host(self, authority: bytes) -> bool:
        name = _name_in(authority)
        if name in self._own or name in self._allowed or "*" in self._allowed or is_loopback(name):
            return True
        try:
            ip_address(name)
        except ValueError:
            # Compose and Kubernetes reach a port by service names.
            return not self._local and ("." not in name or name.endswith(_PRIVATE_ENDINGS))
        return True
