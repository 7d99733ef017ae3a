"""The daemon's settings as flags, so that each default and help text is written once."""

from collections.abc import Iterator
from inspect import Parameter
from typing import Annotated, Any, get_origin

from switchd.cli.arguments import option

_SHORT_NAMES = {"scheduler": ("--scheduler", "-s")}


def setting(key: str, heading: str | None = None) -> Any:
    """Return the flag for one setting."""
    from switchd.daemon.settings import Settings

    field = Settings.model_fields[key]
    assert isinstance(field.json_schema_extra, dict)
    metavar, names = str(field.json_schema_extra["metavar"]), _SHORT_NAMES.get(key, ())
    return option(metavar or None, field.description or "", *names, rich_help_panel=heading)


def flags() -> Iterator[Parameter]:
    """Yield a parameter for each setting with a flag. Values stay text until they are checked."""
    from pydantic import SecretStr

    from switchd.daemon.settings import Settings
    from switchd.daemon.settings.fields import Group

    for group in Settings.__bases__:
        assert issubclass(group, Group)
        for key, field in group.model_fields.items():
            if field.json_schema_extra is None:
                continue
            kind: Any = bool if field.annotation is bool else str | None
            default = None if field.default_factory else field.default
            if get_origin(field.annotation) is list:
                kind, default = list[str] | None, None
            elif isinstance(default, SecretStr):
                default = default.get_secret_value()
            annotation = Annotated[kind, setting(key, group.heading)]
            yield Parameter(key, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
