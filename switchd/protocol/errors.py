"""The one shape of error, whichever way a request came in."""

from enum import Enum, auto

from switchd.core.errors import InputError


class Cause(Enum):
    """The kind of refusal. Each transport says it in its own terms, as HTTP does with a status."""

    MALFORMED = auto()
    INVALID = auto()
    CONFLICT = auto()
    NOT_FOUND = auto()
    NO_TOKEN = auto()
    FORBIDDEN = auto()
    TOO_LARGE = auto()
    TOO_MANY = auto()
    TOO_SLOW = auto()
    UNAVAILABLE = auto()


class Refusal(InputError):
    """The error for a request that changed nothing. `item` is its place in a batch, from 0."""

    def __init__(
        self, cause: Cause, message: str, field: str | None = None, item: int | None = None
    ) -> None:
        super().__init__(message if item is None else f"item {item}: {message}")
        self.cause = cause
        self.field = field
        self.item = item

    def as_dict(self) -> dict[str, str | int | None]:
        return {"error": str(self), "field": self.field, "item": self.item}
