"""A broker of MQTT 3.1.1 with faults that Mosquitto does not have. It forwards nothing."""

import socketserver
import threading
from contextlib import suppress

CONNECT, PUBLISH, SUBSCRIBE, UNSUBSCRIBE, PINGREQ = 1, 3, 8, 10, 12


class OddBroker(socketserver.ThreadingTCPServer):
    """To version 5 it says "refuse" or "hang up"; to an unsubscribe, "answer", "ignore" or that."""

    daemon_threads = True

    def __init__(self, acknowledges=lambda payload: True, version_5="refuse", unsubscribe="answer"):
        super().__init__(("127.0.0.1", 0), _Session)
        self.acknowledges, self.version_5, self.unsubscribe = acknowledges, version_5, unsubscribe
        self.url = f"mqtt://127.0.0.1:{self.server_address[1]}"
        self.payloads = []
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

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
        if kind == CONNECT and body[6] == 5:
            return b"\x20\2\0\1" if broker.version_5 == "refuse" else None
        if kind == PUBLISH:
            rest = body[2 + int.from_bytes(body[:2]) :]
            number, payload = (rest[:2], rest[2:]) if head & 6 else (None, rest)
            broker.payloads.append(payload)
            return b"\x40\2" + number if number and broker.acknowledges(payload) else b""
        if kind == UNSUBSCRIBE:
            return {"answer": b"\xb0\2" + body[:2], "ignore": b""}.get(broker.unsubscribe)
        answers = {
            CONNECT: b"\x20\2\0\0",
            SUBSCRIBE: b"\x90\4%b\1\1" % body[:2],
            PINGREQ: b"\xd0\0",
        }
        return answers.get(kind)
