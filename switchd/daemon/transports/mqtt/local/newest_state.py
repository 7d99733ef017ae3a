"""Keeping an old retained message that was overtaken in the port from replacing a newer one."""

from collections import OrderedDict
from collections.abc import MutableMapping

from switchd.daemon.transports.mqtt.messages import DeviceMessage

KEY = "mqtt.newest:"  # Before a topic. The value is the serial of its newest message that has left.


class NewestState:
    """Numbers retained messages, and follows each from its arrival until it is settled for good.

    Once one has overtaken another, that is noted in `values`, which a store keeps with its rows.
    """

    def __init__(self, values: MutableMapping[str, str]) -> None:
        self._values = values
        self._unsettled: dict[str, OrderedDict[int, None]] = {}  # Serials by topic, oldest first.
        self._serial = max((int(values[key]) for key in values if key.startswith(KEY)), default=0)

    def add(self, message: DeviceMessage) -> None:
        """Follow a message. One from the store has its serial already."""
        if message.retain:
            message.serial = message.serial or self._serial + 1
            self._serial = max(self._serial, message.serial)
            self._unsettled.setdefault(message.topic, OrderedDict())[message.serial] = None

    def leaves(self, message: DeviceMessage) -> None:
        """Note that a message leaves the port. It loses its retain flag if a newer one has left."""
        if not message.serial:
            return
        key = KEY + message.topic
        if message.serial < int(self._values.get(key, 0)):
            message.retain = False
        elif message.serial != next(iter(self._unsettled[message.topic])):
            self._values[key] = str(message.serial)

    def settled(self, message: DeviceMessage) -> None:
        if serials := self._unsettled.get(message.topic):
            serials.pop(message.serial, None)
            if not serials:
                del self._unsettled[message.topic]
                self._values.pop(KEY + message.topic, None)
