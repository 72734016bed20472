"""Turn Cython source into an extension module, with errors that name the cause."""

import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from tempfile import TemporaryDirectory

from ..runtime import _driver
from ..runtime.errors import BuildError
from ..runtime.kernel import wide_suffix
from ..runtime.progress import progress
from .flags import KERNEL_FLAGS, LINK_FLAGS, NATIVE, WIDE_FLAGS

SUFFIX: str = sysconfig.get_config_var("EXT_SUFFIX")
# Lines of a source: one that begins a further part, and one that asks for an eight-lane sibling.
NEXT_PART = "\n# gpsq: next part\n"
ALSO_WIDE = "\n# gpsq: also on eight lanes\n"
_TRANSLATE = Path(__file__).with_name("translate.py")
_LINK = ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    flags: tuple[str, ...]

    @classmethod
    def find(cls, *extra_flags: str) -> "Compiler":
        """The compiler named by CC, else the one that built Python, else any."""
        chosen = os.environ.get("CC")
        candidates = [chosen] if chosen else [sysconfig.get_config_var("CC"), "cc", "gcc", "clang"]
        for candidate in filter(None, candidates):
            try:
                words = shlex.split(candidate)
            except ValueError as error:
                cause = str(error).lower()
                raise BuildError(f"CC is {candidate!r}, which is no command: {cause}") from None
            if words and (path := shutil.which(words[0])):
                flags = (*LINK_FLAGS, *KERNEL_FLAGS, *_cpu_flags(), *extra_flags)
                return cls((path, *words[1:]), flags)
        tried = f"CC is {chosen!r}" if chosen else "tried cc, gcc and clang"
        raise BuildError(
            f"no C compiler found ({tried}): "
            "install gcc or clang, or set CC. The shipped families need none: see gpsq.load"
        )

    def identity(self) -> str:
        """All that decides which binary comes out, and whether it fits this process."""
        binary = Path(self.command[0]).resolve()
        try:
            cython = version("cython")
        except PackageNotFoundError:
            raise BuildError("building needs Cython: pip install cython") from None
        stat = binary.stat()
        return repr((self, str(binary), stat.st_size, stat.st_mtime_ns, cython, machine()))

    def compile(self, source: Path, write_source: Callable[[], str] | None = None) -> Path:
        """Build the module, and any eight-lane sibling, beside its source.

        With ``write_source``, the source is written first, while Cython starts up.
        """
        with TemporaryDirectory(dir=source.parent, ignore_cleanup_errors=True) as scratch:
            with _started("Cython", [sys.executable, "-P", str(_TRANSLATE), scratch]) as cython:
                if write_source:
                    source.write_bytes(write_source().encode())
                text = source.read_bytes().decode()
                parts = _split(source, text, Path(scratch))
                _finish("Cython", cython, json.dumps(list(map(str, parts))))
            builds: dict[str, tuple[str, ...]] = {source.stem: ()}
            if ALSO_WIDE in text and (suffix := wide_suffix()):
                renamed = f"-DPyInit_{source.stem}=PyInit_{source.stem}{suffix}"
                builds[source.stem + suffix] = (*WIDE_FLAGS[suffix], renamed)
            self._link(source.parent, builds, [Path(scratch, f"{p.stem}.c") for p in parts])
        return source.with_suffix(SUFFIX)

    def _link(self, folder: Path, builds: dict[str, tuple[str, ...]], c_files: list[Path]) -> None:
        """Make one module of all the C files for each name in ``builds``, with its flags."""
        includes = [f"-I{sysconfig.get_path(name)}" for name in ("include", "platinclude")]
        common = [*self.command, *self.flags, "-fPIC", *includes, "-iquote", str(NATIVE)]
        compiles, links = [], []
        for name, flags in builds.items():
            inputs = c_files
            if len(c_files) > 1:
                inputs = [c_file.with_suffix(f".{name}.o") for c_file in c_files]
                for c_file, target in zip(c_files, inputs, strict=True):
                    compiles.append([*common, *flags, "-c", str(c_file), "-o", str(target)])
            module = str(folder / f"{name}{SUFFIX}")
            links.append([*common, *flags, *_LINK, *map(str, inputs), "-o", module, "-lm"])
        _side_by_side("the C compiler", compiles)
        _side_by_side("the C compiler", links)
        if not all((folder / f"{name}{SUFFIX}").is_file() for name in builds):
            raise BuildError(f"the C compiler ({self.command[0]}) succeeded but wrote no module")


def machine() -> str:
    """All that decides whether a binary fits this process, whichever compiler made it."""
    system = (platform.machine(), sys.platform, platform.libc_ver())
    return repr((system, SUFFIX, sys.version, _cpu_flags(), wide_suffix()))


def _cpu_flags() -> tuple[str, ...]:
    """A local build needs one instruction set only, which halves the time to compile."""
    if os.environ.get("GPSQ_ISA") == "baseline" and platform.machine() == "x86_64":
        return ("-mno-avx",)  # CC may hold -march=native
    return ("-mavx2", "-mfma") if _driver.AVX2 else ()


def _split(source: Path, text: str, scratch: Path) -> list[Path]:
    """A file for each part. A whole source stays where it is, beside any files that it includes."""
    if NEXT_PART not in text:
        return [source]
    parts = []
    for i, part in enumerate(text.split(NEXT_PART)):
        parts.append(scratch / (f"part{i}.pyx" if i else source.name))
        parts[-1].write_bytes(part.encode())
    return parts


def _side_by_side(tool: str, commands: list[list[str]]) -> None:
    with ExitStack() as stack:
        for process in [stack.enter_context(_started(tool, command)) for command in commands]:
            _finish(tool, process)


@contextmanager
def _started(tool: str, command: list[str]) -> Iterator["subprocess.Popen[str]"]:
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise BuildError(f"could not start {tool} ({command[0]}): {error}") from error
    with process:
        try:
            yield process
        finally:
            process.kill()


def _finish(tool: str, process: "subprocess.Popen[str]", given: str | None = None) -> None:
    output = None
    with progress(f"gpsq: running {tool}", None) as tick:
        while output is None:
            with suppress(subprocess.TimeoutExpired):
                output = process.communicate(given, timeout=0.25)[0]
            given = None
            tick(1)
    if process.returncode:
        # A refusal by native/compiler.h is the cause of whatever errors follow it.
        if refusal := re.search(r'"gpsq: (.*)"', output):
            raise BuildError(f"cannot build with {process.args[0]}: {refusal[1]}")  # type: ignore[index, str-bytes-safe]
        hint = "\nInstall Python's headers (python3-dev)." if "Python.h" in output else ""
        last = "\n".join(line[:200] for line in output.splitlines()[-15:])
        raise BuildError(f"{tool} failed with exit status {process.returncode}:\n{last}{hint}")
