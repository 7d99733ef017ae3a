"""Files to write. One that exists is never replaced unasked."""

from pathlib import Path
from typing import BinaryIO

from switchd.core.errors import InputError


def create_file(path: Path, *, overwrite: bool, buffering: int = -1) -> BinaryIO:
    # A device or a pipe holds nothing to lose.
    replace = overwrite or (path.exists() and not path.is_file())
    try:
        return path.open("wb" if replace else "xb", buffering)
    except FileExistsError:
        raise InputError(f"{path} exists; give another name, or --overwrite") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
