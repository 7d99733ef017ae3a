"""Load generators for servers on loopback. Each is bounded in count or in time."""

import http.client
import json
import re
import socket
import subprocess
import time
from random import Random

from tests.support import program


def packets(count, shortest=1, longest=20, weights=100, seed=0):
    random = Random(seed)
    return [
        {"weight": random.randint(1, weights), "deadline": random.randint(shortest, longest)}
        for _ in range(count)
    ]


def start_wrk(port, bodies, seconds, folder):
    """It posts the bodies in turn."""
    script = folder / "post.lua"
    listed = ", ".join(f"[==[{json.dumps(body)}]==]" for body in bodies)
    script.write_text(
        f"local requests, turn = {{{listed}}}, 0\n"
        "function init() for i, body in ipairs(requests) do\n"
        '  requests[i] = wrk.format("POST", nil, {["Content-Type"] = "application/json"}, body)\n'
        "end end\n"
        "function request() turn = turn % #requests + 1 return requests[turn] end\n"
    )
    url = f"http://127.0.0.1:{port}/v1/packets"
    command = [program("wrk"), "-t1", "-c16", f"-d{seconds}s", "-s", script, url]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def requests_a_second(wrk):
    report = wrk.communicate()[0]
    assert "Non-2xx" not in report, report
    return float(re.search(r"Requests/sec: +(\S+)", report)[1])


def post_paced(port, batches, per_second, seconds):
    """Post the batches in turn, on time if the server keeps up."""
    bodies = [json.dumps(batch) for batch in batches]
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    start, sent = time.monotonic(), 0
    while (now := time.monotonic() - start) < seconds:
        time.sleep(max(0, sent / per_second - now))
        connection.request("POST", "/v1/packets", bodies[sent % len(bodies)].encode())
        response = connection.getresponse()
        assert response.status == 202, response.read()
        response.read()
        sent += 1
    connection.close()


def publish_flood(port, topic, bodies, count):
    """Ready-made QoS 0 frames on a bare socket: a client library would be the bottleneck."""

    def frame(kind, content):
        assert len(content) < 128, "the length must fit in one byte"
        return bytes([kind, len(content)]) + content

    head = len(topic).to_bytes(2) + topic.encode()
    frames = [frame(0x30, head + json.dumps(body).encode()) for body in bodies]
    with socket.create_connection(("127.0.0.1", port)) as link:
        link.sendall(frame(0x10, b"\0\4MQTT\4\2\0\x3c\0\5flood"))
        link.recv(4)
        link.sendall(b"".join(frames[n % len(frames)] for n in range(count)) + frame(0xC0, b""))
        link.recv(2)  # The answer to that ping: the broker has read everything.
