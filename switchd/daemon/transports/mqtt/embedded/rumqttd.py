"""The fallback broker: iotcore's rumqttd. Run as a program, this module is its process.

It is a process of its own because rumqttd cannot be stopped, and so that it can be started again
if it dies.
"""

import logging
import os
import sys
import tempfile
import threading
import time
from pathlib import Path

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


def command(host: str, port: int, max_bytes: int) -> list[str]:
    return [
        sys.executable,
        "-P",
        __file__,
        _CONFIG.format(host=host, port=port, max_bytes=max_bytes),
    ]


def _serve(config: str) -> None:
    from iotcore import IotCoreBroker

    def end_with_parent() -> None:
        sys.stdin.buffer.read()
        time.sleep(0.2)  # For the port's will to reach its subscribers.
        os._exit(0)

    def end_with_router(errors: int) -> None:
        """Exit when rumqttd's router dies, as it does on a topic that begins outside ASCII."""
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
