"""The options that describe a link. Each is None unless it is given."""

from typing import Annotated, Any

from switchd.cli.arguments import option
from switchd.traffic.link_options import HELP, LinkOptions


def _option(name: str) -> Any:
    metavar, sentence = HELP[name]
    default = getattr(LinkOptions, name)
    return option(metavar, sentence if default is None else f"{sentence}  [default: {default}]")


Bandwidth = Annotated[str | None, _option("bandwidth")]
Mtu = Annotated[int | None, _option("mtu")]
Overhead = Annotated[int | None, _option("overhead")]
Size = Annotated[int | None, _option("size")]
Delay = Annotated[str | None, _option("delay")]
Jitter = Annotated[str | None, _option("jitter")]
Loss = Annotated[str | None, _option("loss")]
