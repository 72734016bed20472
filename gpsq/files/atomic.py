"""Write a file whole, or not at all, and change nothing about it but its contents."""

import io
import os
import re
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TextIO

from ..runtime.errors import InputError

# The temporary name is cut, to leave room for its suffix within the file system's limit.
NAME_KEPT = 100
_DESCRIPTOR = re.compile(r"(?:/dev|/proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d{1,9})")
_ACCESS_LIST = "system.posix_acl_access"


@contextmanager
def writing(what: object) -> Iterator[None]:
    """Name the cause of a failed write. A closed pipe is the reader's choice, and no fault."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {what}: {error.strerror or error}") from error


def check_output(path: Path | None, *inputs: Path, called: str = "input file") -> None:
    """Refuse, before any work, what cannot be written without loss. None is standard output."""
    if path is None:
        if sys.stdout is None:
            raise InputError("cannot write to standard output: it is closed")
        with suppress(OSError, AttributeError):  # a notebook's stream has no descriptor
            _check_distinct(os.fstat(sys.stdout.fileno()), inputs, called)
        return
    with writing(path):
        old = _status(path)
        if old is not None:
            _check_distinct(old, inputs, called)
        if _descriptor(path):
            if old is None:
                raise OSError("that descriptor is not open")
        elif old is not None and stat.S_ISREG(old.st_mode):
            _check_replaceable(path, old)


@contextmanager
def atomic_bytes(path: Path) -> Iterator[BinaryIO]:
    check_output(path)
    with writing(path):
        old, descriptor = _status(path), _descriptor(path)
        if descriptor and int(descriptor["process"] or os.getpid()) == os.getpid():
            # Opening it by name would lose the position, and the mode that the shell chose.
            for earlier in filter(None, (sys.stdout, sys.stderr)):
                earlier.flush()
            with open(int(descriptor["number"]), "wb", closefd=False) as stream:
                yield stream
        elif descriptor or (old is not None and not stat.S_ISREG(old.st_mode)):
            # A device, a pipe or another process's descriptor cannot be replaced.
            with path.open("ab") as stream:
                yield stream
        else:
            with _replacement(path.resolve(), old) as replacement:
                yield replacement


@contextmanager
def atomic_text(path: Path) -> Iterator[TextIO]:
    with atomic_bytes(path) as raw:
        stream = io.TextIOWrapper(raw, encoding="utf-8", newline="")
        try:
            yield stream
        finally:
            stream.detach()


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except FileNotFoundError:
        return None
    except ValueError:
        raise OSError("no file can have that name") from None


def _descriptor(path: Path) -> re.Match[str] | None:
    """The descriptor that a name such as /dev/stdout leads to. Its links must have no loop."""
    while True:
        path = path.parent.resolve() / path.name
        if (match := _DESCRIPTOR.fullmatch(str(path))) or not path.is_symlink():
            return match
        path = path.parent / path.readlink()


def _check_distinct(output: os.stat_result, inputs: tuple[Path, ...], called: str) -> None:
    for source in inputs:
        if (
            stat.S_ISREG(output.st_mode)
            and os.path.exists(source)
            and os.path.samestat(output, source.stat())
        ):
            raise InputError(f"the output would replace the {called} {source}: choose another name")


def _check_replaceable(path: Path, old: os.stat_result) -> None:
    # A rename needs no permission on the file, and root needs none at all.
    if os.geteuid() not in (0, old.st_uid):
        cause = "belongs to another user"
    elif not old.st_mode & stat.S_IWUSR or not os.access(path, os.W_OK):
        cause = "is read-only"
    elif old.st_nlink > 1:
        cause = "has other hard links, which would keep the old contents"
    else:
        return
    raise OSError(f"it {cause}. Remove it first, or choose another name")


@contextmanager
def _replacement(target: Path, old: os.stat_result | None) -> Iterator[BinaryIO]:
    kept = os.fsdecode(os.fsencode(target.name)[:NAME_KEPT])
    temporary = target.with_name(f".{kept}.{secrets.token_hex(4)}.tmp")
    # Whoever opens the copy can read on after a chmod, so it starts out private.
    mode = 0o666 if old is None else 0o600
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            if old is not None:
                _copy_access(target, old, temporary)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _copy_access(target: Path, old: os.stat_result, temporary: Path) -> None:
    new = temporary.stat()
    if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        try:
            os.chown(temporary, old.st_uid, old.st_gid)
        except OSError:
            raise OSError(
                "its owner and group cannot be kept. Remove it first, or choose another name"
            ) from None
    with suppress(OSError, AttributeError):
        os.removexattr(temporary, _ACCESS_LIST)  # inherited from the folder
    shutil.copystat(target, temporary)
    os.utime(temporary)
