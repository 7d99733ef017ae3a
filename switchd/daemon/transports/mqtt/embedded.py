"""The embedded broker: iotcore's rumqttd, on loopback, in a child process.

It is a process of its own because rumqttd cannot be stopped, and so that it can be started again
if it dies. Run as a program, this module is that child.
"""

import asyncio
import logging
import os
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from switchd.core.errors import InputError

HOST = "127.0.0.1"
START_SECONDS = 20

log = logging.getLogger(__name__)

# For each filter rumqttd keeps a log of messages, by default of a gigabyte. This makes it 32 MiB.
_CONFIG = """
id = 0

[router]
max_connections = 1000
max_outgoing_packet_count = 200
max_segment_size = 4194304
max_segment_count = 8

[v4.1]
name = "switchd"
listen = "{host}:{port}"
next_connection_delay_ms = 1

[v4.1.connections]
connection_timeout_ms = 10000
max_payload_size = {max_bytes}
max_inflight_count = 500
dynamic_filters = true
"""


def claim_port(port: int) -> int:
    """The port, or a free one for 0. Raises OSError if it is taken."""
    with socket.create_server((HOST, port)) as probe:
        return int(probe.getsockname()[1])


def choose_port(wanted: int, is_named: bool) -> int:
    """The default port gives way if it is taken. One that the user named does not."""
    try:
        return claim_port(wanted)
    except OSError as error:
        if is_named:
            reason = os.strerror(error.errno or 0)
            raise InputError(
                f"the embedded broker cannot listen on port {wanted}: {reason}; "
                "choose another --mqtt-port, or use the broker that is there with --mqtt"
            ) from None
    port = claim_port(0)
    log.warning("port %d is taken, so the embedded broker uses %d", wanted, port)
    return port


class EmbeddedBroker:
    def __init__(self, port: int, max_bytes: int) -> None:
        self.port = port
        self._config = _CONFIG.format(host=HOST, port=port, max_bytes=max_bytes)
        self._process: subprocess.Popen[bytes] | None = None

    async def start(self) -> None:
        self._process = process = subprocess.Popen(  # noqa: ASYNC220
            [sys.executable, "-P", __file__, self._config],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            # Ctrl-C must not reach it: the port still has packets to send.
            start_new_session=True,
        )
        for _ in range(START_SECONDS * 50):
            await asyncio.sleep(0.02)
            if process.poll() is not None:
                break
            with socket.socket() as probe:
                if probe.connect_ex((HOST, self.port)) == 0:
                    return
        self.stop()
        raise OSError(f"the embedded broker did not start on port {self.port}")

    async def keep_running(self) -> None:
        while True:
            await asyncio.sleep(1)
            if self._process is None or self._process.poll() is not None:
                log.error("the embedded broker has stopped; starting it again")
                self.stop()
                try:
                    await self.start()
                except OSError as error:
                    log.error("%s", error)

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
            self._process = None


def _serve(config: str) -> None:
    from iotcore import IotCoreBroker

    def end_with_parent() -> None:
        sys.stdin.buffer.read()
        os._exit(0)

    def end_with_router(errors: int) -> None:
        """A topic that begins outside ASCII kills rumqttd's router, but not the process."""
        for line in os.fdopen(errors, "rb"):
            if b"panicked" in line and b"router" in line:
                os._exit(1)

    logging.disable()  # rumqttd logs its ordinary work as errors.
    threading.Thread(target=end_with_parent, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "broker.toml")
        path.write_text(config)
        broker = IotCoreBroker(config_path=str(path))
    errors, sink = os.pipe()
    os.dup2(sink, sys.stderr.fileno())
    threading.Thread(target=end_with_router, args=[errors], daemon=True).start()
    broker.run_forever()


if __name__ == "__main__":
    _serve(sys.argv[1])
