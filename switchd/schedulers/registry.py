"""From `NAME:key=value,key=value` or `path/to/file.py:Class` to a scheduler.

Loading a file runs it, so text from the network or from a data file is given `allow_files=False`.
That holds for a scheduler nested in another's options too.
"""

import re
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TypeVar

from switchd.core.errors import InputError, quote, unknown
from switchd.core.scheduler import Scheduler
from switchd.core.text.options import parse_options
from switchd.schedulers import plug_ins

ENTRY_POINT_GROUP = "switchd.schedulers"
DEFAULT_SCHEDULER = "mix-r"
MAX_SPEC_LENGTH = 1000
MAX_NESTING = 8

T = TypeVar("T")

# Each name's class. It is found in the module of the same name, and imported when first used.
BUILT_IN = {
    "mix-r": "MixR",
    "fifo": "Fifo",
    "edf": "Edf",
    "greedy": "Greedy",
    "wrr": "WeightedRoundRobin",
    "codel": "Codel",
    "fq-codel": "FqCodel",
    "triage": "Triage",
    "outlook": "Outlook",
    "guarded": "Guarded",
    "price": "Price",
    "plan-edf": "PlanEdf",
    "rmix": "RMix",
    "edf-alpha": "EdfAlpha",
    "mix-r-agreeable": "MixRAgreeable",
    "r2b": "R2B",
    "modified-greedy": "ModifiedGreedy",
    "two-uniform": "TwoUniform",
    "switch": "Switch",
    "englert-westermann": "EnglertWestermann",
    "plan-m": "PlanM",
}

_FILE_SPEC = re.compile(
    r"(?P<path>(?:[A-Za-z]:)?[^:]+\.py)(?::(?P<name>\w*))?(?::(?P<options>.*))?"
)


PLUG_IN_FILE = re.compile(r"(?:\b[A-Za-z]:(?=[\\/]))?[^:=(,]+\.py(?=:)")


def plug_in_files(spec: str) -> list[str]:
    """Return the files that creating this scheduler would run."""
    return PLUG_IN_FILE.findall(spec)


def plug_in_digests(spec: str, folder: Path) -> list[str]:
    """Return digests of a scheduler's files, found from this folder, and of their neighbours."""
    files = (folder / Path(file).expanduser() for file in plug_in_files(spec))
    return [digest for file in files for digest in plug_ins.digests(file)]


def scheduler_names() -> list[str]:
    """Return the built-in names, then those of installed packages."""
    from importlib.metadata import entry_points

    return [*BUILT_IN, *sorted(entry_points(group=ENTRY_POINT_GROUP).names - BUILT_IN.keys())]


def scheduler_class(name: str) -> type[Scheduler]:
    if name in BUILT_IN:
        module = import_module(f"switchd.schedulers.{name.replace('-', '_')}")
        return as_scheduler_class(getattr(module, BUILT_IN[name]), name)
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINT_GROUP, name=name):
        try:
            loaded = entry.load()
        except (Exception, SystemExit) as error:
            raise InputError(f"cannot load scheduler {name!r}: {error!r}") from error
        return as_scheduler_class(loaded, name)
    raise InputError(unknown("scheduler", name, scheduler_names()))


def create_scheduler(spec: str = DEFAULT_SCHEDULER, *, allow_files: bool = True) -> Scheduler:
    """Make a fresh scheduler from the text that `--scheduler` takes."""
    return scheduler_factory(spec, allow_files=allow_files)()


def scheduler_factory(spec: str, *, allow_files: bool = True) -> Callable[[], Scheduler]:
    """Return a function that makes fresh schedulers. Their files are run only once."""
    if len(spec) > MAX_SPEC_LENGTH:
        raise InputError(f"a scheduler is written in at most {MAX_SPEC_LENGTH} characters")
    return _factory(spec, allow_files, depth=0)


def _factory(spec: str, allow_files: bool, depth: int) -> Callable[[], Scheduler]:
    if depth > MAX_NESTING:
        raise InputError(f"schedulers nest at most {MAX_NESTING} deep")
    if file := _FILE_SPEC.fullmatch(spec.strip()):
        if not allow_files:
            raise InputError("a scheduler can be loaded from a file only on the command line")
        name, options = file["name"], file["options"] or ""
        if not name:
            raise InputError(f"name the class too: {file['path']}:ClassName")
        cls = _class_in_file(Path(file["path"]).expanduser(), name)
    else:
        name, _, options = spec.strip().partition(":")
        cls = scheduler_class(name)
    nested = partial(_factory, allow_files=allow_files, depth=depth + 1)
    values = _naming_errors(name, lambda: parse_options(cls, options, nested))
    # Of the values that an option can have, only a nested scheduler's factory can be called.
    return lambda: _naming_errors(
        name, lambda: cls(**{key: v() if callable(v) else v for key, v in values.items()})
    )


def _naming_errors(name: str, step: Callable[[], T]) -> T:
    try:
        return step()
    except ValueError as error:
        place = "" if isinstance(error, InputError) else plug_ins.place_of(error)
        raise InputError(f"scheduler {name}: {error}{place}") from error
    except (Exception, SystemExit) as error:
        place = plug_ins.place_of(error)
        raise InputError(f"cannot create scheduler {name}: {error!r}{place}") from error


def _class_in_file(path: Path, name: str) -> type[Scheduler]:
    module = plug_ins.load(path)
    if not hasattr(module, name):
        found = [key for key, value in vars(module).items() if _has_choose(value)]
        raise InputError(f"{path}: {unknown('class', name, found)}")
    return as_scheduler_class(getattr(module, name), name)


def _has_choose(cls: object) -> bool:
    return isinstance(cls, type) and getattr(cls, "choose", None) not in (None, Scheduler.choose)


def as_scheduler_class(cls: type, name: str) -> type[Scheduler]:
    if not _has_choose(cls):
        raise InputError(f"{quote(name)} is not a class with a method choose(self, buffer)")
    if issubclass(cls, Scheduler):
        return cls
    return type(cls.__name__, (cls, Scheduler), {"__doc__": cls.__doc__})
