"""The buffer as the live page draws it: a sample, so that the cost does not grow with its size."""

from heapq import nlargest
from typing import Any

from switchd.core.packet import Packet
from switchd.core.port.port import Port, kernel_of
from switchd.core.scheduler import Scheduler
from switchd.daemon.engine.run import Run
from switchd.daemon.observers.status import pending_fields
from switchd.schedulers.mix_r import MixR, probability_of

SAMPLE_PACKETS = 1000
SAMPLE_CHAIN = 60
LONGEST_LISTED_CHAIN = 1000
LARGEST_PLANNED = 10_000  # For a larger backlog, no plan is made just to be shown.


def buffer_view(run: Run) -> dict[str, Any]:
    port = run.port
    buffer, slot = port.buffer, port.slot
    length = buffer.chain_rank(buffer.earliest()) if len(buffer) else 0
    chain = list(buffer.chain()) if length <= SAMPLE_CHAIN else _sample_chain(port)
    odds = _odds(port, chain, length)
    likely = nlargest(SAMPLE_CHAIN, filter(None, odds or ()), key=(odds or {}).__getitem__)

    def fields(packet: Packet) -> dict[str, Any]:
        return pending_fields(packet, slot, buffer.counts_bytes)

    def marked(packets: list[Packet]) -> list[dict[str, Any]]:
        return [
            fields(packet) | {"probability": None if odds is None else odds.get(packet, 0)}
            for packet in packets
        ]

    return {
        "slot": slot,
        "pending": port.pending_packets,
        "next_event": port.next_event(),
        "sending": port.sending and fields(port.sending),
        "last_sent": run.last_sent and fields(run.last_sent),
        "sample": [fields(packet) for packet in buffer.sample(SAMPLE_PACKETS)],
        "chain_length": length,
        "chain": marked(chain),
        "choices": marked([packet for packet in likely if odds and odds[packet]]),
    }


def _sample_chain(port: Port) -> list[Packet]:
    buffer = port.buffer
    top, bottom = buffer.heaviest().density, buffer.earliest().density
    densities = (top - (top - bottom) * i / (SAMPLE_CHAIN - 1) for i in range(SAMPLE_CHAIN))
    return list(dict.fromkeys(filter(None, map(buffer.earliest_as_dense, densities))))


def _odds(port: Port, chain: list[Packet], length: int) -> dict[Packet | None, float] | None:
    """Return each packet's chance to go next, or None if listing them would hold up the clock."""
    if len(port.buffer) > LARGEST_PLANNED and kernel_of(port).picker.prepare():
        return None
    # A scheduler with no draw of its own lists its choices in every slot anyway.
    if length <= LONGEST_LISTED_CHAIN or type(port.scheduler).draw is Scheduler.draw:
        return kernel_of(port).picker.odds(waiting_only=True)
    if type(port.scheduler) is MixR:
        return {packet: probability_of(packet, port.buffer) for packet in chain}
    return None
