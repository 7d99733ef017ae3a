"""The value of `--uplink-budget`: so many bytes in each period of the calendar."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from switchd.core.errors import quote

PERIOD_SECONDS = {"hour": 3600, "day": 86_400, "week": 7 * 86_400, "month": 30 * 86_400}
_SIZE = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,9})?) ?(?:([kKMGT])(i?))?B")


class Allowance(NamedTuple):
    bytes: int
    period: str

    @classmethod
    def parse(cls, text: str) -> "Allowance":
        size, _, period = (part.strip() for part in text.partition("/"))
        if not (found := _SIZE.fullmatch(size)):
            raise ValueError(
                f"must be like 200MB/month, with a size in B, kB, MB or GB, not {quote(text)}"
            )
        if period not in PERIOD_SECONDS:
            raise ValueError(f"must end in /hour, /day, /week or /month, unlike {quote(text)}")
        power = "KMGT".index(found[2].upper()) + 1 if found[2] else 0
        return cls(int(Decimal(found[1]) * (1024 if found[3] else 1000) ** power), period)

    def end_after(self, date: float) -> float:
        """Return the end of the UTC period that holds this moment. A week ends on Sunday."""
        start = datetime.fromtimestamp(date, UTC).replace(minute=0, second=0, microsecond=0)
        if self.period != "hour":
            start = start.replace(hour=0)
        if self.period == "month":
            return (start.replace(day=28) + timedelta(days=4)).replace(day=1).timestamp()
        if self.period == "week":
            start -= timedelta(days=start.weekday())
        return start.timestamp() + PERIOD_SECONDS[self.period]


def check_allowance(text: str) -> str:
    Allowance.parse(text)
    return text
