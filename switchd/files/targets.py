"""Files to write. One that exists is never replaced unasked."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from switchd.core.errors import InputError


def check_target(path: Path, *, overwrite: bool) -> None:
    """Refuse a path that cannot be written, before long work is spent on its content."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}: it is a folder, or its folder does not exist")
    if path.is_file() and not overwrite:
        raise InputError(f"{path} exists; give another name, or --overwrite")


def create_file(path: Path, *, overwrite: bool, buffering: int = -1) -> BinaryIO:
    """Open a file that grows as a run goes on, and is of use even if it is cut short."""
    check_target(path, overwrite=overwrite)
    try:
        # What exists and is not a file is a device or a pipe, and holds nothing to lose.
        return path.open("wb" if overwrite or path.exists() else "xb", buffering)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def replace_file(path: Path, *, overwrite: bool) -> Iterator[BinaryIO]:
    """Write a file whole or not at all. A device or a pipe is written directly."""
    check_target(path, overwrite=overwrite)
    try:
        is_stream = path.absolute().is_relative_to("/dev/fd") or path == Path("/dev/stdout")
        if is_stream or (path.exists() and not path.is_file()):
            with path.open("wb") as file:
                yield file
        else:
            with _draft_of(Path(os.path.realpath(path))) as file:
                yield file
                check_target(path, overwrite=overwrite)  # It may have appeared meanwhile.
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


@contextmanager
def _draft_of(target: Path) -> Iterator[BinaryIO]:
    """Open a file beside `target`, which takes its place if the block ends well."""
    draft = target.with_name(f".switchd-{os.urandom(8).hex()}.part")
    try:
        old = _writable_status(target)
        draft.touch(0o600 if old else 0o666, exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None
    try:
        # A wrapper for text closes the inner file, and the outer is still needed after that.
        with draft.open("wb") as outer:
            with open(outer.fileno(), "wb", closefd=False) as inner:
                yield inner
            os.fsync(outer)
        if old:
            _copy_access(old, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, path: Path) -> None:
    """Copy the owner and mode, as far as this user and the file system allow."""
    if hasattr(os, "chown"):
        for owner, group in (-1, old.st_gid), (old.st_uid, -1):
            with suppress(OSError):
                os.chown(path, owner, group)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def _writable_status(path: Path) -> os.stat_result | None:
    """Return a file's status, or None if it is missing. Raise OSError if it is read-only."""
    try:
        os.close(os.open(path, os.O_WRONLY))  # A rename would replace even a read-only file.
    except FileNotFoundError:
        return None
    return path.stat()
