"""JSON Lines, a JSON array of objects, and the JSON that tshark and Wireshark write."""

import json
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, islice
from typing import Any

from switchd.core.errors import InputError, quote
from switchd.traffic.source import lines_of
from switchd.traffic.tables.header import PACKETS, Naming
from switchd.traffic.tables.names import FOR_CLASSES, LABELS, MAIN, meaning, role_of
from switchd.traffic.tables.rows import Table, in_batches, layout_at

MAX_OBJECT_LENGTH = 2**24
MAX_OBJECT_PARTS = 1_000_000

_LOOKED_AHEAD = 1000  # Objects whose keys make the header.
_BETWEEN = re.compile(r"[\s,]*")
# Fields that an export may have only late in the file.
_EXPORTED = [name for names in FOR_CLASSES.values() for name in names.split() if "." in name]


class _Pairs(list[tuple[str, Any]]):
    """A JSON object, with any key that it repeats."""


class _Number(str):
    """A JSON number as it was written, so that no digit is lost."""

    __slots__ = ()


Objects = Iterator[tuple[int, _Pairs]]  # Each with its line.

_JSON = json.JSONDecoder(
    parse_float=_Number, parse_int=_Number, parse_constant=str, object_pairs_hook=_Pairs
)
# Quicker, for a line with no payload: only there must a number be told from text.
_QUICK_JSON = json.JSONDecoder(
    parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_Pairs
)


def json_parts(text: str) -> int:
    """Count the commas and opening brackets. Once parsed, each may take 100 bytes or more."""
    return sum(map(text.count, ",[{"))


class _Counted:
    """Passes blocks on, and counts their parts as far as the limit for one object."""

    def __init__(self, blocks: Iterator[str]) -> None:
        self._blocks, self.parts = blocks, 0

    def __iter__(self) -> Iterator[str]:
        for block in self._blocks:
            if self.parts <= MAX_OBJECT_PARTS:
                self.parts += json_parts(block)
            yield block


def json_table(blocks: Iterator[str], line: int, naming: Naming) -> Table:
    if naming.in_order:
        raise InputError("JSON has names of its own; map them, as in --columns time=Stamp,size=Len")
    start = next(blocks)
    opening = start.lstrip().partition("\n")[0].strip()
    blocks = iter(counted := _Counted(chain([start], blocks)))
    is_lines = opening[0] == "{" and opening != "{"
    objects = _each_line(lines_of(blocks), line) if is_lines else _each_value(blocks, line)
    if (first := next(objects, None)) is None:
        raise InputError("the JSON array is empty")
    objects, header = chain([first], objects), [key for key, _ in first[1]]
    if not set(MAIN) <= set(map(role_of, header)):
        if {"_source", "layers"} & set(header) or header == ["index"]:
            objects, header = _exported(objects), _EXPORTED
        ahead = []
        for each in islice(objects, _LOOKED_AHEAD):
            ahead.append(each)
            if counted.parts > MAX_OBJECT_PARTS:
                break
        objects = chain(ahead, objects)
        header = _with_later_keys(header, ahead, naming)
    roles = {column.role for column in map(naming.meaning_of, header) if column}
    _refuse_other_shapes(first[1], has_arrival="arrival" in roles)
    if naming.words is PACKETS:
        optional = ("id", "size", "payload", "properties" if "tst" in header else "flow")
        header = header + [role for role in optional if role not in roles]
    layout = layout_at(first[0], header, naming)
    used = {column.index for columns in layout.every.values() for column in columns}
    by_meaning = {naming.meaning_of(header[index]): index for index in sorted(used, reverse=True)}

    @lru_cache(1024)
    def place_of(key: str) -> tuple[int | None, str]:
        if not (column := naming.meaning_of(key)):
            return None, ""
        is_strict = column.role in (*MAIN, *LABELS)
        if not is_strict and key in header:
            return header.index(key), column.role
        place = by_meaning.get(column)
        if place is None:  # Such as `time_s` for `time`.
            place = by_meaning.get(column._replace(names_unit=not column.names_unit))
        if place is None and column.role == "deadline" and not column.rank and key not in header:
            raise InputError(f"it has {quote(key)}, and the first line gives deadlines another way")
        return place, "" if is_strict else column.role

    def rows() -> Iterator[tuple[int, list[str]]]:
        for number, pairs in objects:
            row = [""] * len(header)
            try:
                for key, value in pairs:
                    index, optional_role = place_of(key)
                    if index is None or value is None:
                        continue
                    if optional_role:
                        row[index] = value if isinstance(value, str) else _compact(value)
                    elif row[index] or not isinstance(value, str):
                        raise InputError(f"{quote(key)} must be one number or text")
                    else:
                        row[index] = value
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
            yield number, row

    return Table(layout, first[0], ",", in_batches(rows()))


def _refuse_other_shapes(first: _Pairs, *, has_arrival: bool) -> None:
    """Refuse JSON that holds a table, but not as one object for each packet."""
    for key, value in first:
        if not has_arrival and type(value) is list and value and isinstance(value[0], _Pairs):
            path = key if re.fullmatch("[A-Za-z_]{1,40}", key) else "KEY"
            raise InputError(
                f"the rows seem to be under the key {quote(key)}; take them out with: "
                f"jq .{path} FILE"
            )
    if len(first) > 1 and all(isinstance(value, list) for _, value in first):
        raise InputError(
            "the JSON must have one object for each packet, as pandas writes with "
            'to_json(orient="records", date_format="iso")'
        )


def _with_later_keys(
    header: list[str], objects: list[tuple[int, _Pairs]], naming: Naming
) -> list[str]:
    names = dict.fromkeys(header)
    meanings = set(map(naming.meaning_of, header))
    for key in dict.fromkeys(key for _, pairs in objects for key, _ in pairs):
        column = naming.meaning_of(key)
        if column and (column not in meanings or column.role in FOR_CLASSES):
            names[key] = None
            meanings.add(column)
    return list(names)


def _compact(value: Any, depth: int = 0) -> str:
    """Return a value as compact JSON, on which a payload's size is measured."""
    if isinstance(value, _Number):
        return value
    if not isinstance(value, list):
        return json.dumps(value, ensure_ascii=False)
    if depth > 100:
        return ""
    if isinstance(value, _Pairs):
        return "{" + ",".join(f"{_compact(k)}:{_compact(v, depth + 1)}" for k, v in value) + "}"
    return "[" + ",".join(_compact(item, depth + 1) for item in value) + "]"


def _exported(objects: Objects) -> Objects:
    """Flatten tshark's packets to the fields that we know, from any of their layers."""
    for number, pairs in objects:
        layers = dict(source if isinstance(source := dict(pairs).get("_source"), _Pairs) else pairs)
        if "layers" not in layers:
            continue  # `-T ek` puts a line for Elasticsearch before each packet.
        fields: dict[str, list[str]] = {}
        waiting = [("", layers["layers"])]
        while waiting:
            key, value = waiting.pop()
            if isinstance(value, _Pairs):
                waiting += reversed(value)
            elif isinstance(value, list):
                waiting += ((key, item) for item in reversed(value))
            elif isinstance(value, str) and (name := _field_name(key[:100])):
                fields.setdefault(name, []).append(value)
        yield number, _Pairs((name, ",".join(values)) for name, values in fields.items())


@lru_cache(4096)
def _field_name(key: str) -> str | None:
    """Return the field that a key stands for. `-T ek` writes ip.src as ip_src or ip_ip_src."""
    dotted = re.sub(r"^([a-z0-9]+)_\1_", r"\1_", key)
    spelt = next((name for name in _EXPORTED if name.replace(".", "_") == dotted.lower()), None)
    name = spelt or re.sub("^(frame|vlan|ip)_", r"\1.", dotted)
    return name if "." in name and meaning(name) else None


def _each_line(lines: Iterator[str], first_line: int) -> Objects:
    for number, line in enumerate(lines, first_line):
        if text := line.strip():
            try:
                pairs = (_JSON if "payload" in text.lower() else _QUICK_JSON).decode(text)
            except (ValueError, RecursionError) as error:
                pairs = getattr(error, "msg", "nested too deep")
            if not isinstance(pairs, _Pairs):
                detail = f" ({pairs})" if isinstance(pairs, str) and text[0] == "{" else ""
                raise InputError(
                    f"line {number} is not one JSON object{detail}, as JSON Lines needs"
                )
            yield number, pairs


def _each_value(blocks: Iterator[str], line: int) -> Objects:
    """Yield the objects in arrays or one after another, however they are laid out in lines."""
    text, at, is_open = "", 0, False

    def read_on() -> bool:
        """Read until the held text has doubled, so that a long object is seldom reparsed."""
        nonlocal text, at
        held = text[at:]
        text, at = held, 0
        for block in blocks:
            text += block
            if len(text) > 2 * len(held):
                break
        return len(text) > len(held)

    while True:
        gap = _BETWEEN.match(text, at)
        end = gap.end() if gap else at
        line, at = line + text.count("\n", at, end), end
        if at == len(text):
            if read_on():
                continue
            if is_open:
                raise InputError(f"line {line}: the JSON array is cut off")
            return
        if text[at] == "[]"[is_open]:
            at, is_open = at + 1, not is_open
            continue
        if text[at] != "{":
            raise InputError(f"line {line}: expected a JSON object, with a key for each column")
        try:
            pairs, end = _JSON.raw_decode(text, at)
        except RecursionError:
            raise InputError(f"line {line}: the JSON is nested too deep") from None
        except json.JSONDecodeError as error:
            where = line + text.count("\n", at, error.pos)
            is_small = len(text) - at <= MAX_OBJECT_LENGTH
            if is_small and json_parts(text[at:]) <= MAX_OBJECT_PARTS and read_on():
                continue
            raise InputError(
                f"line {where}: the JSON is damaged, or an object has over "
                f"{MAX_OBJECT_LENGTH:,} characters or {MAX_OBJECT_PARTS:,} values ({error.msg})"
            ) from None
        yield line, pairs
        line, at = line + text.count("\n", at, end), end
