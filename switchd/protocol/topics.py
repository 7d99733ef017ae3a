"""The port's topics, and how topic filters overlap."""

import re
from collections.abc import Iterable
from itertools import zip_longest

from switchd.core.errors import InputError
from switchd.protocol.limits import MAX_TOPIC_LENGTH

ROOT = "switchd/"
MAX_PREFIX_LENGTH = 256


class Topics:
    def __init__(self, name: str) -> None:
        self.prefix = prefix = f"{ROOT}{name}/"
        self.input = prefix + "in"
        self.output = prefix + "out"
        self.dropped = prefix + "dropped"
        self.errors = prefix + "errors"
        self.status = prefix + "status"
        self.clock = prefix + "clock"


def check_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise InputError("a port's name is 1 to 64 letters, digits, '_', '.' or '-'")
    return name


def check_filter(filter: str) -> str:
    *levels, last = filter.split("/")
    if last != "#":
        levels.append(last)
    if any(level != "+" and ("+" in level or "#" in level) for level in levels):
        raise InputError("in a topic filter, + is a whole level and # the whole last level")
    if not 0 < len(filter) <= MAX_TOPIC_LENGTH or not filter.isprintable():
        raise InputError(f"a topic filter is 1 to {MAX_TOPIC_LENGTH} printable characters")
    if filter.startswith("$share/"):
        raise InputError("shared subscriptions are not supported: a port is one buffer")
    return filter


def check_prefix(prefix: str) -> str:
    if len(prefix) > MAX_PREFIX_LENGTH or not prefix.isprintable() or {"+", "#"} & {*prefix}:
        raise InputError(
            f"a prefix is up to {MAX_PREFIX_LENGTH} printable characters, without + or #"
        )
    return prefix


def without_overlap(filters: Iterable[str]) -> list[str]:
    """Return filters that match all that these do, and no topic twice.

    A broker may send a message once for each subscription that matches, and MQTT 3.1.1 gives no
    way to tell the copies apart. So filters that overlap are widened into one.
    """
    result: list[str] = []
    waiting = list(filters)
    while waiting:
        new = waiting.pop()
        for old in result:
            if (both := _union_if_overlapping(old, new)) is not None:
                result.remove(old)
                waiting.append(both)
                break
        else:
            result.append(new)
    return sorted(result)


def _union_if_overlapping(first: str, second: str) -> str | None:
    if first.startswith("$") != second.startswith("$"):
        return None  # A wildcard never matches a leading $.
    short, long = sorted((first.split("/"), second.split("/")), key=len)
    union: list[str] = []
    for a, b in zip(short, long, strict=False):
        if "#" in (a, b):
            return "/".join([*union, "#"])
        if a != b and "+" not in (a, b):
            return None
        union.append(a if a == b else "+")
    rest = long[len(short) :]
    return "/".join(union + rest) if rest in ([], ["#"]) else None


def intersection(first: str, second: str) -> str | None:
    """Return the filter for the topics that both of these match, if there are any."""
    if first.startswith("$") != second.startswith("$"):
        return None
    ours, theirs = first.split("/"), second.split("/")
    both: list[str] = []
    for index, (a, b) in enumerate(zip_longest(ours, theirs)):
        if "#" in (a, b):
            return "/".join(both + (theirs if a == "#" else ours)[index:])
        if None in (a, b) or (a != b and "+" not in (a, b)):
            return None
        both.append(b if a == "+" else a)
    return "/".join(both)


def covers(wide: str, narrow: str) -> bool:
    """Say whether a filter matches a topic, or every topic of another filter."""
    return intersection(wide, narrow) == narrow
