"""Warning when the local broker has discarded messages, of which MQTT itself gives no sign."""

import logging
from collections.abc import MutableMapping

from switchd.daemon.logs import Throttle
from switchd.daemon.transports.mqtt.client.connection import Client

log = logging.getLogger(__name__)

TOPIC = "$SYS/broker/publish/messages/dropped"  # Mosquitto's count, for all of its clients.
KEY = "mqtt.discards"  # That count at the last warning.
QUIET_SECONDS = 600


class Discards:
    """Follows the broker's count, also across our restarts if a store keeps `values`."""

    def __init__(self, values: MutableMapping[str, str]) -> None:
        self._values, self._warnings = values, Throttle(1, QUIET_SECONDS)
        self._may_subscribe = True

    def subscribe(self, client: Client) -> None:
        """Subscribe to the count, unless the last try brought none: a broker may hang up on it."""
        if self._may_subscribe:
            self._may_subscribe = False
            client.subscribe([(TOPIC, 0)])

    def heard(self, payload: bytes) -> None:
        if not (payload.isdigit() and len(payload) <= 20):
            return
        self._may_subscribe, count = True, int(payload)
        before = int(self._values.setdefault(KEY, str(count)))
        if count < before:  # The broker has restarted.
            before, self._values[KEY] = 0, "0"
        if count > before and self._warnings.passes() is not None:
            self._values[KEY] = str(count)
            log.warning(
                "the local broker has discarded %s messages because a client's queue was full. "
                "If that was the port's, they are lost; raise its max_queued_messages",
                f"{count - before:,}",
            )
