"""TOML files, checked against a pydantic model, with errors in a user's words."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, Field, ValidationError

from switchd.core.errors import InputError, unknown
from switchd.files.decoding import read_small_text

Model = TypeVar("Model", bound=BaseModel)

# tomllib takes a kilobyte for each part of a key, and more with the square of their number.
MAX_KEY_PARTS = 16
MAX_PARTS_OF_LONG_KEYS = 100_000  # Of all keys that have more than two.
MAX_ITEMS = 100_000  # Of all arrays together. pydantic takes a kilobyte for each fault in one.

_PART = re.compile(r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?""")
_TOKEN = re.compile(
    r"#.*"
    r'|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    rf"|(?P<key>(?:{_PART.pattern})(?:[ \t]*+\.[ \t]*+(?:{_PART.pattern}))*+)"
)


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


Whole = Annotated[int, BeforeValidator(_not_boolean)]
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]


def read_toml(path: Path) -> dict[str, Any]:
    """Read TOML, with keys in lower case and with underscores, so that `mqtt-port` works too."""
    text = read_small_text(path)
    _check_dotted_keys(text, path)
    try:
        if _items_in(table := tomllib.loads(text)) > MAX_ITEMS:
            raise InputError(f"{path}: its arrays are over the limit of {MAX_ITEMS:,} items")
        return _with_plain_keys(table, path)  # type: ignore[no-any-return]
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        hint = "; it has a no-break space, which TOML does not take" if "\u00a0" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None


def _items_in(value: Any) -> int:
    if isinstance(value, list):
        return len(value) + sum(map(_items_in, value))
    return sum(map(_items_in, value.values())) if isinstance(value, dict) else 0


def _check_dotted_keys(text: str, path: Path) -> None:
    """Refuse keys with too many parts. A value may look like a key, but only of two parts."""
    total = 0
    for token in _TOKEN.finditer(text):
        if (parts := len(_PART.findall(token["key"] or ""))) > 2:
            total += parts
        if parts > MAX_KEY_PARTS or total > MAX_PARTS_OF_LONG_KEYS:
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(
                f"{path}, line {line}: dotted keys are over the limit of {MAX_KEY_PARTS} parts "
                f"each, or {MAX_PARTS_OF_LONG_KEYS:,} in all"
            )


def read_config(path: Path, model: type[Model]) -> Model:
    try:
        return model.model_validate(read_toml(path))
    except ValidationError as error:
        raise InputError(f"{path}: {': '.join(explain(error, model)).lstrip(': ')}") from None


def explain(error: ValidationError, model: type[BaseModel]) -> tuple[str, str]:
    """Return the first fault's place and cause, without the value, which may be a secret."""
    faults = error.errors(include_url=False, include_context=False, include_input=False)
    # A misspelt key also shows up as a missing one, and is the better clue.
    fault = next((f for f in faults if f["type"] == "extra_forbidden"), faults[0])
    path, message = fault["loc"], fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "int_parsing":
        message = "must be a whole number, with no unit"
    if fault["type"] == "extra_forbidden":
        *parents, key = path
        for parent in parents:
            if field := model.model_fields.get(str(parent)):
                model = _model_in(field.annotation) or model
        path, message = tuple(parents), unknown("key", str(key), model.model_fields)
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)
    return place.removeprefix("."), message[:1].lower() + message[1:]


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _with_plain_keys(value: Any, path: Path) -> Any:
    if isinstance(value, list):
        return [_with_plain_keys(item, path) for item in value]
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        if (plain := key.strip().lower().replace("-", "_")) in table:
            raise InputError(f"{path}: the key {plain!r} is given twice")
        table[plain] = _with_plain_keys(item, path)
    return table
