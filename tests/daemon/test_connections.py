"""Connections that say nothing neither stay for good nor lock others out."""

import asyncio
import resource
import socket

import httpx

from switchd.daemon.transports.http import server

REQUEST = b"GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n"
HALF_A_BODY = b"POST /v1/packets HTTP/1.1\r\nhost: localhost\r\ncontent-length: 9\r\n\r\n["


def few_files():
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))


def test_a_flood_of_stalled_connections_locks_nobody_out(serve, cleanup):
    daemon = serve("--clock", "manual", preexec_fn=few_files).wait_ready()

    def connect(data):
        link = cleanup.enter_context(socket.create_connection(("127.0.0.1", daemon.port), 10))
        link.sendall(data)
        return link

    events = cleanup.enter_context(daemon.http.stream("GET", "/v1/events"))
    kept = connect(b"")
    kept.sendall(REQUEST)
    assert b" 200 " in kept.recv(9999)
    for start in b"", REQUEST[:20], HALF_A_BODY:
        for _ in range(260):
            connect(start)
        for path in "/healthz", "/metrics":
            assert httpx.get(daemon.url + path, trust_env=False).status_code == 200
        if start != HALF_A_BODY:
            kept.sendall(REQUEST)
            assert b" 200 " in kept.recv(9999)
    daemon.http.post("/v1/packets", json={"id": "still-heard", "weight": 1, "deadline": 1})
    daemon.step(2)
    assert any("still-heard" in line for line in events.iter_lines())


def test_only_an_unfinished_head_times_out(monkeypatch):
    monkeypatch.setattr(server, "HEAD_SECONDS", 0.5)

    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 204})
        if scope["path"] == "/stream":
            await ended.wait()
        await send({"type": "http.response.body"})

    async def connect(address, *requests, then=b""):
        reader, writer = await asyncio.open_connection(*address)
        for request in requests:
            writer.write(request)
            await reader.readuntil(b"\r\n\r\n")
        writer.write(then)
        return reader, writer

    async def run():
        listener, http = server.listen("127.0.0.1", 0), server.Server(app)
        address, serving = listener.getsockname(), asyncio.create_task(http.serve([listener]))
        kept = [
            await connect(address, r) for r in (REQUEST, REQUEST.replace(b"healthz", b"stream"))
        ]
        stalled = [
            await connect(address),
            await connect(address, then=REQUEST[:20]),
            await connect(address, REQUEST, then=REQUEST[:20]),
            await connect(address, REQUEST, then=b"\r\n"),
        ]
        for reader, _ in stalled:
            assert await reader.read() == b""
        ended.set()
        for reader, writer in kept:
            writer.write(REQUEST)
            assert b" 204 " in await reader.readline()
        for _, writer in kept + stalled:
            writer.close()
        http.stop()
        await serving

    ended = asyncio.Event()
    asyncio.run(asyncio.wait_for(run(), 15))
