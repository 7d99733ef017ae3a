"""Threads that send, and messages that a receiver can check without asking the port."""

import threading
from concurrent.futures import ThreadPoolExecutor
from random import Random

NUMBER_BYTES, LEAST_FILLER = 8, 16
OFFSETS = 4093  # A prime, so a number with a flipped bit asks for other filler.


class Repeating:
    """Repeats a step in a thread while it is entered. Holding `lock` pauses it."""

    def __init__(self, step, pause_seconds):
        self._step, self._pause_seconds = step, pause_seconds
        self.lock, self._done = threading.Lock(), threading.Event()

    def __enter__(self):
        self._pool = ThreadPoolExecutor(1)
        self._running = self._pool.submit(self._repeat)

    def __exit__(self, kind, *_):
        self._done.set()
        self._pool.shutdown(wait=kind is None)
        if kind is None:
            self.check()

    def check(self):
        """Raise what the step has raised."""
        if self._running.done():
            self._running.result()

    def _repeat(self):
        while not self._done.wait(self._pause_seconds):
            with self.lock:
                self._step()


class Stream:
    """Numbered messages, whose every byte follows from the name and the number."""

    def __init__(self, name, longest):
        self.name, self._lengths = name, longest - NUMBER_BYTES - LEAST_FILLER
        self._filler = Random(name).randbytes(OFFSETS + longest)
        self._has_arrived, self._last = bytearray(), -1
        self.newest_came_last = False
        self.arrived = self.repeated = self.damaged = self.steps_back = 0

    @property
    def sent(self):
        return len(self._has_arrived)

    @property
    def missing(self):
        return self.sent - self.arrived

    def next(self):
        self._has_arrived.append(False)
        self.newest_came_last = False
        return self._message(self.sent - 1)

    def is_intact(self, data):
        number = int.from_bytes(data[:NUMBER_BYTES])
        return number < self.sent and data == self._message(number)

    def take(self, data):
        """Count what has arrived, and return whether it is intact."""
        if not self.is_intact(data):
            self.damaged += 1
            return False
        number = int.from_bytes(data[:NUMBER_BYTES])
        self.newest_came_last = number == self.sent - 1
        if self._has_arrived[number]:
            self.repeated += 1
        else:
            self.steps_back += number < self._last
            self._has_arrived[number], self._last = True, number
            self.arrived += 1
        return True

    def __repr__(self):
        counts = counts_of([self], "sent", "arrived", "repeated", "damaged", "steps_back")
        return f"{self.name}: {counts}; the first missing is {self._has_arrived.find(False)}"

    def _message(self, number):
        start, length = number % OFFSETS, LEAST_FILLER + number * 7919 % self._lengths
        return number.to_bytes(NUMBER_BYTES) + self._filler[start : start + length]


def total(streams, count):
    return sum(getattr(stream, count) for stream in streams)


def counts_of(streams, *names):
    return {name.replace("_", " "): total(streams, name) for name in names}
