"""From the bytes of a request or message to checked packets: all of them, or a Refusal.

msgspec reads these rather than pydantic because it can leave a payload as the bytes that came.
Parsing and printing it again would change long numbers, and a hostile one would cost memory.
"""

import json
import re
from collections.abc import Iterable, Iterator
from io import BytesIO
from itertools import islice
from typing import Annotated

from msgspec import UNSET, DecodeError, Meta, Raw, Struct, UnsetType, ValidationError
from msgspec.json import Decoder

from switchd.core.errors import unknown
from switchd.core.packet import (
    MAX_DEADLINE,
    MAX_DEADLINE_MS,
    MAX_LABEL_LENGTH,
    MAX_SIZE,
    MAX_WEIGHT,
)
from switchd.protocol import limits
from switchd.protocol.errors import Cause, Refusal

Label = Annotated[str, Meta(min_length=1, max_length=MAX_LABEL_LENGTH)]
SlotNumber = Annotated[int, Meta(ge=0)]


class Hop(Struct, forbid_unknown_fields=True, gc=False):
    """A port that the packet has left, with the slots in which it came and went there."""

    port: Label
    arrival: SlotNumber
    slot: SlotNumber


class Offer(Struct, forbid_unknown_fields=True, gc=False):
    """A packet. Give exactly one of deadline and deadline_ms."""

    weight: Annotated[float, Meta(gt=0, le=MAX_WEIGHT, description="What sending it gains.")]
    deadline: (
        Annotated[
            float,  # So that 3.0 passes, as JSON Schema wants of an integer.
            Meta(
                ge=0,
                le=MAX_DEADLINE,
                description="Slots in which it may be sent: 1 means this slot or never.",
                extra_json_schema={"type": "integer"},
            ),
        ]
        | UnsetType
    ) = UNSET
    deadline_ms: (
        Annotated[float, Meta(ge=0, le=MAX_DEADLINE_MS, description="Rounded down to whole slots.")]
        | UnsetType
    ) = UNSET
    id: Label | None = None
    flow: Label | None = None
    payload: Raw | UnsetType = UNSET
    hops: Annotated[tuple[Hop, ...], Meta(max_length=limits.MAX_HOPS)] = ()
    size: (
        Annotated[
            float,
            Meta(
                ge=1,
                le=MAX_SIZE,
                description="In bytes, for a link with a bandwidth. Without it, the payload's.",
                extra_json_schema={"type": "integer"},
            ),
        ]
        | None
    ) = None


_ONE = Decoder(Offer)
_MANY = Decoder(list[Offer])
_ITEMS = Decoder(list[Raw])

_LABEL_RULE = f"text of 1 to {MAX_LABEL_LENGTH} characters"
_RULES = {
    "weight": f"a number above 0 and at most {MAX_WEIGHT:g}",
    "deadline": f"a whole number of slots from 0 to {MAX_DEADLINE:g}",
    "deadline_ms": f"a number from 0 to {MAX_DEADLINE_MS:g}",
    "size": f"a whole number of bytes from 1 to {MAX_SIZE:g}",
    "id": _LABEL_RULE,
    "flow": _LABEL_RULE,
    "hops": f"a list of at most {limits.MAX_HOPS} objects with port, arrival and slot",
}
_PLACE = re.compile(r" - at `\$(?:\[(?P<item>\d+)\])?(?:\.(?P<field>\w+)[\w.\[\]]*)?`\Z")
_UNKNOWN_KEY = re.compile(r"Object contains unknown field `(.*)`", re.DOTALL)
_BAD_BYTE = re.compile(r"\(byte (\d+)\)")
_LAST_KEY = re.compile(rb'"(\w+)"\s*:\s*[^,:{}]*\Z')
_LONE_SURROGATE = re.compile(rb"(?i)\\ud[89ab]..(?!\\ud[c-f])|(?<!\\ud[89ab]..)\\ud[c-f]..")
_ESCAPE = re.compile(rb"\\.")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_AS_BRACKETS = bytes.maketrans(b"{}", b"[]")


def read_offers(body: bytes) -> list[Offer]:
    """Read one packet, a JSON array of them, or JSON Lines."""
    offers = _decoded(body, at_once=True)
    if isinstance(offers, list) and len(offers) == 1:
        return _checked(offers, None)
    return next(_in_stretches(offers, limits.MAX_BATCH + 1), ([], 0))[0]


def read_in_stretches(body: bytes, length: int) -> Iterator[tuple[list[Offer], int | None]]:
    """Yield `length` packets at a time, with the first one's position (None for a lone packet)."""
    offers = _decoded(body, at_once=False)
    if isinstance(offers, list) and len(offers) == 1:
        yield _checked(offers, None), None
    else:
        yield from _in_stretches(offers, length)


def _decoded(body: bytes, at_once: bool) -> Iterable[Offer]:
    if len(body) > limits.MAX_MESSAGE_BYTES:
        raise too_large(limits.MAX_MESSAGE_BYTES)
    body = _as_utf8(body)
    start = body.lstrip()[:1]
    try:
        if start != b"[":
            return [_ONE.decode(body)]
        if not at_once and len(items := _ITEMS.decode(body)) > 1:
            return _read_each(items)  # Cutting it up takes a fraction of the time.
        return _MANY.decode(body)
    except (DecodeError, RecursionError) as error:
        if not (start == b"{" and _is_several_lines(body)):
            raise _explain(error, body) from None
        return _read_each(filter(bytes.strip, BytesIO(body)))


def _in_stretches(offers: Iterable[Offer], length: int) -> Iterator[tuple[list[Offer], int]]:
    rest, first = iter(offers), 0
    while stretch := list(islice(rest, length)):
        if first + len(stretch) > limits.MAX_BATCH:
            raise Refusal(Cause.TOO_LARGE, f"a batch holds at most {limits.MAX_BATCH:,} packets")
        yield _checked(stretch, first), first
        first += len(stretch)


def _checked(offers: list[Offer], first: int | None) -> list[Offer]:
    for item, offer in enumerate(offers):
        deadline = offer.deadline
        if (deadline is UNSET) == (offer.deadline_ms is UNSET):
            message = "give exactly one of deadline (slots) and deadline_ms"
            raise Refusal(Cause.INVALID, message, "deadline", position(item, first))
        if deadline is not UNSET and deadline % 1:
            raise _breaks_rule("deadline", position(item, first))
        if offer.size and offer.size % 1:
            raise _breaks_rule("size", position(item, first))
        if offer.payload is not UNSET:
            _check_payload(offer.payload, position(item, first))
    return offers


def example_packet(counts_bytes: bool) -> str:
    if counts_bytes:
        return '{"weight": 8, "deadline_ms": 500, "size": 100}'
    return '{"weight": 8, "deadline": 3}'


def position(item: int, first: int | None) -> int | None:
    """Return the position in its batch by which an error names a packet."""
    return None if first is None else first + item


def too_large(limit: int, field: str | None = None, item: int | None = None) -> Refusal:
    return Refusal(
        Cause.TOO_LARGE,
        f"the {field or 'message'} is over the limit of {limit:,} bytes",
        field,
        item,
    )


def _as_utf8(body: bytes) -> bytes:
    """Convert a body to plain UTF-8, since Windows tools write byte-order marks and UTF-16."""
    if body.isascii() and b"\0" not in body[:2]:
        return body
    encoding = json.detect_encoding(body)
    try:
        return body.decode(encoding).encode()
    except UnicodeDecodeError as error:
        raise Refusal(
            Cause.MALFORMED, f"not valid {encoding.upper()} at byte {error.start}"
        ) from None


def _is_several_lines(body: bytes) -> bool:
    first, _, rest = body.strip().partition(b"\n")
    return first.rstrip().endswith(b"}") and rest.lstrip()[:1] not in (b"", b"}", b",")


def _read_each(texts: Iterable[bytes | Raw]) -> Iterator[Offer]:
    for item, text in enumerate(texts):
        try:
            yield _ONE.decode(text)
        except (DecodeError, RecursionError) as error:
            raise _explain(error, bytes(text), item) from None


def _check_payload(payload: Raw, item: int | None) -> None:
    if len(payload) > limits.MAX_PAYLOAD_BYTES:
        raise too_large(limits.MAX_PAYLOAD_BYTES, "payload", item)
    text = bytes(payload)
    if text.count(b"[") + text.count(b"{") > limits.MAX_PAYLOAD_DEPTH:
        marks = _ESCAPE.sub(b"", text).translate(_AS_BRACKETS, _NOT_STRUCTURE)
        brackets = b"".join(marks.replace(b'""', b"").split(b'"')[::2])  # Those outside strings.
        for _ in range(limits.MAX_PAYLOAD_DEPTH):
            brackets = brackets.replace(b"[]", b"")  # The innermost level.
        if brackets:
            raise _too_deep(item)


def _too_deep(item: int | None) -> Refusal:
    message = f"the payload is nested more than {limits.MAX_PAYLOAD_DEPTH} deep"
    return Refusal(Cause.INVALID, message, "payload", item)


def _breaks_rule(field: str, item: int | None) -> Refusal:
    return Refusal(Cause.INVALID, f"{field} must be {_RULES[field]}", field, item)


def _explain(error: Exception, body: bytes, item: int | None = None) -> Refusal:
    if isinstance(error, RecursionError):
        return _too_deep(item)
    if not isinstance(error, ValidationError):
        return _explain_syntax(str(error), body, item)
    message, field = str(error), None
    if place := _PLACE.search(message):
        message, field = message[: place.start()], place["field"]
        item = int(place["item"]) if place["item"] else item
    if field in _RULES:
        return _breaks_rule(field, item)
    if key := _UNKNOWN_KEY.fullmatch(message):
        return Refusal(
            Cause.INVALID, unknown("key", key[1], Offer.__struct_fields__), key[1][:100], item
        )
    if "missing required" in message:
        return Refusal(Cause.INVALID, f"weight is required: {_RULES['weight']}", "weight", item)
    return Refusal(
        Cause.INVALID, 'a packet is a JSON object, like {"weight": 8, "deadline": 3}', None, item
    )


def _explain_syntax(message: str, body: bytes, item: int | None) -> Refusal:
    """Explain invalid JSON. The key before the bad byte is named, since it may hold a NaN."""
    if not body.strip():
        return Refusal(
            Cause.MALFORMED, 'the message is empty; send one like {"weight": 8, "deadline": 3}'
        )
    if b"\\u" in body and (half := _LONE_SURROGATE.search(body.replace(b"\\\\", b"__"))):
        message = f"a lone surrogate is not text (byte {half.start()})"
    message = f"not valid JSON: {message.removeprefix('JSON is malformed: ')}"
    if byte := _BAD_BYTE.search(message):
        before = body[: int(byte[1])]
        key = _LAST_KEY.search(before[-300:])
        if key and (field := key[1].decode()) in Offer.__struct_fields__:
            if item is None and body.lstrip()[:1] == b"[":
                item = _count_items(before[: len(before) - len(key[0])] + b'"":0}]')
            rule = f"; {field} must be {_RULES[field]}" if field in _RULES else f", in {field}"
            return Refusal(Cause.MALFORMED, message + rule, field, item)
    return Refusal(Cause.MALFORMED, message, None, item)


def _count_items(mended: bytes) -> int | None:
    try:
        return len(_ITEMS.decode(mended)) - 1
    except DecodeError:
        return None
