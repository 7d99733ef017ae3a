"""HTTP as a transport: packets come in by it, and it also serves control, status and the page."""

import asyncio
from contextlib import ExitStack

from switchd.core.link.kinds import Link
from switchd.daemon.seam import Controls
from switchd.daemon.settings.http import HttpSettings
from switchd.daemon.transports import Banner, Transport
from switchd.daemon.transports.http.access import is_loopback
from switchd.daemon.transports.http.app import create_app
from switchd.daemon.transports.http.server import Server, listen
from switchd.protocol.broker import bracketed
from switchd.protocol.packets import example_packet


class Http(Transport):
    name = "HTTP"

    def __init__(self, settings: HttpSettings, controls: Controls) -> None:
        self.settings, self._controls = settings, controls
        controls.inlet.rejected["http"] = 0
        self._sockets = ExitStack()
        self._stopped = asyncio.Event()

    async def open(self) -> None:
        self._listener = self._sockets.enter_context(listen(self.settings.host, self.settings.port))
        self._address = self._listener.getsockname()[:2]
        self._server = Server(create_app(self.settings, self._controls))

    async def run(self) -> None:
        try:
            await self._server.serve([self._listener])
        finally:
            self._stopped.set()

    def banner(self) -> Banner:
        return banner_for(self.settings, self._controls.inlet.port.link, *self._address)

    async def flush(self) -> None:
        self._server.stop()
        await self._stopped.wait()

    def close(self) -> None:
        self._sockets.close()


def banner_for(settings: HttpSettings, link: Link, host: str, port: int) -> Banner:
    has_token, packet = settings.token is not None, example_packet(link.counts_bytes)
    reachable = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    url = f"http://{bracketed(reachable)}:{port}"
    everywhere = "" if reachable == host else f" (and every other address: {host})"
    header = ' -H "Authorization: Bearer $SWITCHD_TOKEN"' if has_token else ""
    banner = Banner(
        [f"HTTP  {url}{everywhere}  live page; also /docs and /metrics"],
        [f"curl{header} -d '{packet}' {url}/v1/packets"],
    )
    if not is_loopback(host) and not has_token:
        banner.warnings.append(
            f"listening on {host} without --token: anyone who can reach the port controls it"
        )
    return banner
