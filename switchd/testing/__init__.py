"""A real port for your tests: `with serve(clock="manual") as port: …`."""

from switchd.testing.port import RunningPort, serve
from switchd.testing.process import StartError

__all__ = ["RunningPort", "StartError", "serve"]
