"""Mosquitto as the embedded broker: where it is, and how it is run."""

import os
import shutil
from pathlib import Path

# Packages put it where only root has its PATH.
FOLDERS = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin")

_CONFIG = """
listener {port} {host}
allow_anonymous true
{persistence}
log_dest stderr
log_type error
connection_messages false
set_tcp_nodelay true
max_inflight_messages 1000
max_queued_messages 200000
max_queued_bytes 268435456
max_packet_size {max_bytes}
"""

# It saves when it ends. A timer would write while idle, and a save writes all that it holds.
_PERSISTENCE = "persistence true\nautosave_on_changes true\nautosave_interval 100000"

# Mosquitto takes the shell's place. The shell's child waits for the end of our pipe, which comes
# even after kill -9, and then ends their process group. Our will is sent in the pause between.
_END_WITH_PARENT = 'exec 3<&0; (read -r _ <&3; sleep 0.2; kill -TERM 0) >/dev/null 2>&1 & exec "$@"'


def find() -> str | None:
    if os.name != "posix":
        return None
    return shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), *FOLDERS]))


def make_data_folder(path: Path) -> None:
    """Make a folder in which Mosquitto can write. Started by root, it becomes another user."""
    path.mkdir(0o700, exist_ok=True)
    if os.geteuid() == 0:
        try:
            shutil.chown(path, "mosquitto")
        except LookupError:
            shutil.chown(path, "nobody")


def command(
    program: str, folder: Path, host: str, port: int, max_bytes: int, persists: bool
) -> list[str]:
    """Write a config, and return the command that runs Mosquitto with it.

    Run the command in a session of its own. If it persists, it writes in its working directory.
    """
    persistence = _PERSISTENCE if persists else "persistence false"
    config = folder / "mosquitto.conf"
    config.write_text(
        _CONFIG.format(host=host, port=port, max_bytes=max_bytes, persistence=persistence)
    )
    return ["/bin/sh", "-c", _END_WITH_PARENT, "sh", program, "-c", str(config)]
