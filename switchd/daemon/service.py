"""The life of the daemon: start, announce, serve until a signal or a fault, wind down."""

import asyncio
import logging
import signal
from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from typing import Any

from switchd.daemon.engine.engine import Engine
from switchd.daemon.engine.ticker import tick
from switchd.daemon.garbage import collect_garbage
from switchd.daemon.logs import configure_logging
from switchd.daemon.observers.monitor import Monitor
from switchd.daemon.observers.recorder import Recorder
from switchd.daemon.settings import Settings
from switchd.daemon.transports import Banner, Transport
from switchd.daemon.transports.demo import Demo
from switchd.daemon.transports.http.transport import Http
from switchd.daemon.transports.ip.tun import Tun
from switchd.daemon.transports.ip.udp import Udp
from switchd.daemon.transports.mqtt.transport import Mqtt
from switchd.protocol.waiting import until

log = logging.getLogger(__name__)

# They are run and flushed from last to first: HTTP answers once the others are up, and to the end.
TRANSPORTS: tuple[type[Transport], ...] = (Http, Mqtt, Udp, Tun, Demo)
START_SECONDS = 2  # A slow broker must not hold up the rest for longer.

Announce = Callable[[Engine, list[Banner]], None]


def serve(settings: Settings, announce: Announce) -> Monitor:
    """Run the port to its end. `announce` is called once it can be used."""
    configure_logging()
    try:
        from uvloop import new_event_loop
    except ImportError:  # On Windows, where the MQTT client needs a selector loop.
        new_event_loop = asyncio.SelectorEventLoop  # type: ignore[assignment]
    with asyncio.Runner(loop_factory=new_event_loop) as runner, ExitStack() as cleanup:
        service = Service(Engine(settings))
        runner.run(service.run(announce, cleanup))
        return service.monitor


def _stop_signals() -> list[int]:
    """A closed terminal stops the port in good order too, unless nohup has said otherwise."""
    hang_up = getattr(signal, "SIGHUP", None)
    is_heeded = hang_up is not None and signal.getsignal(hang_up) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([hang_up] if hang_up and is_heeded else [])]


class Service:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.monitor = Monitor(engine)
        self._transports = [made for kind in TRANSPORTS if (made := kind.create(self.monitor))]
        self._recorder = Recorder(engine)
        self.monitor.reporters += [*self._transports, self._recorder]
        self._tasks: list[asyncio.Task[Any]] = []
        self._stop = asyncio.Event()
        self._hurry = False

    async def run(self, announce: Announce, cleanup: ExitStack) -> None:
        engine, loop = self._engine, asyncio.get_running_loop()
        for number in _stop_signals():
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(self._signalled))
        for transport in self._transports:
            cleanup.callback(transport.close)
            await transport.open()
        self._recorder.open()  # Last, so that a port that cannot start leaves no file behind.
        cleanup.callback(self._recorder.close)
        self._keep("garbage", collect_garbage(engine))
        engine.clock.restart()
        for transport in reversed(self._transports):
            self._keep(transport.name, transport.run())
            await until(transport.has_started, START_SECONDS)
        self._keep("clock", tick(engine))
        announce(engine, [transport.banner() for transport in self._transports])
        await self._stop.wait()
        await self._wind_down()
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)

    async def _wind_down(self) -> None:
        engine = self._engine
        engine.closing = True
        if engine.clock.running and self.monitor.failure is None:
            async with engine.long_work:
                pass  # A batch that was accepted is admitted whole.
            await until(lambda: self._hurry or engine.run.is_empty(), engine.settings.grace)
            await engine.caught_up()  # An idle port has not been counting its slots.
        engine.run.shut_down()
        self.monitor.events.close()
        for transport in reversed(self._transports):
            await transport.flush()

    def _signalled(self) -> None:
        self._hurry = self._stop.is_set()
        self._engine.closing = True
        self._stop.set()

    def _keep(self, name: str, work: Coroutine[Any, Any, Any]) -> None:
        """Run a task that the port cannot do without: if it ends, so does the process."""

        def ended(task: asyncio.Task[Any]) -> None:
            error = None if task.cancelled() else task.exception()
            if error is not None or not self._stop.is_set():
                log.critical("the %s task has stopped; shutting down", name, exc_info=error)
                self.monitor.failure = error or RuntimeError(f"the {name} task has stopped")
                self._hurry = True
                self._stop.set()

        self._tasks.append(task := asyncio.create_task(work, name=name))
        task.add_done_callback(ended)
