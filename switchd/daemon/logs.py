"""Logging that a flood of bad input cannot fill, and that users' text cannot forge."""

import logging
import time
from collections import defaultdict

from switchd.core.text.escaping import printable

UNTHROTTLED = {"unthrottled": True}  # The `extra` of a line that answers the operator.


class Throttle:
    """Lets `burst` things pass in each `period` of seconds."""

    def __init__(self, burst: int, period: float) -> None:
        self._burst, self._period = burst, period
        self._left, self._until, self._held = burst, 0.0, 0

    def passes(self) -> int | None:
        """Return None to hold this one back, or else how many were held since the last pass."""
        if (now := time.monotonic()) >= self._until:
            self._left, self._until = self._burst, now + self._period
        if not self._left:
            self._held += 1
            return None
        self._left -= 1
        held, self._held = self._held, 0
        return held


class _Handler(logging.StreamHandler):  # type: ignore[type-arg]
    def __init__(self) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self._throttles: defaultdict[object, Throttle] = defaultdict(lambda: Throttle(5, 60))

    def emit(self, record: logging.LogRecord) -> None:
        # With `extra={"about": …}`, a flood about one thing does not hide another. Keep those few.
        key = record.pathname, record.lineno, getattr(record, "about", None)
        held = 0 if hasattr(record, "unthrottled") else self._throttles[key].passes()
        if held is not None:
            more = f" (and {held:,} like it)" if held else ""
            record.msg, record.args = printable(record.getMessage()) + more, None
            super().emit(record)


def configure_logging() -> None:
    logging.basicConfig(level=logging.WARNING, handlers=[_Handler()], force=True)
    logging.getLogger("switchd").setLevel(logging.INFO)
