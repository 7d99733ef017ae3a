"""The broker, and the rules for devices' messages."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)

from switchd.core.packet import (
    DEFAULT_FLOW,
    MAX_DEADLINE,
    MAX_DEADLINE_MS,
    MAX_LABEL_LENGTH,
    MAX_WEIGHT,
)
from switchd.daemon.settings.fields import Group, Listed, option
from switchd.files.config import Number, Whole
from switchd.protocol.broker import BrokerAddress
from switchd.protocol.topics import check_filter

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


class MqttSettings(Group):
    heading = "MQTT"

    mqtt: SecretStr = option(
        SecretStr("embedded"),
        "BROKER",
        "The broker: embedded, off, or mqtt[s]://[user:password@]host[:port].",
    )
    mqtt_port: Whole = option(
        1883, "N", "The embedded broker's port; 0 picks a free one.", ge=0, le=65535
    )
    mqtt_qos: Whole = option(1, "0|1", "Subscribe and publish with this QoS.", ge=0, le=1)
    mqtt_keepalive: Whole = option(5, "SECONDS", "Expect a sign of life this often.", ge=1, le=3600)
    mqtt_input: Annotated[list[TopicFilter], Listed] = option(
        [], "TOPIC", "Take packets from this topic too. Repeatable."
    )
    mqtt_drop_notices: bool = option(False, "", "Publish a notice for each dropped packet.")
    mqtt_password_file: Path | None = option(
        None, "FILE", "Read the broker's password from this file."
    )
    mqtt_ca_file: Path | None = option(
        None, "FILE", "Trust these authorities, and not the system's."
    )
    mqtt_cert_file: Path | None = option(None, "FILE", "Show the broker this client certificate.")
    mqtt_key_file: Path | None = option(
        None, "FILE", "Read the certificate's key from here, if it is not in the same file."
    )
    mqtt_rules: Annotated[list[Rule], Listed] = Field(default=[])

    @field_validator("mqtt")
    @classmethod
    def _known_mqtt(cls, value: SecretStr) -> SecretStr:
        if value.get_secret_value() not in ("embedded", "off"):
            BrokerAddress.parse(value.get_secret_value(), others="embedded, off, ")
        return value
