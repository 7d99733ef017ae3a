"""The daemon's parts in this process, on a time source that the test moves."""

import asyncio
import json

import httpx

from switchd.daemon.http.app import create_app
from switchd.daemon.intake import read_offers
from switchd.daemon.parts import Parts
from switchd.daemon.settings import Settings
from switchd.daemon.switch import Switch


class Rig:
    def __init__(self, start=0, **settings):
        self.now = start
        self.switch = Switch(Settings(**({"seed": 1} | settings)), lambda: self.now)
        self.parts = Parts(self.switch)
        self.sent = []
        self.switch.on_transmit.append(lambda packet, slot: self.sent.append((slot, packet.id)))

    def admit(self, packets):
        return self.switch.admit(read_offers(json.dumps(packets).encode()))

    def sleep(self, nanoseconds):
        self.now += nanoseconds
        self.switch.catch_up()
        return self.switch.port.slot


class InProcess(httpx.BaseTransport):
    def __init__(self, app):
        self._app = httpx.ASGITransport(app)

    def handle_request(self, request):
        async def exchange():
            response = await self._app.handle_async_request(request)
            return response.status_code, response.headers, await response.aread()

        request.read()
        status, headers, content = asyncio.run(exchange())
        return httpx.Response(status, headers=headers, content=content)


def client_for(**settings):
    app = create_app(Rig(**({"clock": "manual"} | settings)).parts)
    return httpx.Client(transport=InProcess(app), base_url="http://127.0.0.1:8080")
