"""The downlink's subscriptions, in the session that the far broker keeps."""

import asyncio
import json
import logging
from collections.abc import MutableMapping

from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from switchd.daemon.transports.mqtt.client.connection import Client

log = logging.getLogger(__name__)

KEY = "downlink.filters"  # Its value lists the filters that the session may hold.
# After so many connections that ended before an answer, we subscribe late, and ever later.
TRIES, FIRST_WAIT, LONGEST_WAIT = 3, 60, 3600


class Subscription:
    """Subscribes on each connection, without holding up the uplink.

    A session that is present may be a new one, made by a connection whose answer never came.
    """

    def __init__(self, filters: list[str], values: MutableMapping[str, str]) -> None:
        self.filters, self._values = filters, values
        self.is_active = False
        self.error: str | None = None
        self.sessions_lost = 0
        self._unanswered = 0

    def connected(self, client: Client) -> None:
        self.is_active = False
        earlier = json.loads(self._values.get(KEY, "[]"))
        if not client.session_present:
            if earlier and self.filters:
                self.sessions_lost += 1
                log.warning(
                    "%s no longer has the gateway's session, so commands that were published "
                    "meanwhile are lost. Turn on its persistence",
                    client.address,
                )
            earlier = []
            self._values.pop(KEY, None)
        if needless := [filter for filter in earlier if filter not in self.filters]:
            client.unsubscribe(needless)
        if not self.filters:
            return
        if self._unanswered < TRIES:
            return self._subscribe(client)
        self._fail("the connection keeps ending after the subscription, which may be forbidden")
        wait = min(FIRST_WAIT * 2 ** min(self._unanswered - TRIES, 10), LONGEST_WAIT)
        timer = asyncio.get_running_loop().call_later(wait, self._subscribe, client)
        client.ended.add_done_callback(lambda _: timer.cancel())

    def _subscribe(self, client: Client) -> None:
        def answered(answer: asyncio.Future[list[ReasonCode]]) -> None:
            self._unanswered = 0
            self._values[KEY] = json.dumps(self.filters)
            codes = zip(self.filters, answer.result(), strict=False)
            if refused := [f"{filter}: {code}" for filter, code in codes if code.is_failure]:
                return self._fail(f"the broker refused the subscription to {refused[0]}")
            self.is_active, self.error = True, None
            if not all(code.value for code in answer.result()):
                log.warning("the uplink grants only QoS 0, so an outage loses commands")

        options: SubscribeOptions | int = 1
        if client.version == "5":
            options = SubscribeOptions(1, True, True, SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
        self._unanswered += 1
        answer = client.subscribe([(filter, options) for filter in self.filters])
        answer.add_done_callback(answered)

    def _fail(self, error: str) -> None:
        self.error = error
        log.warning("--downlink does not work: %s", error)
