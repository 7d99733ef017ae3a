"""The count of bytes against `--uplink-budget`, and the periods in which it starts again.

The date only tells how long a period is when it begins. Its end is then awaited on a steady clock,
so setting the date neither renews the budget nor puts its renewal off.
"""

import logging
import time
from collections.abc import Callable, MutableMapping
from typing import Any

from msgspec import DecodeError, Struct
from msgspec.json import decode, encode

from switchd.core.errors import InputError
from switchd.core.text.units import format_bytes
from switchd.daemon.settings.allowance import PERIOD_SECONDS, Allowance

log = logging.getLogger(__name__)

KEY = "uplink.budget"
SAVE_SECONDS, SAVE_SHARE = 5, 0.001  # While messages move, the count is saved after either.


class _Count(Struct):
    used: int
    period: str
    ends: float  # On the steady clock.


class Budget:
    """Counts the path's bytes against an allowance.

    `total` gives those bytes since the start, and `now` the steady clock's seconds.
    """

    def __init__(
        self,
        allowance: Allowance,
        values: MutableMapping[str, str],
        total: Callable[[], int],
        now: Callable[[], float],
        date: Callable[[], float] = time.time,
    ) -> None:
        self.allowance, self._values = allowance, values
        self._total, self._now, self._date = total, now, date
        self._counted, self._unsaved, self._saved_at = total(), 0, now()
        self._was_spent = False
        self.is_in_use = False  # Whether more than keep-alives has been sent since the last save.
        self._count = count = _Count(0, allowance.period, self._end_after(now()))
        if KEY in values:
            try:
                self._count = decode(values[KEY], type=_Count)
            except DecodeError:
                raise InputError(f"the store's value {KEY} cannot be read") from None
            if self._count.period != count.period:
                self._count.period = count.period
                self._count.ends = min(self._count.ends, count.ends)

    def _end_after(self, moment: float) -> float:
        offset = self._date() - self._now()
        return self.allowance.end_after(moment + offset) - offset

    def is_spent(self, ahead: int = 0) -> bool:
        """Say whether the budget is spent, or will be once `ahead` more bytes are counted."""
        count, now, total = self._count, self._now(), self._total()
        if now >= count.ends:
            # A clock that is a little ahead of the date must not begin two periods at once.
            least = count.ends + PERIOD_SECONDS[count.period] / 2
            count.used, count.ends = 0, self._end_after(max(now, least))
        added, self._counted = max(0, total - self._counted), total
        count.used += added
        self._unsaved += added
        if (is_spent := count.used >= self.allowance.bytes) != self._was_spent:
            self._was_spent = is_spent
            self._log_change(is_spent, count.ends - now)
        return count.used + ahead >= self.allowance.bytes

    def _log_change(self, is_spent: bool, seconds: float) -> None:
        if not is_spent:
            return log.warning("the uplink's budget is renewed, and all messages go again")
        log.warning(
            "the uplink's budget of %s is spent, so only urgent messages go for the next "
            "%.1f hours; the others wait until then, or until their deadlines",
            self,
            seconds / 3600,
        )

    def review(self) -> None:
        """Save the count if that is due. Call it twice a second."""
        is_much = self.is_spent() or self._unsaved >= SAVE_SHARE * self.allowance.bytes
        if self.is_in_use and (is_much or self._now() - self._saved_at >= SAVE_SECONDS):
            self.save()

    def save(self) -> None:
        self.is_spent()
        self._values[KEY] = encode(self._count).decode()
        self._unsaved, self._saved_at, self.is_in_use = 0, self._now(), False

    def status(self) -> dict[str, Any]:
        return {
            "spent": self.is_spent(),
            "bytes": self.allowance.bytes,
            "period": self.allowance.period,
            "used_bytes": self._count.used,
            "renews_in_s": round(self._count.ends - self._now()),
        }

    def __str__(self) -> str:
        article = "an" if self.allowance.period == "hour" else "a"
        return f"{format_bytes(self.allowance.bytes)} {article} {self.allowance.period}"
