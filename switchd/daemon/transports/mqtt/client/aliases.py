"""Choosing which topics get an MQTT 5 topic alias on one connection.

With more topics than aliases, replacing the least recently used alias would save nothing when the
topics come in turn. So a topic takes an alias over only if it has come twice since that one's last
use. An alias stands alone only once the broker has taken the message that set it: otherwise a
message could be published under the alias's earlier topic.
"""

from collections import OrderedDict
from dataclasses import dataclass

from switchd.daemon.transports.mqtt.client.outgoing import Outgoing

ALIAS_BYTES = 3
MOST_ALIASES = MOST_CANDIDATES = 4096


@dataclass(slots=True)
class Alias:
    number: int
    used_at: int = 0
    is_known: bool = False  # Whether the broker has it.
    set_by: Outgoing | None = None  # The unanswered message that tells the broker.


class Aliases:
    def __init__(self, offered: int) -> None:
        self.most = min(offered, MOST_ALIASES)
        self._aliases: OrderedDict[str, Alias] = OrderedDict()  # The longest unused is first.
        self._candidates: OrderedDict[str, int] = OrderedDict()  # When each last came.
        self._count = 0  # Messages so far, which serves as the clock.

    def use(self, message: Outgoing) -> Alias | None:
        """Return the alias for a message that is being sent, if its topic has or gets one."""
        topic = message.topic
        if not self.most or len(topic) <= ALIAS_BYTES:
            return None
        self._count += 1
        if (alias := self._aliases.get(topic)) is None:
            if (number := self._number_for(topic)) is None:
                return None
            self._aliases[topic] = alias = Alias(number)
        self._aliases.move_to_end(topic)
        alias.used_at = self._count
        if not alias.is_known and alias.set_by is None:
            alias.set_by = message
        return alias

    def answered(self, message: Outgoing, was_taken: bool) -> None:
        if (alias := self._aliases.get(message.topic)) is not None and alias.set_by is message:
            alias.is_known, alias.set_by = was_taken, None

    def _number_for(self, topic: str) -> int | None:
        if len(self._aliases) < self.most:
            return len(self._aliases) + 1
        if self._candidates.pop(topic, 0) > next(iter(self._aliases.values())).used_at:
            return self._aliases.popitem(last=False)[1].number
        self._candidates[topic] = self._count
        if len(self._candidates) > MOST_CANDIDATES:
            self._candidates.popitem(last=False)
        return None
