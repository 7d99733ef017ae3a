"""The life of the daemon: start, announce, serve until a signal or a fault, wind down."""

import asyncio
import logging
import signal
import time
from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from functools import partial
from typing import Any

from pydantic import SecretStr

from switchd.core.errors import InputError
from switchd.core.link.timetable import Steady
from switchd.daemon.engine.clock import Clock
from switchd.daemon.engine.links import Links
from switchd.daemon.engine.player import Player
from switchd.daemon.engine.ticker import tick
from switchd.daemon.garbage import collect_garbage
from switchd.daemon.hang_up import HangUp
from switchd.daemon.logs import configure_logging
from switchd.daemon.observers.log_loop import LogLoop
from switchd.daemon.observers.monitor import Monitor
from switchd.daemon.observers.recorder import Recorder
from switchd.daemon.reload import Load, reload_rules
from switchd.daemon.seam import Controls, Inlet, Outlet
from switchd.daemon.settings import Settings
from switchd.daemon.settings.http import HttpSettings
from switchd.daemon.settings.ip import IpSettings, parse_relay
from switchd.daemon.settings.mqtt import MqttSettings
from switchd.daemon.store.store import Store
from switchd.daemon.transports import Banner, Transport
from switchd.daemon.transports.demo import Demo
from switchd.daemon.transports.http.transport import Http
from switchd.daemon.transports.ip.pcap import Capture
from switchd.daemon.transports.ip.tcp.transport import Tcp
from switchd.daemon.transports.ip.tun import Tun
from switchd.daemon.transports.ip.udp import Udp
from switchd.daemon.transports.mqtt.transport import Mqtt
from switchd.daemon.transports.stored import Stored
from switchd.files.targets import check_target, create_file
from switchd.protocol.waiting import until
from switchd.traffic.classes import Classifier
from switchd.traffic.mahimahi import read_link

log = logging.getLogger(__name__)

START_SECONDS = 2  # A slow broker must not hold up the rest for longer.

Announce = Callable[[Links, list[Banner]], None]


def serve(settings: Settings, announce: Announce, load: Load | None = None) -> Monitor:
    """Run the port to its end. `announce` is called once it can be used.

    `load` reads the settings again, on SIGHUP.
    """
    configure_logging()
    try:
        from uvloop import new_event_loop
    except ImportError:  # On Windows, where the MQTT client needs a selector loop.
        new_event_loop = asyncio.SelectorEventLoop  # type: ignore[assignment]
    with asyncio.Runner(loop_factory=new_event_loop) as runner, ExitStack() as cleanup:
        service = Service(settings)
        runner.run(service.run(announce, cleanup, load))
        return service.monitor


def check(settings: Settings) -> Banner:
    """Describe the settings, or raise InputError. No store, broker or port is touched."""
    configure_logging()
    apart: dict[str, Any] = {"store": None}
    if settings.store is not None and settings.store.exists() and not settings.store.is_dir():
        raise InputError(f"the store {settings.store} is not a folder")
    if settings.mqtt.get_secret_value() == "embedded":  # That would try its port.
        apart["mqtt"] = SecretStr(f"mqtt://127.0.0.1:{settings.mqtt_port}")
    mqtt = Service(settings.model_copy(update=apart)).mqtt
    return Banner(mqtt.describe(), warnings=mqtt.warnings(settings.store is not None))


def _transports(settings: Settings, controls: Controls, capture: Capture) -> list[Transport]:
    """Make the transports that the settings ask for.

    They are run and flushed last to first: HTTP answers once the others are up, and to the end.
    """
    inlet, outlet = controls.inlet, Outlet(controls.player, controls.engine)
    transports: list[Transport] = [
        Http(settings.only(HttpSettings), controls),
        Mqtt(settings.only(MqttSettings), inlet, outlet, has_token=settings.token is not None),
    ]
    ip = settings.only(IpSettings)
    if ip.tcp:
        transports.append(Tcp(ip, inlet, controls.back, settings.mtu))
    if ip.udp:
        transports.append(Udp(ip, inlet, controls.back, capture))
    if ip.tun or ip.netns:
        transports.append(Tun(ip, inlet, controls.back, capture, settings.mtu))
    if settings.helper_key is None:
        _warn_of_idle_options(ip)
    else:  # The test may add relays later, but a mistake in its classes should show now.
        Classifier(ip.classes, per_kb=False)
    if settings.demo:
        transports.append(Demo(inlet, settings.seed))
    if inlet.store is not None:
        transports.append(Stored(inlet.store))
    return transports


def _warn_of_idle_options(ip: IpSettings) -> None:
    has_packets = ip.udp or ip.tun or ip.netns
    if ip.classes and not (has_packets or ip.tcp):
        log.warning("--classes changes nothing without --udp, --tun or --netns, or --tcp")
    elif ip.inner and not has_packets:
        log.warning("--inner changes nothing without --udp, --tun or --netns")
    if ip.pcap and (ip.tcp or not has_packets):
        log.warning("--pcap holds only the traffic of --udp, --tun and --netns")
    if ip.deadline and not has_packets:
        log.warning("--deadline changes nothing without --udp, --tun or --netns")


class Service:
    """Owns one clock, the engines on it, and the transports that feed them."""

    def __init__(self, settings: Settings, now: Callable[[], int] = time.monotonic_ns) -> None:
        timetable = Steady(settings.rate) if settings.link is None else read_link(settings.link)
        self._settings = settings
        clock = Clock(timetable, now, manual=settings.clock == "manual")
        self.player = player = Player(clock, settings)
        engine, back = player.engines
        self._recorders = [Recorder(each) for each in player.engines]
        self.monitor = Monitor(player.links)
        self.monitor.back_reporters.append(self._recorders[1])
        store = None if settings.store is None else Store(settings.store, player, engine)
        clock.restart()  # No slot may fall due for the time that reading a store took.
        inlets = Inlet(player, engine, store), Inlet(player, back)
        self.controls = Controls(player, engine, self.monitor, *inlets, self._add_relay)
        self.capture = Capture()
        self.transports = _transports(settings, self.controls, self.capture)
        self.mqtt = next(each for each in self.transports if isinstance(each, Mqtt))
        self.monitor.reporters += [*self.transports, self._recorders[0], self.capture]
        self._tasks: list[asyncio.Task[Any]] = []
        self._stop = asyncio.Event()
        self._hurry = False

    async def run(self, announce: Announce, cleanup: ExitStack, load: Load | None = None) -> None:
        player, loop = self.player, asyncio.get_running_loop()
        self._cleanup = cleanup
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(self._signalled))
        reload = partial(reload_rules, load, self._settings, self.mqtt) if load else None
        hang_up = HangUp(self._signalled, reload)
        for transport in self.transports:
            cleanup.callback(transport.close)
            await transport.open()
        pcap, overwrite = self._settings.pcap, self._settings.overwrite
        if pcap is not None:
            check_target(pcap, overwrite=overwrite)
        self._open_recordings(cleanup)  # Last, so that a port that cannot start leaves no file.
        if pcap is not None:
            self.capture.write_to(create_file(pcap, overwrite=overwrite, buffering=0))
            cleanup.callback(self.capture.close)
        self._keep("garbage", collect_garbage(player))
        player.clock.paused = is_held = self._has_timeline()
        player.clock.restart()
        # The way back may have the same log, or lie idle with it.
        for engine in {each.link.file: each for each in reversed(player.engines)}.values():
            (watcher := LogLoop(engine)).start()
            cleanup.callback(watcher.check)  # The log may have ended in the last moment.
        for transport in reversed(self.transports):
            self._keep(transport.name, transport.run())
            await until(transport.has_started, START_SECONDS)
        self._keep("clock", tick(player))
        if is_held and self._settings.helper_key is None:  # The helper does this when it is ready.
            player.set_paused(False)
            player.wake()
        announce(player.links, [transport.banner() for transport in self.transports])
        self._keep("reload", hang_up.run())
        await self._stop.wait()
        await self._wind_down()
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)

    async def _add_relay(self, protocol: str, spec: str) -> dict[str, Any]:
        """Add a relay to the running port, and make the way back a port. Raises InputError."""
        parse_relay(spec)
        self.player.make_ready()
        self.player.queue_replies()
        for transport in self.transports:
            if isinstance(transport, Tcp | Udp) and transport.key == protocol:
                return transport.add_relay(spec)
        ip = self._settings.only(IpSettings)
        inlets = self.controls.inlet, self.controls.back
        new = (
            Tcp(ip, *inlets, self._settings.mtu)
            if protocol == "tcp"
            else Udp(ip, *inlets, self.capture)
        )
        self._cleanup.callback(new.close)
        await new.open()
        self.transports.append(new)
        self.monitor.reporters.append(new)
        self._keep(new.name, new.run())
        relay = new.add_relay(spec)
        for warning in new.banner().warnings:
            log.warning("%s", warning)
        return relay

    def _has_timeline(self) -> bool:
        """Say whether a demo or a changing link follows the clock, so that it must start last."""
        links = [engine.link for engine in self.player.engines]
        varies = any(link.bandwidth is not None and link.bandwidth.varies for link in links)
        is_timed = varies or self._settings.link is not None or self._settings.scenario is not None
        return (is_timed or self._settings.demo) and not self.player.clock.manual

    def _open_recordings(self, cleanup: ExitStack) -> None:
        out, back = self._recorders
        engine = self.player.links.back

        def open_back() -> None:
            if self._settings.record is not None and engine.settings.record is None:
                log.warning("the way back is not recorded, since --record is not a plain file")
            back.open()
            cleanup.callback(back.close)

        if not engine.link.is_free:
            back.check()
        out.open()
        cleanup.callback(out.close)
        if engine.link.is_free:
            self.player.before_queueing = open_back
        else:
            open_back()

    async def _wind_down(self) -> None:
        player = self.player
        player.closing = True
        if player.clock.running and self.monitor.failure is None:
            async with player.long_work:
                pass  # A batch that was accepted is admitted whole.
            await until(lambda: self._hurry or self._is_empty(), self._settings.grace)
            await player.turns.caught_up()  # An idle port has not been counting its slots.
        await player.shut_down_in_turns()
        self.monitor.events.close()
        for transport in reversed(self.transports):
            await transport.flush()

    def _is_empty(self) -> bool:
        return all(engine.run.is_empty() for engine in self.player.engines)

    def _signalled(self) -> None:
        self._hurry = self._stop.is_set()
        self.player.grace_ends = time.monotonic() + (0 if self._hurry else self._settings.grace)
        self.player.closing = True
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
