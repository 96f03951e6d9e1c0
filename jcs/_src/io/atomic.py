"""Replacing a file so that a crash leaves either the old content or the new."""

import contextlib
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jcs._src.io.errors import StrPath

DRAFTS: set[Path] = set()  # being written, for whoever ends the process without unwinding it

_ANY_WRITE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def require_writable(path: StrPath) -> Path:
    """The file that a write to `path` would replace."""
    target = Path(os.path.realpath(path))  # a link keeps pointing at the file
    if target.exists() and not target.is_file():
        raise OSError(f"{os.fspath(path)} exists and is not a regular file. Pass a file's name.")
    # Renaming ignores the file's own mode, and so does `access` for the superuser.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & _ANY_WRITE):
        raise PermissionError(
            f"{os.fspath(path)} is read-only. Choose another name, or make it writable."
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {os.fspath(path)} does not exist. Create it.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder of {os.fspath(path)} cannot be written. Choose another.")
    return target


@contextlib.contextmanager
def atomic_write(path: StrPath) -> Iterator[BinaryIO]:
    """Yields a hidden file beside `path`, which takes its place once it is whole and on disk."""
    target = require_writable(path)
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(8)}.part")
    DRAFTS.add(draft)
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
        DRAFTS.discard(draft)
    with contextlib.suppress(OSError):  # not every file system can sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
