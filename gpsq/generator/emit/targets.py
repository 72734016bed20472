"""The files of a standalone Python package, or of a C library."""

import keyword
import re
import sys
from pathlib import Path
from typing import Any

from ...model.model import Model
from ...runtime.errors import InputError, one_of, warn
from ...runtime.status import C_MEANINGS, SHORTFALL_MEANINGS
from ...toolchain.flags import HAND_WRITTEN_FLAGS, KERNEL_FLAGS, LINK_FLAGS, NATIVE
from .program import gps_program
from .render import FORMAT, describe, prepare, render

_TAKEN = {
    "package": {*keyword.kwlist, *sys.stdlib_module_names}
    | {"numpy", "scipy", "sympy", "cython", "gpsq", "setup", "setuptools", "pip", "build", "libc"},
    "c": {"math", "stddef", "stdint", "stdio", "stdlib", "string", "features", "float", "gpsq"},
}
# Those of ISO C and POSIX, and others that the usual C libraries have.
_SYSTEM_HEADERS = """
    aio alloca ar assert byteswap complex cpio ctype dirent dlfcn elf endian err errno error
    execinfo fcntl features fenv float fmtmsg fnmatch ftw getopt glob grp iconv ifaddrs immintrin
    inttypes io iso646 langinfo libgen libintl limits link locale malloc math memory monetary mqueue
    ndbm netdb nl_types omp paths poll process pthread pty pwd regex resolv sched search semaphore
    setjmp signal spawn stdalign stdarg stdatomic stdbit stdbool stdckdint stddef stdint stdio
    stdlib stdnoreturn string strings stropts syscall sysexits syslog tar termios tgmath threads
    time trace uchar ucontext ulimit unistd utime utmp utmpx values wait wchar wctype windows
    wordexp
"""


def files_for(model: Model, order: int, target: str) -> dict[str, str]:
    one_of("target", target, ("package", "c"))
    name = model.name
    if not re.fullmatch(r"[A-Za-z](\w{0,60}[A-Za-z0-9])?", name, re.ASCII):
        raise InputError(
            f"the model's name, {name!r}, becomes an identifier: use ASCII letters, digits "
            "and inner underscores, starting with a letter. A model file sets it with the key name"
        )
    if name in _TAKEN[target] or name.lower() in ("gpsq", "numpy", "cython"):
        raise InputError(
            f"the model's name, {name!r}, belongs to a keyword or a library: rename it"
        )
    if target == "package":
        return _package(model, order)
    _warn_of_hidden_header(name)
    return _library(model, order)


def _warn_of_hidden_header(name: str) -> None:
    lower = name.lower()  # some file systems ignore case
    if lower in _SYSTEM_HEADERS.split() or Path("/usr/include", f"{name}.h").is_file():
        warn(
            f"{name}.h can hide the system's <{lower}.h> when its folder is given with -I: "
            f'rename the model, or use -iquote and #include "{name}.h"',
            UserWarning,
        )


def _calls() -> dict[str, Any]:
    """What the C and Cython interfaces of an export document."""
    meanings = dict([*C_MEANINGS.items(), *SHORTFALL_MEANINGS.items()])
    usual = re.search(r"define GPSQ_USUAL_WORKSPACE (\d+)", (NATIVE / "exact.h").read_text())
    assert usual is not None
    return {"statuses": list(meanings), "meanings": meanings, "workspace": int(usual[1])}


def _library(model: Model, order: int) -> dict[str, str]:
    kernel = prepare(describe(model, order), gps_program(model, order), "c")
    plain = [re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) for name in model.parameters]
    labels = [match[0] if match else str(i) for i, match in enumerate(plain)]
    return {
        f"{model.name}.{ending}": render(
            f"library.{ending}.j2",
            kernel=kernel,
            labels=labels,
            name=model.name,
            **_calls(),
        )
        for ending in "hc"
    }


def _package(model: Model, order: int) -> dict[str, str]:
    name = model.name
    values = {
        "name": name,
        "info": describe(model, order),
        "format": FORMAT,
        "flags": list(KERNEL_FLAGS),
        "solver_flags": list(HAND_WRITTEN_FLAGS),
        "link_flags": list(LINK_FLAGS),
        **_calls(),
    }
    templates = {
        "pyproject.toml": "package.toml.j2",
        "setup.py": "package_setup.py.j2",
        "README.md": "package.md.j2",
        f"{name}/__init__.py": "package_init.py.j2",
        f"{name}/kernel.pxd": "kernel.pxd.j2",
    }
    files = {path: render(template, **values) for path, template in templates.items()}
    kernel = prepare(describe(model, order), gps_program(model, order))
    files[f"{name}/kernel.pyx"] = render("exported.pyx.j2", kernel=kernel, exported=True)
    files[f"{name}/py.typed"] = ""
    # With copies of runtime/ and native/, a package behaves as gpsq does.
    for path in sorted([*(NATIVE.parent / "runtime").iterdir(), *NATIVE.iterdir()]):
        if path.suffix in (".py", ".pyi", ".pyx", ".h"):
            files[f"{name}/_support/{path.name}"] = path.read_text(encoding="utf-8")
    return files
