"""The settings of `serve`. A flag beats the environment, which beats the config file."""

import json
import os
import re
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)

from switchd.core.errors import InputError, unknown
from switchd.core.packet import (
    DEFAULT_FLOW,
    MAX_DEADLINE,
    MAX_DEADLINE_MS,
    MAX_LABEL_LENGTH,
    MAX_WEIGHT,
)
from switchd.core.port import Overflow
from switchd.daemon import limits
from switchd.daemon.mqtt.address import BrokerAddress
from switchd.daemon.mqtt.topics import check_filter, check_name
from switchd.daemon.token import load_token
from switchd.files.config import Number, Whole, explain, read_toml
from switchd.schedulers.registry import DEFAULT_SCHEDULER

ENV_PREFIX = "SWITCHD_"

# A comma parts two items, unless what follows is one more option of the scheduler before it.
_LIST_SEPARATOR = re.compile(r"[\s;]+|,(?![\w-]+=)")


def _as_list(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith("["):
        return json.loads(value)
    return [item for item in _LIST_SEPARATOR.split(value) if item]


Listed = BeforeValidator(_as_list)
TopicFilter = Annotated[str, AfterValidator(check_filter)]


class Rule(BaseModel):
    """The weight and deadline for messages of a device that knows nothing of them."""

    model_config = ConfigDict(extra="forbid")

    topic: TopicFilter
    weight: Number = Field(gt=0, le=MAX_WEIGHT)
    deadline: Whole | None = Field(None, ge=0, le=MAX_DEADLINE)
    deadline_ms: Number | None = Field(None, ge=0, le=MAX_DEADLINE_MS)
    flow: str = Field(DEFAULT_FLOW, min_length=1, max_length=MAX_LABEL_LENGTH)

    @model_validator(mode="after")
    def _one_deadline(self) -> Self:
        if (self.deadline is None) == (self.deadline_ms is None):
            raise ValueError("give exactly one of deadline (slots) and deadline_ms")
        return self


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid")

    host: str = Field(default="127.0.0.1", min_length=1)
    port: Whole = Field(default=8080, ge=0, le=65535)
    name: Annotated[str, AfterValidator(check_name)] = "port0"
    scheduler: str = DEFAULT_SCHEDULER
    seed: Whole = Field(default_factory=lambda: secrets.randbits(31), ge=0, lt=2**64)
    rate: Number = Field(default=1000, ge=limits.MIN_RATE, le=limits.MAX_RATE)
    clock: Literal["realtime", "manual"] = "realtime"
    capacity: Whole = Field(default=100_000, ge=1, le=10**9)
    overflow: Overflow = "drop-lightest"
    buffer_bytes: Whole = Field(default=256 * limits.MIB, ge=0)
    max_flows: Whole = Field(default=32, ge=1, le=10_000)
    grace: Number = Field(default=2, ge=0, le=3600)
    shadow: Annotated[list[str], Listed] = Field(default=[], max_length=limits.MAX_SHADOWS)
    optimum: bool = True
    demo: bool = False
    link: Path | None = None
    record: Path | None = None
    overwrite: bool = False
    token: SecretStr | None = None
    token_file: Path | None = None
    allowed_host: Annotated[list[str], Listed] = []
    mqtt: SecretStr = SecretStr("embedded")
    mqtt_port: Whole = Field(default=1883, ge=0, le=65535)
    mqtt_qos: Whole = Field(default=1, ge=0, le=1)
    mqtt_keepalive: Whole = Field(default=5, ge=1, le=3600)
    mqtt_input: Annotated[list[TopicFilter], Listed] = []
    mqtt_drop_notices: bool = False
    mqtt_password_file: Path | None = None
    mqtt_ca_file: Path | None = None
    mqtt_cert_file: Path | None = None
    mqtt_key_file: Path | None = None
    mqtt_rules: Annotated[list[Rule], Listed] = []

    @field_validator("mqtt")
    @classmethod
    def _known_mqtt(cls, value: SecretStr) -> SecretStr:
        if value.get_secret_value() not in ("embedded", "off"):
            BrokerAddress.parse(value.get_secret_value(), others="embedded, off, ")
        return value

    @model_validator(mode="after")
    def _load_token(self) -> Self:
        given = None if self.token is None else self.token.get_secret_value()
        token = load_token(given, self.token_file)
        self.token = None if token is None else SecretStr(token)
        return self


def load_settings(flags: dict[str, Any], warn: Callable[[str], None]) -> Settings:
    """`flags` holds only what the command line gave."""
    environment = _from_environment(warn)
    config = (environment | flags).get("config")
    values: dict[str, Any] = {}
    sources: dict[str, str] = {}
    layers: list[tuple[dict[str, Any], Callable[[str], str]]] = [
        (_from_file(Path(config)) if config else {}, lambda key: f"{config}: {key}"),
        (environment, lambda key: ENV_PREFIX + key.upper()),
        (flags, lambda key: "--" + key.replace("_", "-")),
    ]
    for layer, name_of in layers:
        if layer.keys() & {"token", "token_file"}:  # Two ways to give one setting.
            values.pop("token", None)
            values.pop("token_file", None)
        values |= {key: value for key, value in layer.items() if key != "config"}
        sources |= {key: name_of(key) for key in layer}
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        place, message = explain(error, Settings)
        key = re.split(r"[.\[]", place)[0]
        place = sources.get(key, key) + place.removeprefix(key)
        raise InputError(f"{place}: {message}" if place else message) from None


def _from_file(path: Path) -> dict[str, Any]:
    table = read_toml(path)
    for key, value in table.items():
        if (field := Settings.model_fields.get(key)) is None:
            raise InputError(f"{path}: {unknown('key', key, Settings.model_fields)}")
        if field.annotation == Path | None and isinstance(value, str):
            table[key] = path.parent / Path(value).expanduser()
    return table


def _from_environment(warn: Callable[[str], None]) -> dict[str, Any]:
    known = [*Settings.model_fields, "config"]
    values = {}
    for name, value in os.environ.items():
        if name.startswith(ENV_PREFIX) and value:  # Compose passes what is unset as empty.
            key = name.removeprefix(ENV_PREFIX).lower()
            if key in known:
                values[key] = value
            else:
                warn(f"{name} is ignored: {unknown('setting', key, known)}")
    return values
