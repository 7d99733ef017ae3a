"""A running port's parts, wired together."""

from typing import Any, BinaryIO

from switchd.daemon.demo import Demo
from switchd.daemon.events import EventHub
from switchd.daemon.mqtt.address import BrokerAddress
from switchd.daemon.mqtt.bridge import Bridge
from switchd.daemon.recorder import Recorder
from switchd.daemon.status import port_status
from switchd.daemon.switch import Switch


class Parts:
    def __init__(
        self, switch: Switch, broker: BrokerAddress | None = None, recording: BinaryIO | None = None
    ) -> None:
        self.switch = switch
        self.events = EventHub(switch)
        self.bridge = None if broker is None else Bridge(switch, broker)
        self.recorder = None if recording is None else Recorder(switch, recording)
        self.demo = Demo(switch) if switch.settings.demo else None
        self.failure: BaseException | None = None  # Of a task that the port cannot do without.

    def status(self) -> dict[str, Any]:
        return port_status(self.switch) | {
            "mqtt": self.bridge and self.bridge.status(),
            "recording": self.recorder and self.recorder.status(),
        }

    def why_not_ready(self) -> str | None:
        if self.switch.closing:
            return "the port is shutting down"
        if self.bridge is not None and not self.bridge.connected:
            return "not subscribed at the MQTT broker"
        return None
