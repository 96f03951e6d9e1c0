"""Where a library that is built on first use is kept. Loading one runs it, so it must be ours."""

import contextlib
import hashlib
import logging
import os
import stat
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from platform import libc_ver

import jaxlib.version

from jcs._src.kernels.build import compiler


@contextlib.contextmanager
def place(platform: str) -> Iterator[Path]:
    """Where a library is or belongs: in the user's cache, if that can be written and trusted."""
    import platformdirs

    sources, flags = compiler.source_digest(platform), compiler.command(platform)[1:]
    facts = sources, flags, jaxlib.version.__version__, sysconfig.get_platform(), libc_ver()
    key = hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
    path = platformdirs.user_cache_path("jcs").resolve() / f"libjcs_{platform}_{key}.so"
    with contextlib.suppress(OSError):
        path.parent.mkdir(0o755, parents=True, exist_ok=True)
    # Whoever may write a folder on the way could swap the file between the check and the loading.
    if shared := next((f for f in path.parents if os.path.exists(f) and not is_ours(f)), None):
        logging.getLogger("jcs").warning(
            f"jcs keeps no library under {shared}, which another user owns or may write. "
            "Take that right away with chmod go-w, or set XDG_CACHE_HOME to a folder of your own."
        )
    elif (is_ours(path) and os.access(path, os.R_OK)) or os.access(path.parent, os.W_OK | os.X_OK):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / path.name


def is_ours(path: Path) -> bool:
    """Whether it exists, and none but this user and root can change it or what we keep in it."""
    if not os.path.lexists(path):
        return False
    if sys.platform == "win32":  # where the cache lies in the user's profile
        return True
    found = path.lstat()
    if found.st_uid not in (0, os.geteuid()) or stat.S_ISLNK(found.st_mode):
        return False
    if stat.S_ISDIR(found.st_mode) and found.st_mode & stat.S_ISVTX:
        return True
    is_group_shared = found.st_mode & stat.S_IWGRP and not _is_own_group(found.st_gid)
    return not (found.st_mode & stat.S_IWOTH or is_group_shared)


def _is_own_group(gid: int) -> bool:
    """Many systems give each user a group of one, and a umask that lets it write."""
    import grp
    import pwd

    with contextlib.suppress(KeyError):
        group, user = grp.getgrgid(gid), pwd.getpwuid(os.geteuid())
        return group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}
    return False
