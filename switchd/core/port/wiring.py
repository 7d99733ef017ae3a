"""Connecting ports to the wire that follows them."""

from collections.abc import Sequence
from typing import Any

from switchd.core.link.wire_driver import WireDriver
from switchd.core.port.port import Port, kernel_of


def attach_wire(driver: WireDriver[Any], ports: Sequence[Port], seed: int) -> None:
    """Make the wire carry the first port's pieces as its link's protocol does.

    Under TCP each port sends lost pieces again. Further ports are shadows, with their own draws.
    """
    first, *shadows = map(kernel_of, ports)
    link = first.transmitter.link
    first.departures.resender = driver.carry(link, seed)
    for shadow in shadows:
        shadow.departures.resender = driver.new_resender(link, seed)
