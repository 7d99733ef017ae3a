"""The WebSocket below paho, against a server of the websockets library."""

import os
import select
import socket
import threading
from contextlib import closing

import pytest
from websockets.sync.server import serve

from switchd.protocol.broker import BrokerAddress
from switchd.protocol.stream import StreamContext, WebSocketRefused


@pytest.fixture
def connect(cleanup):
    def connect(handler, **options):
        server = cleanup.enter_context(serve(handler, "127.0.0.1", 0, max_size=None, **options))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        host, port = server.socket.getsockname()
        tcp = socket.create_connection((host, port), 10)
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        context = StreamContext(BrokerAddress(host, port, path="/a;b?c=d"))
        stream = cleanup.enter_context(closing(context.wrap_socket(tcp)))
        stream.do_handshake()
        stream.setblocking(False)
        return stream

    return connect


def read_to_end(stream):
    data = b""
    while stream.pending() or select.select([stream], [], [], 10)[0]:
        try:
            if not (piece := stream.recv(7)):
                return data
            data += piece
        except BlockingIOError:
            continue
    raise TimeoutError


def test_a_write_that_blocks_midway_arrives_once_and_whole(connect):
    large, heard, blocked = os.urandom(1_000_000), [], 0

    def handler(peer):
        heard.extend([peer.request.path, peer.subprotocol, peer.recv(), peer.recv()])

    stream = connect(handler, subprotocols=["mqtt"])
    for data in large, b"next":
        while select.select([], [stream], [], 10)[1]:
            try:
                assert stream.send(data) == len(data)
                break
            except BlockingIOError:
                blocked += 1
    assert read_to_end(stream) == b"" and blocked
    assert heard == ["/a;b?c=d", "mqtt", large, b"next"]


def test_fragments_are_joined_and_a_ping_is_answered(connect):
    def handler(peer):
        peer.send([b"in three ", b"", b"fragments"])
        if peer.ping().wait(10):
            peer.send(b", and a pong")

    stream = connect(handler)
    assert read_to_end(stream) == b"in three fragments, and a pong"
    with pytest.raises(OSError):
        stream.send(b"too late")


def test_a_refused_handshake_names_the_status(connect):
    with pytest.raises(WebSocketRefused, match="HTTP 403"):
        connect(None, process_request=lambda peer, request: peer.respond(403, "no"))
