"""The embedded broker, on loopback, in a child process: Mosquitto if there is one, else rumqttd."""

import asyncio
import errno
import logging
import os
import signal
import socket
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from switchd.core.errors import InputError
from switchd.daemon.settings.mqtt import MqttSettings
from switchd.daemon.transports.mqtt.embedded import mosquitto, rumqttd
from switchd.daemon.transports.mqtt.embedded.readers import wait_for_readers
from switchd.protocol.limits import MAX_MESSAGE_BYTES
from switchd.protocol.waiting import until

HOST = "127.0.0.1"
START_SECONDS = SAVE_SECONDS = 20
MAX_BYTES = 2 * MAX_MESSAGE_BYTES  # A message just over our limit is explained, not hung up on.
OTHER_WAYS = "install Mosquitto, or name a broker with --mqtt"

log = logging.getLogger(__name__)


def answers(port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(0.25)
        return probe.connect_ex((HOST, port)) == 0


def claim_port(port: int) -> int:
    """Return the port, or a free one for 0. Raises OSError if it is taken."""
    # On macOS and Windows, binding succeeds beside a listener on 0.0.0.0, and would hide it.
    if port and answers(port):
        raise OSError(errno.EADDRINUSE, os.strerror(errno.EADDRINUSE))
    with socket.create_server((HOST, port)) as probe:
        return int(probe.getsockname()[1])


def choose_port(wanted: int, is_named: bool) -> int:
    """Return `wanted`. If that is taken, fail if the user named it, and else pick a free port."""
    try:
        return claim_port(wanted)
    except OSError as error:
        if is_named:
            reason = os.strerror(error.errno or 0)
            raise InputError(
                f"the embedded broker cannot listen on port {wanted}: {reason}; "
                "choose another --mqtt-port, or use the broker that is there with --mqtt"
            ) from None
    port = claim_port(0)
    log.warning("port %d is taken, so the embedded broker uses %d", wanted, port)
    return port


class EmbeddedBroker:
    def __init__(self, settings: MqttSettings, store: Path | None = None) -> None:
        self._settings = settings
        self._data = store and store / "broker"
        self._mosquitto = None if settings.mqtt_embedded == "rumqttd" else mosquitto.find()
        if self._mosquitto is None:
            if settings.mqtt_embedded == "mosquitto":
                raise InputError("--mqtt-embedded: Mosquitto was not found")
            self._check_fallback()
        self._port = choose_port(settings.mqtt_port, "mqtt_port" in settings.model_fields_set)
        self.url = f"mqtt://{HOST}:{self._port}"
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def is_fallback(self) -> bool:
        return self._mosquitto is None

    @property
    def name(self) -> str:
        return "rumqttd" if self.is_fallback else "Mosquitto"

    def shortcomings(self) -> list[str]:
        lines = [
            "      It has no MQTT 5, so no properties, and no retain flag on live messages.",
            "      It hangs up on keep-alive 0 and on / in a client id, and restarts on a topic",
            "      that begins outside ASCII. With Mosquitto installed, all of these work.",
        ]
        if self._data is None:
            return lines if self.is_fallback else []
        if self.is_fallback:
            return [
                *lines,
                "      It cannot persist: a stop loses what the store does not have yet.",
            ]
        return ["      It saves when it stops: a power cut loses what the store does not have yet."]

    def _check_fallback(self) -> None:
        settings = self._settings
        if find_spec("iotcore") is None:
            raise InputError(f"there is no broker to embed, as iotcore is missing: {OTHER_WAYS}")
        if settings.mqtt_version == "5":
            raise InputError(f"the embedded broker, rumqttd, has no MQTT 5: {OTHER_WAYS}")
        self.check_filters(settings)

    def check_filters(self, settings: MqttSettings) -> None:
        for filter in [*settings.mqtt_input, *(rule.topic for rule in settings.mqtt_rules)]:
            if self.is_fallback and (filter[0] == "$" or not filter[0].isascii()):
                raise InputError(
                    f"the embedded broker, rumqttd, cannot serve the filter {filter}, "
                    f"which begins with {filter[0]}: {OTHER_WAYS}"
                )

    async def start(self) -> None:
        try:
            await self._start_process()
        except OSError as error:
            if self.is_fallback or self._settings.mqtt_embedded != "auto":
                raise
            log.warning("%s; trying rumqttd", error)
            self._mosquitto = None
            self._check_fallback()
            await self._start_process()

    async def _start_process(self) -> None:
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as errors:
            if self._mosquitto is None:
                command = rumqttd.command(HOST, self._port, MAX_BYTES)
            else:
                if self._data is not None:
                    mosquitto.make_data_folder(self._data)
                command = mosquitto.command(
                    self._mosquitto, Path(folder), HOST, self._port, MAX_BYTES, bool(self._data)
                )
            self._process = process = subprocess.Popen(  # noqa: ASYNC220
                command,
                cwd=None if self.is_fallback else self._data,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=errors,
                # Ctrl-C must not reach it: the port still has packets to send.
                start_new_session=True,
            )
            await until(lambda: process.poll() is not None or answers(self._port), START_SECONDS)
            if process.poll() is not None or not answers(self._port):
                self.stop()
                errors.seek(0)
                said = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                failure = f"the embedded broker, {self.name}, did not start on port {self._port}"
                raise OSError(f"{failure}: {said}" if said else failure)

    async def keep_running(self) -> None:
        while True:
            await asyncio.sleep(1)
            if self._process is None or self._process.poll() is not None:
                log.error("the embedded broker has stopped; starting it again")
                self.stop()
                try:
                    await self._start_process()
                except OSError as error:
                    log.error("%s", error)

    def save(self) -> None:
        """Have Mosquitto write its sessions now, if it persists."""
        if self._process is not None and self._data is not None and not self.is_fallback:
            self._process.send_signal(signal.SIGUSR1)

    async def wait_for_readers(self, until: Callable[[], float]) -> int:
        return await wait_for_readers(self._port, until)

    def stop(self) -> None:
        if self._process is not None:
            if self._data is not None and not self.is_fallback:
                self._process.terminate()
                with suppress(subprocess.TimeoutExpired):
                    self._process.wait(SAVE_SECONDS)
            self._process.kill()
            self._process.communicate()
            self._process = None
