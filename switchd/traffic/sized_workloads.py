"""Synthetic traffic with sizes, laid out in real time. Each workload offers a given mean bit/s."""

from collections.abc import Iterator
from heapq import merge
from itertools import count
from random import Random
from typing import NamedTuple

from switchd.core.errors import InputError
from switchd.core.text.units import format_rate


class Message(NamedTuple):
    seconds: float
    weight: float
    deadline_ms: int
    flow: str
    size: int


class SizedWorkload:
    bandwidth: float  # The link that it is made for, in bit/s, if no other is named.
    seconds: int  # For how long it runs, unless told.
    mean_size = 1000  # Roughly, to refuse too long a trace before making it.

    def messages(self, rate: float, overhead: int, random: Random) -> Iterator[Message]:
        """Yield messages in order of time for ever, at `rate` bit/s with the overhead."""
        raise NotImplementedError


def _poisson_times(per_second: float, random: Random) -> Iterator[float]:
    time = 0.0
    while True:
        yield (time := time + random.expovariate(per_second))


class Gateway(SizedWorkload):
    """A field gateway: rare urgent alarms, steady readings, and photos that fill the link."""

    bandwidth, seconds = 64_000, 600

    def __init__(self, photo_size: int = 20_000):
        if not 1000 <= photo_size <= 10**8:
            raise InputError("photo_size must be from 1,000 to 100,000,000 bytes")
        self.photo_size = photo_size

    def messages(self, rate: float, overhead: int, random: Random) -> Iterator[Message]:
        def times(share: float, mean_size: int) -> Iterator[float]:
            return _poisson_times(share * rate / 8 / (mean_size + overhead), random)

        photo = self.photo_size
        alarms = (Message(time, 100.0, 1000, "alarm", 100) for time in times(0.005, 100))
        readings = (
            Message(time, 2.0, 10_000, "reading", random.randint(100, 300))
            for time in times(0.095, 200)
        )
        photos = (
            Message(time, 20.0, 30_000, "photo", round(photo * random.uniform(0.75, 1.25)))
            for time in times(0.9, photo)
        )
        return merge(alarms, readings, photos)


class Call(SizedWorkload):
    """Voice every 20 ms, video at 25 frames a second, and bulk transfers that come and go."""

    bandwidth, seconds = 2_000_000, 30
    LEAST_RATE = 32_000

    def messages(self, rate: float, overhead: int, random: Random) -> Iterator[Message]:
        least = max(self.LEAST_RATE, 2 * 50 * 8 * (20 + overhead))
        if rate < least:
            raise InputError(f"load times bandwidth must be at least {format_rate(least)}")
        # One call, or one for each 3 Mbit/s. On a thin link its codec takes half at most.
        calls = max(1, round(rate / 3e6))
        voice_size = min(200, int(rate / 2 / 8 / 50) - overhead)
        rest = rate / 8 - calls * 50 * (voice_size + overhead)
        voice = (_packet(n / (50 * calls), 8, 60, "voice", voice_size) for n in count())
        return merge(
            voice,
            self._video(0.45 * rest, overhead, random),
            self._bulk(0.55 * rest, overhead, random),
        )

    def _video(self, bytes_a_second: float, overhead: int, random: Random) -> Iterator[Message]:
        """Yield video packets. A key frame every two seconds is five times the others' size."""
        usual, owed, start = 2 * bytes_a_second / 54, 0.0, random.uniform(0, 0.04)
        for frame in count():
            owed += usual * (1 if frame % 50 else 5) * random.uniform(0.7, 1.3)
            while (size := min(1200, int(owed) - overhead)) >= 40:
                owed -= size + overhead
                yield _packet(start + frame / 25, 4, 200, "video", size)

    def _bulk(self, bytes_a_second: float, overhead: int, random: Random) -> Iterator[Message]:
        """Yield bulk packets in bursts. Bursts and pauses last half a second on average."""
        time, per_second = 0.0, 2 * bytes_a_second / (1500 + overhead)
        while True:
            end = time + random.expovariate(2)
            while (time := time + random.expovariate(per_second)) < end:
                yield _packet(time, 1, 1000, "bulk", 1500)
            time = end + random.expovariate(2)


def _packet(time: float, weight_per_kb: int, deadline_ms: int, flow: str, size: int) -> Message:
    return Message(time, weight_per_kb * size / 1000, deadline_ms, flow, size)


SIZED_WORKLOADS: dict[str, type[SizedWorkload]] = {"gateway": Gateway, "call": Call}
