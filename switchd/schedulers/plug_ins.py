"""Running a plug-in file, and the files beside it that it imports: its *neighbours*.

Each load reads the sources afresh and keeps the modules to itself. So an edit is never hidden by an
old module or old bytecode, and two plug-ins may each have a `helper.py`. That is done by giving
these modules their own `__import__`; `sys.path` is left alone.
"""

import ast
import builtins
import sys
from collections.abc import Iterator, Mapping, Sequence
from hashlib import sha256
from importlib.machinery import PathFinder
from pathlib import Path
from traceback import walk_tb
from types import ModuleType
from typing import Any

from switchd.core.errors import InputError

_PREFIX = "switchd_plugin:"


def load(path: Path) -> ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        return _Importer(path.resolve().parent).run(path, source)
    except (Exception, SystemExit) as error:
        detail = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(
            f"cannot load {path}: {type(error).__name__}: {detail}{place_of(error)}"
        ) from error


def place_of(error: BaseException) -> str:
    """Name the last line of a plug-in that the error passed, if any, to end a message with."""
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).startswith(_PREFIX)
    ]
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        places.append((error.filename, error.lineno))
    return " ({}, line {})".format(*places[-1]) if places else ""


def digests(path: Path) -> list[str]:
    """Return the SHA-256 of the file, then of each neighbour that an import could reach."""
    files = [path.resolve()]
    found = []
    for file in files:  # The list grows as it is read.
        source = file.read_bytes()
        found.append(sha256(source).hexdigest())
        for name, level, members in _imports(source):
            if (start := _start(name, level, file, files[0].parent)) is None:
                continue
            parts = name.split(".") if name else []
            reached = [start / "__init__.py"] if level and start != files[0].parent else []
            for member in ("", *members):
                reached += _along(start, [*parts, member] if member else parts)
            files += [f for f in dict.fromkeys(reached) if f.is_file() and f not in files]
    return found


def _imports(source: bytes) -> Iterator[tuple[str, int, list[str]]]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # It is reported if the file is ever run.
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, 0, []) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module or "", node.level, [alias.name for alias in node.names]


def _start(name: str, level: int, importer: Path, home: Path) -> Path | None:
    """Return the folder in which an import begins, or None if it is not of a neighbour."""
    if level:
        folders = importer.parents
        inside = level <= len(folders) and folders[level - 1].is_relative_to(home)
        return folders[level - 1] if inside else None
    first = name.partition(".")[0]
    if first in sys.stdlib_module_names or first == "switchd":
        return None
    if (found := _find(home, first)) is None:
        return None
    # As in Python, a folder with no __init__.py does not hide an installed package.
    installed = PathFinder.find_spec(first) if found.is_dir() else None
    return None if installed and installed.origin else home


def _find(folder: Path, name: str) -> Path | None:
    """Return the source of a module or package, or a plain folder."""
    for file in (folder / name / "__init__.py", folder / f"{name}.py"):
        if file.is_file():
            return file
    return folder / name if (folder / name).is_dir() else None


def _along(folder: Path, parts: Sequence[str]) -> Iterator[Path]:
    """Yield the file or folder for each part of a dotted name, as far as they exist."""
    for part in parts:
        if (found := _find(folder, part)) is None:
            return
        yield found
        folder /= part


class _Importer:
    def __init__(self, home: Path) -> None:
        self._home = home
        self._modules: dict[Path, ModuleType] = {}
        self._builtins = vars(builtins) | {"__import__": self._import}

    def run(self, path: Path, source: bytes) -> ModuleType:
        key = path.resolve()
        module = self._modules[key] = ModuleType(f"{_PREFIX}{key}")
        vars(module).update(__file__=str(path), __builtins__=self._builtins, __source__=key)
        sys.modules[module.__name__] = module  # Dataclasses and type hints look their module up.
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del self._modules[key]
            raise
        return module

    def _module(self, path: Path) -> ModuleType:
        if (module := self._modules.get(path.resolve())) is not None:
            return module
        return self.run(path, path.read_bytes() if path.is_file() else b"")

    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        importer = (globals or {}).get("__source__", self._home)
        if (folder := _start(name, level, importer, self._home)) is None:
            return builtins.__import__(name, globals, locals, fromlist, level)
        package = folder / "__init__.py"
        modules = [self._module(package if folder != self._home and package.is_file() else folder)]
        for part in name.split(".") if name else []:
            if (found := _find(folder, part)) is None:
                raise ModuleNotFoundError(f"No module named {name!r}", name=name)
            modules.append(self._child(modules[-1], part, found))
            folder /= part
        for member in fromlist or ():
            if not hasattr(modules[-1], member) and (found := _find(folder, member)):
                self._child(modules[-1], member, found)
        return modules[-1] if fromlist else modules[1]

    def _child(self, parent: ModuleType, name: str, path: Path) -> ModuleType:
        module = self._module(path)
        vars(parent).setdefault(name, module)
        return module
