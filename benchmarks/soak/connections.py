"""TCP clients and the echo server that they reach, which know what the port should have counted."""

import select
import socket
import struct
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from hashlib import sha256
from random import Random

from benchmarks.soak.checks import STANDSTILL_SECONDS

MOST_BYTES = 300_000


def reset_on_close(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


class Tally:
    """Counts that several threads add to."""

    def __init__(self):
        self.counts, self._lock = Counter(), threading.Lock()

    def add(self, name, count=1):
        with self._lock:
            self.counts[name] += count


class EchoServer:
    """It answers a close with a close, and a reset with a reset."""

    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port, self.tally = self._listener.getsockname()[1], Tally()
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                connection = self._listener.accept()[0]
                self.tally.add("open")
                threading.Thread(target=self._echo, args=[connection], daemon=True).start()

    def _echo(self, connection):
        with connection:
            try:
                while data := connection.recv(2**16):
                    self.tally.add("bytes read", len(data))
                    connection.sendall(data)
            except OSError:
                reset_on_close(connection)
        self.tally.add("open", -1)


class Clients:
    """Each sends random bytes and checks their echo. One in five vanishes on the way."""

    def __init__(self, port):
        self._address, self._random = ("127.0.0.1", port), Random(1)
        self.tally = Tally()
        self._resets_begun = self._resets_ended = 0

    @contextmanager
    def expecting_resets(self):
        self._resets_begun += 1
        yield
        self._resets_ended += 1

    def connect_once(self):
        """Return how the connection ended: whole, vanished or reset."""
        random, resets = self._random, self._resets_ended
        data = random.randbytes(random.randrange(random.choice([100, MOST_BYTES])))
        vanishes = random.random() < 0.2
        enough = random.randint(0, len(data)) if vanishes else len(data) + 1
        echo = bytearray()
        try:
            with socket.create_connection(self._address) as connection:
                if vanishes and random.random() < 0.5:
                    reset_on_close(connection)
                self._exchange(connection, data, echo, enough)
            outcome = "vanished" if vanishes else "whole"
        except OSError as error:
            assert self._resets_begun > resets, f"a connection broke without cause: {error}"
            outcome = "reset"
        # Only a reset may cut a stream short.
        expected = data if outcome == "whole" else data[: len(echo)]
        assert sha256(echo).digest() == sha256(expected).digest(), (outcome, len(echo), len(data))
        self.tally.add(outcome)
        self.tally.add("bytes echoed", len(echo))
        return outcome

    def _exchange(self, connection, data, echo, enough):
        connection.setblocking(False)
        unsent, writing = memoryview(data), [connection]
        while len(echo) < enough:
            readable, writable, _ = select.select([connection], writing, [], 3 * STANDSTILL_SECONDS)
            assert readable or writable, f"a connection hangs at {len(echo)} of {len(data)} bytes"
            if writable and unsent:
                self.tally.add("bytes sent", count := connection.send(unsent))
                unsent = unsent[count:]
            elif writable:
                connection.shutdown(socket.SHUT_WR)
                writing = []
            if readable:
                if not (part := connection.recv(2**16)):
                    return
                echo += part
