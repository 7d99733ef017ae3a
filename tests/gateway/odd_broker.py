"""A broker with the limits and faults that Mosquitto does not have. It forwards nothing."""

import socketserver
import threading
import time
from collections import namedtuple
from contextlib import suppress

CONNECT, PUBLISH, PUBACK, SUBSCRIBE, UNSUBSCRIBE, PINGREQ = 1, 3, 4, 8, 10, 12
TAKE, IGNORE, HANG_UP = ("answer", 0), ("ignore", None), ("hang up", None)

Publish = namedtuple("Publish", "topic payload qos retain when")


class OddBroker(socketserver.ThreadingTCPServer):
    """`reacts` gets each publish, and returns ("answer", code), ("hang up", code) or IGNORE.

    To version 5 it says "accept", "refuse" or "hang up"; to an unsubscribe, "answer", "ignore" or
    "hang up".
    """

    daemon_threads = True
    accepts_5 = b"\x20\3\0\0\0"  # Its CONNACK.
    subscribe = "answer"  # Or "refuse", or "hang up".
    sends = b""  # Packets that follow its answer to a subscription.
    max_keepalive = 65_535  # Over it, a client's id is rejected, as by newer Mosquittos.

    def __init__(self, reacts=lambda publish: TAKE, version_5="refuse", unsubscribe="answer"):
        super().__init__(("127.0.0.1", 0), _Session)
        self.reacts, self.version_5, self.unsubscribe = reacts, version_5, unsubscribe
        self.url = f"mqtt://127.0.0.1:{self.server_address[1]}"
        self.seen, self.taken = [], []
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def payloads(self, topic=None):
        return [publish.payload for publish in self.taken if topic in (None, publish.topic)]

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class _Session(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError, IndexError):
            while (answer := self._answer(*self._packet())) is not None:
                self.wfile.write(answer)

    def _packet(self):
        head, length = self.rfile.read(1)[0], 0
        for shift in range(0, 28, 7):
            length |= ((byte := self.rfile.read(1)[0]) & 127) << shift
            if byte < 128:
                break
        return head, self.rfile.read(length)

    def _answer(self, head, body):
        broker, kind = self.server, head >> 4
        if kind == CONNECT:
            self.is_5 = body[6] == 5
            if not self.is_5 and int.from_bytes(body[8:10]) > broker.max_keepalive:
                return b"\x20\2\0\2"
            if self.is_5:
                return {"accept": broker.accepts_5, "refuse": b"\x20\2\0\1"}.get(broker.version_5)
        if kind == PUBLISH:
            return self._published(head >> 1 & 3, bool(head & 1), body)
        if kind == UNSUBSCRIBE:
            answer = b"\xb0\4%b\0\0" if self.is_5 else b"\xb0\2%b"
            return {"answer": answer % body[:2], "ignore": b""}.get(broker.unsubscribe)
        if kind == SUBSCRIBE and broker.subscribe != "answer":
            refusal = b"\x90\4%b\0\x87" if self.is_5 else b"\x90\3%b\x80"
            return refusal % body[:2] if broker.subscribe == "refuse" else None
        answers = {
            CONNECT: b"\x20\2\0\0",
            SUBSCRIBE: b"\x90\4%b\1\1" % body[:2] + broker.sends,
            PINGREQ: b"\xd0\0",
            PUBACK: b"",
        }
        return answers.get(kind)

    def _published(self, qos, retain, body):
        end = 2 + int.from_bytes(body[:2])
        number, rest = (body[end : end + 2], body[end + 2 :]) if qos else (None, body[end:])
        payload = rest[1 + rest[0] :] if self.is_5 else rest
        publish = Publish(body[2:end].decode(), payload, qos, retain, time.monotonic())
        self.server.seen.append(publish)
        action, code = reaction = self.server.reacts(publish)
        if reaction == TAKE:
            self.server.taken.append(publish)
        if action == "hang up":
            if code is not None and self.is_5:
                self.wfile.write(b"\xe0\1%c" % code)
            return None
        if action == "ignore" or not qos:
            return b""
        return b"\x40\3%b%c" % (number, code) if code else b"\x40\2" + number
