"""A running port, as a test uses it."""

import json
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self
from urllib.parse import quote

from switchd.core.errors import InputError
from switchd.protocol.token import HELPER_HEADER, load_token
from switchd.testing.arguments import Json, change_request, classes_as_toml, plain
from switchd.testing.process import START_SECONDS, DaemonProcess, serve_command
from switchd.testing.relay import Relay, Target, target_text

# A config file overrides these. With them a test ends at once, and starts no broker.
_DEFAULTS = {"mqtt": "off", "grace": 0}
# These can hold a secret, which a flag would show to other users, or they have no flag.
_BY_VARIABLE = ("token", "mqtt", "uplink", "mqtt_rules", "helper_key")
_PAIRS = ("tun", "netns")  # One flag takes both names.


@cache
def _tls_context() -> Any:
    """Return httpx's usual context. Each client would otherwise load every certificate again."""
    import httpx

    return httpx.create_ssl_context(trust_env=False)


class RunningPort:
    """A running daemon. A request that it refuses raises InputError, with its message."""

    def __init__(self, daemon: DaemonProcess, token: str | None = None, key: str = "") -> None:
        import httpx  # Not at the top: pytest imports this module for every project.

        self._daemon = daemon
        self._helper_headers = {HELPER_HEADER: key}
        self._files = ExitStack()
        self.url = daemon.url
        headers = {"authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(
            base_url=self.url, headers=headers, timeout=60, trust_env=False, verify=_tls_context()
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the daemon. Doing so again is harmless."""
        self.http.close()
        self._daemon.stop()
        self._files.close()

    @property
    def log(self) -> str:
        """The daemon's warnings and errors so far."""
        return self._daemon.stderr

    @property
    def mqtt_url(self) -> str | None:
        """The broker's address, or None if MQTT is off."""
        mqtt = self.status()["mqtt"]
        return mqtt and str(mqtt["broker"])

    def send(self, packets: Json | Iterable[Json] | None = None, /, **packet: Any) -> Json:
        """Send one packet, given by its keys, or several as dictionaries. Returns the receipt."""
        if packets is None or isinstance(packets, Mapping):
            return self._call("POST", "packets", {**(packets or {}), **packet})
        return self._call("POST", "packets", [packet | each for each in packets])

    def step(self, slots: int | None = None, *, ms: float | None = None) -> list[Json]:
        """Move a manual or paused clock, by one slot unless told. Returns what was sent."""
        length = {key: n for key, n in (("slots", slots), ("ms", ms)) if n is not None}
        return list(self._call("POST", "clock/step", length)["transmitted"])

    def change(self, **changes: Any) -> Json:
        """Change what `PATCH /v1/port` can. A bandwidth may also be a file. Returns the status."""
        body, files = change_request(changes)
        return self._call("PATCH", "helper/port" if files else "port", body | files)

    def tcp(self, target: Target) -> Relay:
        """Return an address from which TCP connections cross the link to this one."""
        return self._add_relay("tcp", target)

    def udp(self, target: Target) -> Relay:
        """Return an address from which datagrams cross the link to this one, and replies return."""
        return self._add_relay("udp", target)

    @contextmanager
    def outage(self) -> Iterator[None]:
        """Keep both directions down during a `with` block. A link that was down stays so."""
        was_down = "request" in self.status()["down_by"]
        self.change(up=False)
        try:
            yield
        finally:
            if not was_down:
                self.change(up=True)

    def reset_connections(self) -> int:
        """Reset the open TCP connections at both ends. Returns how many there were."""
        return int(self._call("DELETE", "connections")["reset"])

    def wait_for_packet(
        self,
        flow: Relay | str | None = None,
        *,
        count: int = 1,
        arrived: bool = False,
        back: bool = False,
        timeout: float = 10,
    ) -> Json:
        """Wait until the port has received `count` packets in this run, or raise TimeoutError.

        `flow` counts only one flow, or a relay's own. With `arrived`, they must have reached the
        far end. `back` is for the way back. Returns the status.
        """
        name, end = flow.flow if isinstance(flow, Relay) else flow, time.monotonic() + timeout
        while True:
            status = self.status()
            if (way := status["back"] if back else status) is None:
                raise InputError(
                    "the way back is free, and has no books; give back_bandwidth='same'"
                )
            counts = {
                key: books["arrived"] if arrived else books["received"]["packets"]
                for key, books in way["flows"].items()
            }
            if (seen := sum(n for key, n in counts.items() if name in (None, key))) >= count:
                return status
            if time.monotonic() >= end:
                what = "packets" if name is None else f"packets of {name!r}"
                verb = "arrived" if arrived else "been received"
                raise TimeoutError(
                    f"after {timeout:g} s, {seen} of {count} {what} have {verb}; by flow: {counts}"
                )
            time.sleep(0.005)

    def status(self) -> Json:
        return self._call("GET", "port")

    def packet(self, id: str) -> Json:
        """Return what became of a packet."""
        return self._call("GET", f"packets/{_in_path(id)}")

    def withdraw(self, id: str) -> Json:
        return self._call("DELETE", f"packets/{_in_path(id)}")

    def reset(self) -> Json:
        return self._call("POST", "port/reset")

    def _add_relay(self, protocol: str, target: Target) -> Relay:
        body = {"protocol": protocol, "target": target_text(target)}
        relay = self._call("POST", "helper/relays", body)
        return Relay(relay["host"], relay["port"], relay["flow"])

    def _call(self, method: str, path: str, body: object = None) -> Json:
        import httpx

        headers = self._helper_headers if path.startswith("helper/") else None
        try:
            response = self.http.request(method, f"/v1/{path}", json=body, headers=headers)
        except httpx.TransportError as error:
            raise OSError(f"switchd does not answer ({error!r}). {self.log}".strip()) from None
        answer: Json = response.json()
        if response.is_error:
            raise (InputError if response.is_client_error else OSError)(answer["error"])
        return answer


def serve(**options: Any) -> RunningPort:
    """Start a daemon with these options of `switchd serve`, and return once it can be used.

    Its ports are free ones, and MQTT is off unless asked for. Use it in a `with` block, or call
    `close()`. If the daemon does not start, StartError carries its message. A scenario or a
    bandwidth file begins as this returns.
    """
    options = {key: plain(value) for key, value in options.items() if value is not None}
    in_file = _read_config(options.get("config"))
    defaults = {key: value for key, value in _DEFAULTS.items() if key not in in_file}
    options = {"port": 0, "mqtt_port": 0, **defaults, **options}
    options["helper_key"] = key = secrets.token_hex(32)
    with ExitStack() as files, ExitStack() as unless_started:
        if isinstance(classes := options.get("classes"), Mapping | list):
            folder = files.enter_context(TemporaryDirectory(prefix="switchd-"))
            options["classes"] = file = Path(folder, "classes.toml")
            file.write_text(classes_as_toml(classes), "utf-8")
        daemon = _start(options)
        unless_started.callback(daemon.stop)
        port = RunningPort(daemon, _token(options) or _token(in_file), key)
        _wait_for_brokers(port)
        if port.status()["paused"]:  # A demo, or a link that changes, has waited for this moment.
            port.change(paused=False)
        unless_started.pop_all()
        port._files.push(files.pop_all())
    return port


def _start(options: Json) -> DaemonProcess:
    flags, variables = [], {}
    for key, value in options.items():
        if key in _BY_VARIABLE:
            text = value if isinstance(value, str) else json.dumps(value)
            variables[f"SWITCHD_{key.upper()}"] = text
        elif key in _PAIRS and isinstance(value, list | tuple):
            flags += _as_flags(key, ",".join(value))
        else:
            flags += _as_flags(key.replace("_", "-"), value)
    return DaemonProcess([*serve_command(), *flags], variables)


def _wait_for_brokers(port: RunningPort) -> None:
    """Wait until each broker has connected or failed, or a test's first messages may be lost."""
    end = time.monotonic() + START_SECONDS
    while time.monotonic() < end:
        status = port.status()
        brokers = filter(None, (status.get("mqtt"), status.get("uplink")))
        if all(broker["connected"] or broker["error"] for broker in brokers):
            return
        time.sleep(0.02)


def _as_flags(name: str, value: object) -> list[str]:
    if isinstance(value, bool):
        return [f"--{name}" if value else f"--no-{name}"]
    return [f"--{name}={x}" for x in (value if isinstance(value, list | tuple) else [value])]


def _read_config(config: Any) -> Json:
    if config is None:
        return {}
    from switchd.files.config import read_toml

    try:
        table = read_toml(path := Path(config))
    except InputError:
        return {}  # The daemon will say what is wrong with it.
    if isinstance(file := table.get("token_file"), str):
        table["token_file"] = path.parent / Path(file).expanduser()
    return table


def _token(options: Json) -> str | None:
    file = options.get("token_file")
    return load_token(options.get("token"), file and Path(file))


def _in_path(id: str) -> str:
    return quote(id, safe="").replace(".", "%2E")  # A client would resolve an id such as "..".
