"""Routes for `switchd.testing` alone. They exist only with `helper_key`, and each request needs it.

Anybody who could add a relay could reach whatever this machine reaches. So beside the key, which
only the test's own process knows, a relay always listens on a free port of 127.0.0.1.
"""

from pathlib import Path
from typing import Any, Literal

from fastapi import APIRouter

from switchd.core.link.bandwidth import bandwidth_from_json
from switchd.daemon.engine import control
from switchd.daemon.engine.changes import refusing
from switchd.daemon.transports.http import models
from switchd.daemon.transports.http.routes import Current, Totalled, as_json

PREFIX = "/v1/helper"

router = APIRouter(prefix=PREFIX, include_in_schema=False)


class NewRelay(models.Request):
    protocol: Literal["tcp", "udp"]
    target: str


class BandwidthFile(models.Request):
    """A bandwidth that `switchd.testing` has read from a file, with that file's name."""

    name: str
    bandwidth: dict[str, Any]


class ChangeWithFiles(models.Change):
    file: BandwidthFile | None = None
    back_file: BandwidthFile | None = None


@router.post("/relays")
async def add_relay(relay: NewRelay, controls: Current) -> Any:
    with refusing("target"):
        return await controls.add_relay(relay.protocol, f"127.0.0.1:0={relay.target}")


@router.patch("/port")
async def change_with_files(change: ChangeWithFiles, controls: Totalled) -> Any:
    changes = change.model_dump(exclude={"file", "back_file"})
    names = {}
    for file, keys in ((change.file, changes), (change.back_file, changes["back"])):
        if file is not None and keys is not None:
            with refusing("bandwidth"):
                keys["bandwidth"] = bandwidth = bandwidth_from_json(file.bandwidth)
            names[bandwidth] = Path(file.name)
    await control.change(controls.player, **changes)
    for link in (engine.link for engine in controls.player.engines):
        if link.bandwidth in names:
            link.file = names[link.bandwidth]
    return as_json(controls.monitor.status())
