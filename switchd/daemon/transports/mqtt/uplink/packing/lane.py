"""Messages of one rule that have left the port, and wait to be put in a parcel."""

from collections import Counter, OrderedDict
from collections.abc import Hashable, Iterator
from itertools import islice, takewhile

from switchd.daemon.transports.mqtt.client.outgoing import Outgoing
from switchd.daemon.transports.mqtt.uplink.packing.parcel import Parcel
from switchd.protocol.rules import Rule

BATCH_BYTES, BATCH_MESSAGES = 128 * 1024, 1000  # With properties' names, within the format's bound.
BATCH_CHUNK_BYTES = 4096  # For a rule without `chunk_bytes`.


def is_large(rule: Rule, payload_bytes: int) -> bool:
    """Say whether a message crosses in a parcel of its own, which smaller ones may pass."""
    return payload_bytes > min(rule.chunk_bytes or BATCH_BYTES, BATCH_BYTES // 2)


def _arrival(message: Outgoing) -> tuple[int, int]:
    """Order messages by when they came. Many can come in one slot."""
    return message.left_port - message.stay, message.number


class Lane:
    """A queue of messages, and the parcels made from it that are not yet acknowledged.

    A rule has one lane for its small messages, and one for its large ones and those behind them.
    Times are in seconds of the monotonic clock.
    """

    def __init__(self, rule: Rule, for_large: bool) -> None:
        self.rule, self.for_large = rule, for_large
        self.stream = f"+{rule.topic}"  # The stream of its chunks. No topic can be this.
        self._waiting: OrderedDict[Hashable, Outgoing] = OrderedDict()
        self._streams: Counter[str] = Counter()
        self._bytes = 0
        self.parcels: list[Parcel] = []
        self.in_port = 0  # Messages that the port still holds for this lane.
        # A batch goes at `due`, or at `latest_due` while the port has more for it.
        self.due = self.latest_due = 0.0
        self.rate: float | None = None  # Bytes a second, as its last large parcel went.
        self.timed_from: tuple[float, int] | None = None  # When, and at how many chunks taken.
        self.saved_at = 0.0
        self.has_just_replaced = False  # Whether it gave up its last parcel for a newer message.

    def __len__(self) -> int:
        return len(self._waiting)

    def __iter__(self) -> Iterator[Outgoing]:
        return iter(self._waiting.values())

    def unsettled(self) -> Iterator[Outgoing]:
        """Yield the messages of its parcels, and then those that wait."""
        for parcel in self.parcels:
            yield from parcel.messages
        yield from self

    def last(self) -> Outgoing:
        return next(reversed(self._waiting.values()))

    def stream_of(self, message: Outgoing) -> str:
        return self.stream if self.rule.keep_order else message.topic

    def is_full(self) -> bool:
        return self._bytes >= BATCH_BYTES or len(self) >= BATCH_MESSAGES

    def open_parcel(self) -> Parcel | None:
        """Return the first parcel that has chunks left to make."""
        first = None
        for parcel in reversed(self.parcels):  # Such parcels are the last ones.
            if parcel.made == parcel.total:
                break
            first = parcel
        return first

    def add(self, message: Outgoing) -> Outgoing | None:
        """Queue a message. With `latest` it replaces its topic's older one, which is returned."""
        if (older := self._waiting.get(self._key(message))) is not None:
            self._count(older, -1)
        self._waiting[self._key(message)] = message
        self._count(message, 1)
        if self.rule.newest_first:
            self._move_before_older(message)
        return older

    def _move_before_older(self, message: Outgoing) -> None:
        """Move the last message ahead of those that came before it.

        Its place is seldom far from one end of the queue.
        """
        came = _arrival(message)
        if len(self) > 1 and came >= _arrival(next(islice(reversed(self._waiting.values()), 1, 2))):
            newer = list(takewhile(lambda other: _arrival(other) > came, self))
            for moved in [message, *reversed(newer)]:
                self._waiting.move_to_end(self._key(moved), last=False)

    def put_back(self, message: Outgoing) -> bool:
        """Put a message first in the queue, unless a newer one has replaced it."""
        if (key := self._key(message)) in self._waiting:
            return False
        self.add(message)
        self._waiting.move_to_end(key, last=False)
        return True

    def remove(self, message: Outgoing) -> Outgoing:
        del self._waiting[self._key(message)]
        self._count(message, -1)
        return message

    def remove_stream(self, stream: str) -> list[Outgoing]:
        if stream not in self._streams:
            return []
        return [self.remove(message) for message in list(self) if self.stream_of(message) == stream]

    def holds_back(self, stream: str) -> bool:
        """Say whether a message of this stream would overtake one if it took the other lane."""
        unsent = (p for p in self.parcels if p.made < p.total or self.is_single(p))
        return stream in self._streams or any(
            self.stream_of(m) == stream for p in unsent for m in p.messages
        )

    def is_single(self, parcel: Parcel) -> bool:
        """Say whether a parcel holds one large message, and not a batch."""
        return is_large(self.rule, len(parcel.messages[0].payload))

    def take_batch(self) -> list[Outgoing]:
        """Remove the messages of the next parcel."""
        batch: list[Outgoing] = []
        size = 0
        for message in self:
            goes_alone = not self.rule.batch_ms or is_large(self.rule, len(message.payload))
            size += message.size
            if batch and (goes_alone or size > BATCH_BYTES or len(batch) == BATCH_MESSAGES):
                break
            batch.append(message)
            if goes_alone:
                break
        if self.rule.newest_first:  # A batch arrives at once, so it may as well end on its newest.
            batch.sort(key=lambda message: (_arrival(message), message.serial))
        return [self.remove(message) for message in batch]

    def _key(self, message: Outgoing) -> Hashable:
        return message.topic if self.rule.latest else message.serial

    def _count(self, message: Outgoing, change: int) -> None:
        stream = self.stream_of(message)
        self._bytes += change * message.size
        self._streams[stream] += change
        if not self._streams[stream]:
            del self._streams[stream]
