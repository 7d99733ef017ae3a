"""`switchd receive` as a process, and chunks made by hand."""

import os
import subprocess
from pathlib import Path

from switchd.protocol import parcels
from tests.servers import Process
from tests.support import SWITCHD, clean_environment

# Chunks as the first gateways sent them, one to a line. The file is never edited.
FIRST_FORMAT = Path(__file__).parent / "parcels" / "version-1.hex"
# A receiver's store after the first three of them: a finished batch, and part of a photo. Likewise.
FIRST_STORE = FIRST_FORMAT.with_name("receiver-1.sqlite3")


class Receiving(Process):
    def __init__(self, folder, url, *arguments, env=None, popen=subprocess.Popen):
        command = [*SWITCHD, "receive", *(["--mqtt", url] if url else [])]
        env = clean_environment(XDG_STATE_HOME=str(folder), **(env or {}))
        super().__init__([*command, *arguments], folder, popen, env=env)
        self.wait_until(lambda: "Store" in self.stdout)

    def summary(self):
        assert self.stop() == 0 and "Traceback" not in self.stderr, self.stderr
        return self.stdout


def message(topic, payload=b"x", qos=1, retain=False, **properties):
    packed = parcels.Properties(**properties) if properties else None
    return parcels.Message(topic, qos, retain, packed, payload)


def chunks(content, size=1000, id=None, keep=600, expiry=0):
    """Takes messages, or the bytes of a parcel."""
    data = content if isinstance(content, bytes) else parcels.pack(content)
    parts, id = [data[at : at + size] for at in range(0, len(data), size)], id or os.urandom(8)
    return [
        parcels.Chunk(id, number, len(parts), keep, expiry, part).encode()
        for number, part in enumerate(parts)
    ]
