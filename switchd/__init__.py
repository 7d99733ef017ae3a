"""An emulator of one switch port. The names here are the public Python interface."""

from switchd.core.buffer import Buffer
from switchd.core.errors import InputError, SchedulerError
from switchd.core.packet import Packet
from switchd.core.port import Port
from switchd.core.scheduler import Scheduler
from switchd.schedulers.registry import create_scheduler
from switchd.version import __version__

__all__ = [
    "Buffer",
    "InputError",
    "Packet",
    "Port",
    "Scheduler",
    "SchedulerError",
    "__version__",
    "create_scheduler",
]
