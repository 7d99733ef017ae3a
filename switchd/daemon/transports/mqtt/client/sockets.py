"""What the client needs of its socket, beyond what paho does with it."""

import asyncio
import concurrent.futures
import socket
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")

# Of Linux's struct tcp_info: options, bytes_received, segs_out, segs_in and bytes_sent.
_TCP_INFO = struct.Struct("=5xB122xQII56xQ")
_HAS_TIMESTAMPS = 1


def second_handle(descriptor: int) -> socket.socket:
    """Duplicate a TCP socket. The copy stays open when paho closes its own."""
    tcp = socket.socket(fileno=socket.dup(descriptor))
    tcp.setblocking(False)
    return tcp


def set_tcp_option(tcp: socket.socket | None, name: str, value: int) -> None:
    """Set a TCP option, if this system has it."""
    if tcp is not None and hasattr(socket, name):
        with suppress(OSError):
            tcp.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def set_tcp_keepalive(tcp: socket.socket | None, idle: int, interval: int) -> None:
    if tcp is not None:
        with suppress(OSError):
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    set_tcp_option(tcp, "TCP_KEEPIDLE", idle)
    set_tcp_option(tcp, "TCP_KEEPINTVL", interval)


def ip_bytes(tcp: socket.socket) -> tuple[int, int] | None:
    """Return the bytes of a connection's IP packets, sent and received, if the system tells."""
    if sys.platform != "linux":
        return None
    try:
        info = tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        options, received, segments_out, segments_in, sent = _TCP_INFO.unpack(info)
    except (OSError, struct.error):
        return None
    headers = (60 if tcp.family == socket.AF_INET6 else 40) + (
        12 if options & _HAS_TIMESTAMPS else 0
    )
    if not segments_out:  # An emulated kernel gives zeros.
        return None
    return sent + headers * segments_out, received + headers * segments_in


def close_and_discard(tcp: socket.socket) -> None:
    """Close with a reset, so that the kernel does not send what is stale or will be sent again."""
    with suppress(OSError):
        no_linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
    tcp.close()


async def in_thread(work: Callable[[], T]) -> T:
    """Run `work` in a thread that, unlike asyncio's, does not delay the exit if a look-up hangs."""
    result: concurrent.futures.Future[T] = concurrent.futures.Future()

    def run() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(work())
            except Exception as error:
                result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(result)
