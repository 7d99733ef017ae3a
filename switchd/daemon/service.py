"""The life of the daemon: start, announce, serve until a signal or a fault, wind down."""

import asyncio
import gc
import logging
import os
import signal
import socket
from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from typing import Any

from switchd.core.errors import InputError
from switchd.daemon.http.app import create_app
from switchd.daemon.http.server import Server, listen
from switchd.daemon.limits import MAX_MESSAGE_BYTES
from switchd.daemon.logs import configure_logging
from switchd.daemon.mqtt.address import BrokerAddress
from switchd.daemon.mqtt.embedded import HOST, EmbeddedBroker, claim_port
from switchd.daemon.parts import Parts
from switchd.daemon.settings import Settings
from switchd.daemon.switch import Switch
from switchd.daemon.ticker import tick
from switchd.daemon.waiting import until
from switchd.files.targets import create_file

log = logging.getLogger(__name__)

Announce = Callable[[Parts, socket.socket], None]


def serve(settings: Settings, announce: Announce) -> Parts:
    """Run the port to its end. `announce` is called once it can be used."""
    configure_logging()
    try:
        from uvloop import new_event_loop
    except ImportError:  # On Windows, where the MQTT client needs a selector loop.
        new_event_loop = asyncio.SelectorEventLoop  # type: ignore[assignment]
    with asyncio.Runner(loop_factory=new_event_loop) as runner, ExitStack() as cleanup:
        return runner.run(_Service(settings, cleanup).run(announce))


class _Service:
    def __init__(self, settings: Settings, cleanup: ExitStack) -> None:
        self._switch = Switch(settings)
        self._listener = cleanup.enter_context(listen(settings.host, settings.port))
        self._embedded, address = _choose_broker(settings)
        if self._embedded is not None:
            cleanup.callback(self._embedded.stop)
        # Last, so that a port that cannot start leaves no file behind.
        file = None
        if settings.record is not None:
            file = create_file(settings.record, overwrite=settings.overwrite, buffering=0)
        self._parts = Parts(self._switch, address, file)
        if self._parts.recorder is not None:
            cleanup.callback(self._parts.recorder.close)
        self._tasks: list[asyncio.Task[Any]] = []
        self._stop = asyncio.Event()
        self._hurry = False

    async def run(self, announce: Announce) -> Parts:
        parts, switch = self._parts, self._switch
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(self._signalled))
        server = Server(create_app(parts))
        if self._embedded is not None:
            await self._embedded.start()
            self._keep("embedded broker", self._embedded.keep_running())
        gc.freeze()  # Collections need not walk the imported modules, and so stall the clock less.
        switch.clock.restart()
        if (bridge := parts.bridge) is not None:
            self._keep("MQTT", bridge.run())
            # So that a pasted command works, and the first output is not lost.
            # A slow broker must not hold up HTTP, though.
            await until(lambda: bridge.connected or bridge.error, 2)
        self._keep("clock", tick(switch, while_empty=parts.demo is not None))
        serving = self._keep("HTTP", server.serve([self._listener]))
        announce(parts, self._listener)
        await self._stop.wait()
        await self._wind_down()
        server.should_exit = True
        await asyncio.wait([serving])
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)
        return parts

    async def _wind_down(self) -> None:
        parts, switch = self._parts, self._switch
        switch.closing = True
        if switch.clock.running and parts.failure is None:
            await until(lambda: self._hurry or not switch.ledger.pending, switch.settings.grace)
        switch.port.shut_down()
        parts.events.close()
        if parts.bridge is not None:
            await parts.bridge.flush()

    def _signalled(self) -> None:
        self._hurry = self._stop.is_set()
        self._switch.closing = True
        self._stop.set()

    def _keep(self, name: str, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """Run a task that the port cannot do without: if it ends, so does the process."""

        def ended(task: asyncio.Task[Any]) -> None:
            error = None if task.cancelled() else task.exception()
            if error is not None or not self._stop.is_set():
                log.critical("the %s task has stopped; shutting down", name, exc_info=error)
                self._parts.failure = error or RuntimeError(f"the {name} task has stopped")
                self._hurry = True
                self._stop.set()

        self._tasks.append(task := asyncio.create_task(work, name=name))
        task.add_done_callback(ended)
        return task


def _choose_broker(settings: Settings) -> tuple[EmbeddedBroker | None, BrokerAddress | None]:
    choice = settings.mqtt.get_secret_value()
    if choice == "off":
        return None, None
    embedded = None
    if choice == "embedded":
        # Twice our limit, so that a message just over it is explained rather than hung up on.
        embedded = EmbeddedBroker(_embedded_port(settings), 2 * MAX_MESSAGE_BYTES)
        choice = f"mqtt://{HOST}:{embedded.port}"
    return embedded, BrokerAddress.parse(choice).with_files(
        settings.mqtt_password_file,
        settings.mqtt_ca_file,
        settings.mqtt_cert_file,
        settings.mqtt_key_file,
    )


def _embedded_port(settings: Settings) -> int:
    wanted = settings.mqtt_port
    try:
        return claim_port(wanted)
    except OSError as error:
        if "mqtt_port" in settings.model_fields_set:
            reason = os.strerror(error.errno or 0)
            raise InputError(
                f"the embedded broker cannot listen on port {wanted}: {reason}; "
                "choose another --mqtt-port, or use the broker that is there with --mqtt"
            ) from None
    port = claim_port(0)
    log.warning("port %d is taken, so the embedded broker uses %d", wanted, port)
    return port
