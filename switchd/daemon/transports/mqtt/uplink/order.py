"""Tracking which messages have been overtaken by a later one that the broker took."""

from collections import Counter


class Order:
    """Follows messages by their serials, under a key such as a topic, while any is unsettled."""

    def __init__(self) -> None:
        self._held: Counter[str] = Counter()
        self._last_taken: dict[str, int] = {}

    def holds(self, key: str) -> bool:
        return key in self._held

    def hold(self, key: str) -> None:
        self._held[key] += 1

    def release(self, key: str, serial: int, was_taken: bool) -> None:
        self._held[key] -= 1
        if not self._held[key]:
            self._held.pop(key)
            self._last_taken.pop(key, None)
        elif was_taken:
            self.commit(key, serial)

    def commit(self, key: str, serial: int) -> None:
        """Note that a held message will now reach the broker before any that still wait."""
        self._last_taken[key] = max(self._last_taken.get(key, 0), serial)

    def is_overtaken(self, key: str, serial: int) -> bool:
        return serial < self._last_taken.get(key, 0)
