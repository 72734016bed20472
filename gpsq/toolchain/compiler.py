"""Turn Cython source into an extension module, with errors that name the cause."""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from ..runtime import _driver
from ..runtime.errors import BuildError
from ..runtime.progress import progress
from .flags import KERNEL_FLAGS, LINK_FLAGS, NATIVE

SUFFIX: str = sysconfig.get_config_var("EXT_SUFFIX")
# The garbage collector would take a third of Cython's time on long programs.
_CYTHON = "import gc; gc.disable(); from Cython.Compiler.Main import main; main(command_line=1)"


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

    def compile(self, source: Path) -> Path:
        """Build the module beside its source."""
        c_file, module = source.with_suffix(".c"), source.with_suffix(SUFFIX)
        link = (
            ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]
        )
        includes = [f"-I{sysconfig.get_path(name)}" for name in ("include", "platinclude")]
        _run("Cython", [sys.executable, "-P", "-c", _CYTHON, str(source), "-o", str(c_file)])
        options = [*self.flags, "-fPIC", *link, *includes, "-iquote", str(NATIVE)]
        _run("the C compiler", [*self.command, *options, str(c_file), "-o", str(module), "-lm"])
        if not module.is_file():
            raise BuildError(f"the C compiler ({self.command[0]}) succeeded but wrote no module")
        c_file.unlink()
        return module


def machine() -> str:
    """All that decides whether a binary fits this process, whichever compiler made it."""
    system = (platform.machine(), sys.platform, platform.libc_ver())
    return repr((system, SUFFIX, sys.version, _cpu_flags()))


def _cpu_flags() -> tuple[str, ...]:
    """A local build needs one instruction set only, which halves the time to compile."""
    if os.environ.get("GPSQ_ISA") == "baseline" and platform.machine() == "x86_64":
        return ("-mno-avx",)  # CC may hold -march=native
    return ("-mavx2", "-mfma") if _driver.AVX2 else ()


def _run(tool: str, command: list[str]) -> None:
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise BuildError(f"could not start {tool} ({command[0]}): {error}") from error
    with process, progress(f"gpsq: running {tool}", None) as tick:
        try:
            while True:
                try:
                    output = process.communicate(timeout=0.25)[0]
                    break
                except subprocess.TimeoutExpired:
                    tick(1)
        finally:
            process.kill()
    if process.returncode:
        # A refusal by native/compiler.h is the cause of whatever errors follow it.
        if refusal := re.search(r'"gpsq: (.*)"', output):
            raise BuildError(f"cannot build with {command[0]}: {refusal[1]}")
        hint = "\nInstall Python's headers (python3-dev)." if "Python.h" in output else ""
        last = "\n".join(line[:200] for line in output.splitlines()[-15:])
        raise BuildError(f"{tool} failed with exit status {process.returncode}:\n{last}{hint}")
