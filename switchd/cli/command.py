"""Additions to typer's commands: help in groups, and an error for an option given twice."""

from collections import defaultdict
from typing import Any

import typer
from typer.core import TyperCommand, TyperOption

from switchd.core.errors import InputError, quote


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        self._refuse_two_values(args)
        return super().parse_args(ctx, args)

    def _refuse_two_values(self, args: list[str]) -> None:
        """Refuse two values for one option, of which the parser would silently keep the last."""
        options = {
            name: option
            for option in self.params
            if isinstance(option, TyperOption) and not option.is_flag
            for name in option.opts
        }
        seen: dict[str | None, str] = {}
        words = iter(args)
        for word in words:
            if word == "--":
                return
            if word.startswith("--"):
                name, has_value, value = word.partition("=")
            else:
                name, has_value, value = word[:2], word[2:], word[2:]
            if (option := options.get(name)) is None:
                continue
            value = value if has_value else next(words, "")
            if not option.multiple and seen.setdefault(option.name, value) != value:
                # The values are left out, since one may be a secret.
                raise InputError(f"{quote(name)} takes one value, and is given twice; keep one")

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """List the options under headings, which their `rich_help_panel` gives."""
        groups = defaultdict(list)
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = "Options" if isinstance(parameter, TyperOption) else "Arguments"
                groups[getattr(parameter, "rich_help_panel", None) or usual].append(record)
        for heading, records in groups.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def named_options(context: typer.Context) -> set[str]:
    """Return the parameters that the command line gave, even if with their default value."""
    sources = {key: context.get_parameter_source(key) for key in context.params}
    return {key for key, source in sources.items() if getattr(source, "name", "") == "COMMANDLINE"}
