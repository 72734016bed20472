"""Who may touch the cache. Its libraries are run, so it is private unless the user shares it."""

import fcntl
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from ..runtime.progress import progress

_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH
_ROOT = 0


def is_shared() -> bool:
    return os.environ.get("GPSQ_CACHE_SHARED") == "1"


def make_folder(path: Path) -> None:
    """Create ``path`` and its missing parents. Folders that exist keep their permissions."""
    for step in (*reversed(path.parents), path):
        if not step.is_dir():
            step.mkdir(mode=0o777 if is_shared() else 0o700, exist_ok=True)


def seal(entry: Path) -> None:
    """Give a finished entry, which was built in a private folder, its lasting permissions."""
    if is_shared():
        entry.chmod(stat.S_IMODE(entry.parent.stat().st_mode))
        return
    for file in entry.iterdir():
        file.chmod(file.stat().st_mode & stat.S_IRWXU)


def is_trusted(entry: Path) -> bool:
    """Whether only this user, or root, can have written ``entry``."""
    return is_shared() or all(
        found.st_uid in (os.geteuid(), _ROOT) and not found.st_mode & _WRITABLE_BY_OTHERS
        for found in map(os.lstat, (entry, *entry.iterdir()))
    )


@contextmanager
def locked(entry: Path, *, wait: bool) -> Iterator[bool]:
    """Hold the entry's lock, and yield False where the file system has no locks.

    The operating system frees the lock when its holder dies. Without ``wait``, a lock that is
    taken raises filelock's Timeout.
    """
    if not _has_locks(entry.parent):
        yield False
        return
    mode = entry.parent.stat().st_mode & 0o666 if is_shared() else 0o600
    lock = FileLock(entry.with_suffix(".lock"), mode=mode)
    with progress("gpsq: waiting for another build of this model", None) as tick:
        while not lock.is_locked:
            try:
                lock.acquire(timeout=0.25 if wait else 0)
            except Timeout:
                if not wait:
                    raise
                tick(1)
    try:
        yield True
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    """Without flock, filelock raises, waits for ever, or takes a lock that outlives a crash."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
