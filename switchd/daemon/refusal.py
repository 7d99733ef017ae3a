"""The one shape of error, for HTTP responses and the MQTT errors topic alike."""

from switchd.core.errors import InputError


class Refusal(InputError):
    """A request that changed nothing. `item` is the position in a batch, counted from 0."""

    def __init__(
        self, status: int, message: str, field: str | None = None, item: int | None = None
    ) -> None:
        super().__init__(message if item is None else f"item {item}: {message}")
        self.status = status
        self.field = field
        self.item = item

    def as_dict(self) -> dict[str, str | int | None]:
        return {"error": str(self), "field": self.field, "item": self.item}
