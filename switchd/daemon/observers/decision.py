"""The answer of `/v1/decision`. It can list the whole buffer, so it is written in turns."""

from collections.abc import Iterable

from msgspec.json import encode

from switchd.core.packet import Packet
from switchd.core.port.port import Port, kernel_of
from switchd.daemon.observers.status import pending_fields
from switchd.daemon.turns import STRETCH, Turns
from switchd.schedulers.mix_r import MixR, chain_odds


async def decision_json(port: Port, turns: Turns) -> bytes:
    """List the choices of the next pick, as they are at the time of the call."""
    slot, counts_bytes = port.slot, port.buffer.counts_bytes
    choices, idle = [], 0.0
    for count, (packet, probability) in enumerate(_odds(port), 1):
        if packet is None:
            idle = probability
        else:
            fields = pending_fields(packet, slot, counts_bytes)
            choices.append(encode(fields | {"probability": probability}))
        if not count % STRETCH:
            await turns.give_way()
    answer = slot, b",".join(choices), encode(idle if choices else 1)
    return b'{"slot":%d,"choices":[%b],"idle_probability":%b}' % answer


def _odds(port: Port) -> Iterable[tuple[Packet | None, float]]:
    """Return each choice with its probability. For Mix-R they are worked out as they are read."""
    if type(port.scheduler) is MixR and len(port.buffer) and kernel_of(port).backlog.obeys_picks():
        return chain_odds(iter(list(port.buffer.chain())))
    return kernel_of(port).picker.odds(waiting_only=True).items()
