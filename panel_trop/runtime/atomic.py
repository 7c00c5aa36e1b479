"""Replaces a file all at once, or not at all. Every file of the package is written here."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path


def target(name: str | os.PathLike[str]) -> Path:
    """Return the file to replace. Refuse what a plain write would, as a rename would not."""
    path = Path(name).expanduser().resolve()  # a link stays one, and its target is replaced
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "There is no such folder", str(path.parent))
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder. Name a file in it", str(path))
    if path.exists() and not path.is_file():
        raise OSError(errno.EINVAL, "This is not an ordinary file", str(path))
    if not all(os.access(place, os.W_OK) for place in (path, path.parent) if place.exists()):
        raise PermissionError(errno.EACCES, "The file or its folder is read-only", str(path))
    return path


def replace_file(path: Path, content: bytes) -> None:
    """Write beside `path`, and then rename. An old file's permissions carry over."""
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            with suppress(OSError):  # there is no old file, or the file system has no permissions
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
