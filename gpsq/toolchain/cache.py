"""Compiled kernels on disk. The cache is disposable: whatever is missing or damaged is rebuilt."""

import atexit
import hashlib
import json
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

import platformdirs
from filelock import Timeout

from ..runtime.errors import BuildError, warn
from ..runtime.kernel import Kernel, wide_suffix
from .access import is_trusted, locked, make_folder, seal
from .compiler import SUFFIX, Compiler, machine

_ENTRY = re.compile(r"(gpsq_[0-9a-f]{32})(\.building)?")
_loaded: dict[Path, Kernel] = {}


@dataclass(frozen=True)
class Entry:
    path: Path
    name: str
    pgf: str
    order: int | None
    size: int


@dataclass(frozen=True)
class _Wanted:
    identity: str
    flags: tuple[str, ...]
    write_source: Callable[[], str]

    def purpose(self) -> str:
        """What an entry's key says, less the compiler."""
        return _digest(repr((self.identity, self.flags, machine())).encode())


def folder() -> Path:
    return _lasting_folder() or _temporary_folder()


def obtain(identity: str, write_source: Callable[[], str], *flags: str) -> Kernel:
    """Load the kernel that ``identity`` names, and build it first if it is not there."""
    wanted = _Wanted(identity, flags, write_source)
    try:
        compiler = Compiler.find(*flags)
        key = "gpsq_" + _digest(repr((identity, compiler.identity())).encode())[:32]
    except BuildError:
        if kernel := _load_from_any_compiler(wanted):
            return kernel
        raise
    if lasting := _lasting_folder():
        try:
            return _load(lasting / key, wanted) or _build(lasting / key, wanted, compiler)
        except OSError as error:
            cause = f"cannot write to the cache folder {lasting} ({error.strerror})"
    else:
        cause = "there is no home folder for the cache"
    warn(
        f"{cause}, so this build will not be kept; set GPSQ_CACHE_DIR to a writable folder",
        RuntimeWarning,
    )
    try:
        return _build(_temporary_folder() / key, wanted, compiler)
    except OSError as error:
        raise BuildError(f"no writable folder to build in: {error}") from error


def restore(identity: str, packed_source: bytes, flags: tuple[str, ...]) -> Kernel:
    """Unpickle a kernel. It carries its source, because the other machine's cache may be empty."""
    return obtain(identity, lambda: zlib.decompress(packed_source).decode(), *flags)


def entries() -> list[Entry]:
    found = []
    for path in _own_folders():
        try:
            size = sum(file.stat().st_size for file in path.iterdir())
            info = json.loads((path / "entry.json").read_text())
            found.append(Entry(path, info["name"], info["pgf"], info["order"], size))
        except (OSError, ValueError, KeyError, TypeError):
            found.append(Entry(path, "(unfinished or damaged)", "", None, 0))
    return found


def clear() -> int:
    """Remove the entries that nobody is building, and nothing else in the folder."""
    removed = 0
    for path in _own_folders():
        try:
            with locked(path, wait=False):
                shutil.rmtree(path)
            removed += 1
        except (Timeout, FileNotFoundError):
            continue
        except OSError as error:
            raise BuildError(f"cannot clear the cache: {error}") from error
    return removed


def _lasting_folder() -> Path | None:
    try:
        if chosen := os.environ.get("GPSQ_CACHE_DIR"):
            return Path(chosen).expanduser().absolute()
        usual = platformdirs.user_cache_path("gpsq")
    except RuntimeError:
        return None
    # With no home folder, older versions of platformdirs leave the tilde in place.
    return usual if usual.is_absolute() else None


def _load_from_any_compiler(wanted: _Wanted) -> Kernel | None:
    for entry in _own_folders():
        with suppress(OSError, ValueError, KeyError, TypeError):
            fits = json.loads((entry / "entry.json").read_text())["purpose"] == wanted.purpose()
            if fits and (kernel := _load(entry, wanted)):
                return kernel
    return None


def _own_folders() -> list[Path]:
    return sorted(p for p in folder().glob("gpsq_*") if _ENTRY.fullmatch(p.name) and p.is_dir())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _contents_digest(source: bytes, place: Path) -> str:
    libraries = sorted(place.glob(f"*{SUFFIX}"))
    return _digest(source + b"".join(library.read_bytes() for library in libraries))


@cache
def _temporary_folder() -> Path:
    path = tempfile.mkdtemp(prefix="gpsq-")
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return Path(path)


def _load(entry: Path, wanted: _Wanted) -> Kernel | None:
    if entry in _loaded:
        return _loaded[entry]
    try:
        if not is_trusted(entry):
            return None
        recorded = json.loads((entry / "entry.json").read_text())["digest"]
        source = (entry / f"{entry.name}.pyx").read_bytes()
        # A truncated library would crash the process, so it is checked before it is opened.
        if _contents_digest(source, entry) != recorded:
            return None
        return _open(entry, entry, wanted, source)
    except (OSError, ValueError, KeyError, TypeError, ImportError):
        return None


def _open(entry: Path, place: Path, wanted: _Wanted, source: bytes) -> Kernel:
    module, wide = _module(place, entry.name), None
    if suffix := wide_suffix():
        # A kernel of order 0 has no sibling, and a lender may have none.
        with suppress(ImportError):
            wide = _module(place, entry.name + suffix)
    recipe = wanted.identity, zlib.compress(source), wanted.flags
    _loaded[entry] = Kernel(module, (restore, recipe), wide)
    return _loaded[entry]


def _module(place: Path, name: str) -> ModuleType:
    spec = spec_from_file_location(name, place / f"{name}{SUFFIX}")
    assert spec is not None and spec.loader is not None
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _build(entry: Path, wanted: _Wanted, compiler: Compiler) -> Kernel:
    make_folder(entry.parent)
    staging = entry.with_suffix(".building")
    with locked(entry, wait=True) as alone:
        if kernel := _load(entry, wanted):
            return kernel
        if alone:
            shutil.rmtree(staging, ignore_errors=True)
        make_folder(staging)
        # A killed build's compiler may still be writing, so each attempt has its own folder.
        attempt = Path(tempfile.mkdtemp(dir=staging))
        try:
            kernel = _compile(entry, attempt, wanted, compiler)
            _publish(attempt, entry, alone)
            return kernel
        finally:
            shutil.rmtree(staging if alone else attempt, ignore_errors=True)
            with suppress(OSError):
                staging.rmdir()


def _compile(entry: Path, attempt: Path, wanted: _Wanted, compiler: Compiler) -> Kernel:
    compiler.compile(attempt / f"{entry.name}.pyx", wanted.write_source)
    source = (attempt / f"{entry.name}.pyx").read_bytes()
    try:
        kernel = _open(entry, attempt, wanted, source)
    except ImportError as error:
        raise BuildError(f"the compiled kernel does not load: {error}") from error
    record = {"name": kernel.name, "pgf": kernel.pgf, "order": kernel.order}
    record["digest"] = _contents_digest(source, attempt)
    record["purpose"] = wanted.purpose()
    (attempt / "entry.json").write_text(json.dumps(record))
    return kernel


def _publish(attempt: Path, entry: Path, alone: bool) -> None:
    seal(attempt)
    if not is_trusted(attempt):
        warn(
            f"files in {entry.parent} cannot be made private, so this build will not be used "
            "again; set GPSQ_CACHE_DIR to another folder, or GPSQ_CACHE_SHARED=1 to trust this one",
            RuntimeWarning,
        )
    shutil.rmtree(entry, ignore_errors=True)
    try:
        attempt.rename(entry)
    except OSError:
        if alone:  # otherwise another build of the same model came first
            raise
