"""The bodies of requests and responses, which the OpenAPI schema is made from."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from switchd.core.link.bandwidth import MAX_BANDWIDTH, MAX_DELAY
from switchd.core.link.kinds import Carrier
from switchd.core.link.timetable import MILLISECOND
from switchd.core.link.wire_driver import LossCause
from switchd.core.optimum.reference import Kind
from switchd.core.packet import MAX_DEADLINE, MAX_DEADLINE_MS, DropReason
from switchd.core.port.port import Overflow
from switchd.protocol.limits import MAX_RATE, MIN_RATE
from switchd.traffic.link_options import DeadlineAt


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


_Milliseconds = Annotated[float, Field(ge=0, le=MAX_DELAY / MILLISECOND)]
_TIME, _SHARE = "Text such as 50ms.", "From 0 to 1, or text such as 1%."


class DirectionChange(Request):
    """What is left out stays as it is. On the way back, `same` means as on the way out."""

    scheduler: str | None = Field(None, examples=["edf"], description="NAME or NAME:key=value,…")
    bandwidth: Annotated[float, Field(ge=0, le=MAX_BANDWIDTH)] | str | None = Field(
        None, description="Text such as 64kbit, or a number of bit/s."
    )
    delay: str | float | None = Field(None, description=_TIME)
    jitter: str | float | None = Field(None, description=_TIME)
    delay_ms: _Milliseconds | None = None
    jitter_ms: _Milliseconds | None = None
    loss: Annotated[float, Field(ge=0, le=1)] | str | None = Field(None, description=_SHARE)
    loss_burst: float | str | None = Field(None, description="The mean run of losses; 0 for none.")
    duplicate: float | str | None = Field(None, description=_SHARE)
    reorder: float | str | None = Field(None, description=_SHARE)
    corrupt: float | str | None = Field(None, description=_SHARE)


class Change(DirectionChange):
    """What is left out stays as it is."""

    rate: float | None = Field(None, ge=MIN_RATE, le=MAX_RATE, examples=[50])
    paused: bool | None = Field(None, examples=[False])
    up: bool | None = Field(None, description="False takes both directions down.")
    profile: str | None = Field(None, examples=["3g"], description="A typical link, both ways.")
    scenario: str | None = Field(
        None, examples=["5s down; 60s 64kbit"], description="It starts now. `none` ends one."
    )
    back: DirectionChange | None = Field(None, description="This makes the way back a port.")


class Step(Request):
    """Give one of the two. Milliseconds that make no whole slot are carried to the next step."""

    slots: Annotated[int, Field(ge=0, le=MAX_DEADLINE), BeforeValidator(_whole)] = 1
    ms: float | None = Field(default=None, ge=0, le=MAX_DEADLINE_MS)


class Error(BaseModel):
    error: str = Field(examples=["item 2: weight must be a number above 0 and at most 1e+30"])
    field: str | None = Field(examples=["weight"])
    item: int | None = Field(examples=[2], description="The position in a batch, from 0.")


class Receipt(BaseModel):
    slot: int = Field(description="The arrival slot.")
    accepted: int
    dropped: int = Field(description="How many of the accepted were dropped at once.")
    ids: list[str]


class PacketFields(BaseModel):
    id: str
    weight: float
    flow: str
    size: int | None = Field(None, description="In bytes, with the overhead, if it has one.")


class PacketState(PacketFields):
    state: Literal["pending", "transmitted", "dropped"]
    reason: DropReason | None
    arrival: int
    slot: int | None = Field(description="When it was sent or dropped.")
    deadline: int = Field(description="In slots from its arrival.")
    expires: int = Field(description="The first slot in which it can no longer be sent.")


class Sent(PacketFields):
    arrival: int
    slot: int


class Stepped(BaseModel):
    slot: int
    transmitted: list[Sent]


class Pending(PacketFields):
    deadline: int = Field(description="Slots left.")
    remaining: int | None = Field(None, description="Bytes still to send, on a byte link.")


class Choice(Pending):
    probability: float


class Decision(BaseModel):
    slot: int
    choices: list[Choice] = Field(description="The packets with a probability above 0.")
    idle_probability: float


class Marked(Pending):
    probability: float | None = Field(description="Null if the chain is too long to work it out.")


class BufferView(BaseModel):
    slot: int
    pending: int
    next_event: int | None = Field(description="The next slot in which anything can happen.")
    sending: Pending | None = Field(description="The packet of which a piece is on the link.")
    last_sent: Pending | None
    sample: list[Pending]
    chain_length: int
    chain: list[Marked] = Field(description="Heaviest first; a sample, if it is long.")
    choices: list[Marked] = Field(description="The likeliest first.")


class GuaranteeInfo(BaseModel):
    ratio: float
    inputs: str
    adversary: str
    options: str


class SchedulerInfo(BaseModel):
    name: str
    rule: str
    options: dict[str, Any]
    guarantees: list[GuaranteeInfo]
    on_bytes: bool = Field(description="Whether it runs on a link with a bandwidth.")
    reconstructed: bool
    source: str


class Tally(BaseModel):
    packets: int
    weight: float
    bytes: int | None = Field(None, description="Only on a byte link.")


class Totals(BaseModel):
    received: Tally
    transmitted: Tally
    dropped: dict[DropReason, Tally]


class FlowStatus(Totals):
    lost: Tally
    arrived: int = Field(description="The packets that have reached the far end.")
    undelivered: int = Field(description="Transmitted, and never taken by the uplink.")
    backlog: int = Field(
        description="Packets that are pending, or that the uplink has yet to take."
    )
    oldest_age_ms: float | None = Field(description="Since the oldest of those arrived.")
    delivered: float | None = Field(description="The share that got through, the backlog aside.")
    wait_ms: float | None = Field(None, description="The mean time in the port, on a byte link.")


class WireStatus(BaseModel):
    in_flight: int
    lost: dict[LossCause, int]
    duplicated: int = Field(description="Copies that have arrived. They are in no other count.")
    reordered: int = Field(description="Packets that overtook another.")
    corrupted: int = Field(description="Packets that arrived damaged. They also count as lost.")


class OptimumStatus(BaseModel):
    weight: float = Field(description="The most that any schedule could have sent by now.")
    share: float | None = Field(description="Transmitted weight over that; null if none could go.")
    ratio: float | None = Field(description="Its inverse; null if nothing was sent.")
    exact: bool = Field(description="False if `weight` is only a bound.")
    kind: Kind
    caveat: str | None = Field(None, description="Why `share` may be too high, if it may be.")


class ShadowStatus(Totals):
    pending: Tally
    share: float | None
    error: str | None = Field(description="Why it was replaced by Mix-R.")


class PortSetup(BaseModel):
    name: str
    version: str
    slot: int = Field(description="The next slot to be decided.")
    scheduler: str
    scheduler_error: str | None = Field(description="Why the last scheduler was replaced.")
    seed: int
    rate: int | float
    clock: Literal["realtime", "manual"]
    paused: bool
    link: str | None = Field(description="The link trace; `rate` is then its mean.")
    capacity: int
    overflow: Overflow


class LinkStatus(BaseModel):
    """The keys from `bandwidth_file` on are there only on a byte link."""

    up: bool
    deadline_at: DeadlineAt
    down_by: list[str] = Field(description="What is keeping the link down.")
    delay_ms: float
    jitter_ms: float
    loss: float
    loss_burst: float
    duplicate: float
    reorder: float
    corrupt: float
    bandwidth: float | None = Field(description="In bit/s; the mean, if it varies.")
    bandwidth_file: str | None = None
    bandwidth_now: float | None = None
    mtu: int | None = None
    overhead: int | None = None
    carried_by: Carrier | None = None
    foresight: bool | None = None
    size: int | None = Field(None, description="Given to packets that have none.")
    offered_bytes: int | None = Field(None, description="What the link could have carried so far.")
    wasted_bytes: int | None = Field(None, description="Sent of packets that were then dropped.")


class ScenarioStatus(BaseModel):
    text: str
    phase: int = Field(description="The present one, from 1.")
    phases: int
    first_slot: int


class OnePortStatus(Totals, LinkStatus, PortSetup):
    pending: Tally
    lost: Tally = Field(description="Of the transmitted packets, those lost on the wire.")
    marked: int = Field(description="Packets transmitted with ECN's congestion mark.")
    wire: WireStatus
    optimum: OptimumStatus | None
    shadows: dict[str, ShadowStatus]
    rejected: dict[str, int] = Field(description="Messages refused whole, by the way they came in.")
    flows: dict[str, FlowStatus]


class PortStatus(OnePortStatus):
    profile: str | None = Field(description="The last that was set; its parts may have changed.")
    scenario: ScenarioStatus | None
    back: OnePortStatus | None = Field(description="The way back; null while it is free.")


class ResetConnections(BaseModel):
    reset: int


class Health(BaseModel):
    status: Literal["ok"] = "ok"
