"""Recognising a message that comes back because we subscribe to a topic on which we publish.

MQTT 3.1.1 cannot ask a broker to leave those out, and no mark may be added to a user's message.
So each one that is published lets one equal message be skipped.
"""

from collections import OrderedDict
from time import monotonic

MOST_EXPECTED = 100_000


class Echoes:
    """Counts the messages that are expected back, each for at most `seconds`."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._expected: OrderedDict[int, tuple[int, float]] = OrderedDict()  # How many, until when.

    def expect(self, topic: str, payload: bytes) -> None:
        key, now = hash((topic, payload)), monotonic()
        count, until = self._expected.pop(key, (0, 0))
        self._expected[key] = (count + 1 if now < until else 1), now + self._seconds
        if len(self._expected) > MOST_EXPECTED:
            self._expected.popitem(last=False)

    def take(self, topic: str, payload: bytes) -> bool:
        """Say whether this message was expected, and expect one fewer."""
        key = hash((topic, payload))
        if key not in self._expected:
            return False
        count, until = self._expected[key]
        if count > 1:
            self._expected[key] = count - 1, until
        else:
            del self._expected[key]
        return monotonic() < until

    def clear(self) -> None:
        self._expected.clear()
