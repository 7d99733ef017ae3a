"""A gateway's rule, and what it makes of a message. Live and offline runs both use this."""

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from switchd.core.packet import (
    DEFAULT_FLOW,
    MAX_DEADLINE,
    MAX_DEADLINE_MS,
    MAX_LABEL_LENGTH,
    MAX_WEIGHT,
)
from switchd.files.config import Number, Whole
from switchd.protocol import limits
from switchd.protocol.errors import Cause, Refusal
from switchd.protocol.packets import too_large
from switchd.protocol.parcels import MAX_CHUNK_BYTES, MIN_CHUNK_BYTES
from switchd.protocol.topics import check_filter

TopicFilter = Annotated[str, AfterValidator(check_filter)]

_CONTRADICTIONS = (
    ("latest", "keep_order", "a message that replaces another takes that one's turn"),
    ("newest_first", "keep_order", "they ask for opposite orders"),
    ("newest_first", "latest", "with latest, a topic has no backlog to go before"),
    ("every_ms", "keep_order", "other topics would overtake a message that is held back"),
)


class Rule(BaseModel):
    """The weight and deadline for messages of a device that knows nothing of them."""

    model_config = ConfigDict(extra="forbid")

    topic: TopicFilter
    weight: Number | None = Field(None, gt=0, le=MAX_WEIGHT)
    weight_per_kb: Number | None = Field(None, gt=0, le=MAX_WEIGHT)
    deadline: Whole | None = Field(None, ge=0, le=MAX_DEADLINE)
    deadline_ms: Number | None = Field(None, ge=0, le=MAX_DEADLINE_MS)
    flow: str = Field(DEFAULT_FLOW, min_length=1, max_length=MAX_LABEL_LENGTH)
    latest: bool = False
    keep_order: bool = False
    urgent: bool = False
    newest_first: bool = False
    every_ms: Number | None = Field(None, ge=1, le=MAX_DEADLINE_MS)
    skip: bool = False
    qos: Whole | None = Field(None, ge=0, le=2)
    chunk_bytes: Whole | None = Field(None, ge=MIN_CHUNK_BYTES, le=MAX_CHUNK_BYTES)
    batch_ms: Number | None = Field(None, gt=0, le=MAX_DEADLINE_MS)

    @model_validator(mode="after")
    def _one_weight_and_deadline(self) -> Self:
        if self.skip:
            if others := sorted(self.model_fields_set - {"topic", "skip"}):
                raise ValueError(f"a rule with skip forwards nothing, so it takes no {others[0]}")
            return self
        for first, second, why in _CONTRADICTIONS:
            if getattr(self, first) and getattr(self, second):
                raise ValueError(f"give only one of {first} and {second}: {why}")
        if (self.weight is None) == (self.weight_per_kb is None):
            raise ValueError("give exactly one of weight and weight_per_kb")
        if (self.deadline is None) == (self.deadline_ms is None):
            raise ValueError("give exactly one of deadline (slots) and deadline_ms")
        return self

    def stream(self, topic: str) -> str:
        """Name the stream that orders a topic's messages: the topic, or the rule's filter."""
        return self.topic if self.keep_order or self.newest_first else topic

    @property
    def in_order(self) -> bool:
        """Whether a message waits for the older ones of its stream."""
        return not self.newest_first

    @property
    def is_packed(self) -> bool:
        """Whether its messages cross an uplink in parcels, for `switchd receive`."""
        return self.chunk_bytes is not None or self.batch_ms is not None

    def weight_of(self, payload_bytes: int, overhead: int) -> float:
        if self.weight_per_kb is None:
            return self.weight or 0
        size = max(payload_bytes, 1) + overhead
        return min(self.weight_per_kb * size / 1000, MAX_WEIGHT) or self.weight_per_kb

    def deadline_of(
        self, expiry: int | None, slots_within: Callable[[float], int]
    ) -> dict[str, Any]:
        """Return `deadline` or `deadline_ms`, cut to a message's own expiry in seconds."""
        if expiry is None:
            return {"deadline": self.deadline, "deadline_ms": self.deadline_ms}
        if self.deadline is not None:
            return {"deadline": min(self.deadline, slots_within(1000 * expiry))}
        return {"deadline_ms": min(self.deadline_ms or 0, 1000 * expiry)}


def check_message(topic: str, payload_bytes: int) -> None:
    """Raise Refusal for a message that no rule can take."""
    if payload_bytes > limits.MAX_PAYLOAD_BYTES:
        raise too_large(limits.MAX_PAYLOAD_BYTES, "payload")
    if len(topic) > limits.MAX_TOPIC_LENGTH or topic.count("/") >= limits.MAX_TOPIC_LEVELS:
        limit = f"{limits.MAX_TOPIC_LENGTH} characters or {limits.MAX_TOPIC_LEVELS} levels"
        raise Refusal(Cause.TOO_LARGE, f"the topic is over {limit}", "topic")
    if "+" in topic or "#" in topic or "\0" in topic:  # Not every broker keeps these out.
        raise Refusal(Cause.INVALID, "the topic holds a wildcard or a null character", "topic")
