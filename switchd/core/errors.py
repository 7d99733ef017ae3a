"""The two kinds of failure that are a user's to mend, and the wording that they share."""

from collections.abc import Iterable


class InputError(ValueError):
    """Bad input or usage. The message names the cause."""


class SchedulerError(RuntimeError):
    """A scheduler raised, or answered with something that is not a pending packet."""


def quote(value: object, limit: int = 60) -> str:
    """Quote a user's text for a message, shortened and with control characters escaped."""
    text = repr(value[: limit + 1] if isinstance(value, str | bytes) else value)
    return text if len(text) <= limit + 2 else text[: limit + 1] + "…"


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Return the message for a name that is not known, with the nearest one that is."""
    from difflib import get_close_matches

    names = list(known)
    message = f"unknown {kind} {quote(name)}"
    if nearest := get_close_matches(name[:100].lower(), names, n=1, cutoff=0.5):
        return f"{message}; did you mean {nearest[0]!r}?"
    return f"{message}; known: {', '.join(names) or 'none'}"
