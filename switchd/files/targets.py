"""Files to write. One that exists is never replaced unasked."""

from pathlib import Path
from typing import BinaryIO

from switchd.core.errors import InputError


def check_target(path: Path, *, overwrite: bool) -> None:
    """For a file that is written only after long work."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}: it is a folder, or its folder does not exist")
    if path.is_file() and not overwrite:
        raise InputError(f"{path} exists; give another name, or --overwrite")


def create_file(path: Path, *, overwrite: bool, buffering: int = -1) -> BinaryIO:
    check_target(path, overwrite=overwrite)
    try:
        # What exists and is not a file is a device or a pipe, and holds nothing to lose.
        return path.open("wb" if overwrite or path.exists() else "xb", buffering)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
