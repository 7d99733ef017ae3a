"""The settings of `serve`, in groups. Each is a flag, a variable and a key of the config file."""

from switchd.daemon.settings.http import HttpSettings
from switchd.daemon.settings.ip import IpSettings
from switchd.daemon.settings.link import LinkSettings
from switchd.daemon.settings.mqtt import MqttSettings
from switchd.daemon.settings.port import MeasuringSettings, PortSettings


class Settings(
    PortSettings, LinkSettings, MeasuringSettings, HttpSettings, IpSettings, MqttSettings
):
    """`serve --help` shows the groups in this order."""
