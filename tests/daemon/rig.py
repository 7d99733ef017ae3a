"""The daemon's parts in this process, on a time source that the test moves."""

import asyncio
import json

import httpx

from switchd.daemon.engine import control
from switchd.daemon.engine.engine import Engine
from switchd.daemon.service import Service
from switchd.daemon.settings import Settings
from switchd.daemon.transports.http.app import create_app
from switchd.protocol.packets import read_offers


class Rig:
    def __init__(self, start=0, **settings):
        self.now = start
        self.engine = Engine(Settings(**({"seed": 1, "mqtt": "off"} | settings)), lambda: self.now)
        self.monitor = Service(self.engine).monitor
        self.sent = []
        self.engine.on.transmit.append(lambda packet, slot: self.sent.append((slot, packet.id)))

    def admit(self, packets):
        return self.engine.admit(read_offers(json.dumps(packets).encode()))

    def change(self, **changes):
        asyncio.run(control.change(self.engine, **changes))

    def sleep(self, nanoseconds):
        self.now += nanoseconds
        self.engine.catch_up()
        return self.engine.port.slot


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
    app = create_app(Rig(**({"clock": "manual"} | settings)).monitor)
    return httpx.Client(transport=InProcess(app), base_url="http://127.0.0.1:8080")
