"""The link that the port sends on."""

from pathlib import Path

from switchd.daemon.settings.fields import Group, option
from switchd.files.config import Number
from switchd.protocol import limits


class LinkSettings(Group):
    heading = "The link"

    rate: Number = option(
        1000, "X", "Play this many slots a second.", ge=limits.MIN_RATE, le=limits.MAX_RATE
    )
    link: Path | None = option(None, "FILE", "Play one slot for each line of a Mahimahi trace.")
